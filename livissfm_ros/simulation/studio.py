"""The demo's world: a room whose materials and things one can recognise, with walls as plain as real ones."""

from collections.abc import Sequence

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import transform
from livissfm_ros.simulation.furniture import HEIGHT_M
from livissfm_ros.simulation.motion import Route
from livissfm_ros.simulation.shapes import Builder, Paint, level_pose

_HALF_X, _HALF_Y = 6.0, 4.5
_WHITE = (255, 255, 255)
_WOOD = Paint(_WHITE, material="wood", repeat_m=(1.5, 1.0))


def studio(random: np.random.Generator) -> tuple[Array, Route]:
    corners = np.array([[-4, -1.8], [0, -1.4], [3.4, -1.2], [3.2, 1.6], [1.5, 1.8]])
    route, room = Route(corners + random.uniform(-0.3, 0.3, corners.shape), 0.7), _Studio(random)
    room.shell()
    room.decorate()
    room.furnish()
    return room.shapes(), route


def _plain(*rgb: float) -> Paint:
    return Paint(rgb, material="plaster", repeat_m=(3.0, 3.0))


def _picture(material: str, width_m: float, height_m: float) -> Paint:
    return Paint(_WHITE, material=material, repeat_m=(width_m, height_m))


class _Studio(Builder):
    def shell(self) -> None:
        slab, brick = (2 * _HALF_X + 1, 2 * _HALF_Y + 1, 0.4), _picture("brick", 2.4, 1.9)
        self.box((0, 0, -0.2), slab, paint=_picture("floorboards", 4.0, 3.2))
        self.box((0, 0, HEIGHT_M + 0.2), slab, paint=_plain(*_WHITE))
        for side, across, along in ((1, brick, _plain(238, 228, 205)), (-1, _plain(170, 200, 195), brick)):
            self.box((side * (_HALF_X + 0.1), 0, HEIGHT_M / 2), (0.2, 2 * _HALF_Y + 0.4, HEIGHT_M), paint=across)
            self.box((0, side * (_HALF_Y + 0.1), HEIGHT_M / 2), (2 * _HALF_X, 0.2, HEIGHT_M), paint=along)

    def decorate(self) -> None:
        self._hang("studio", (_HALF_X, 1.4, 2.2), 3.2, 0.7)
        self._hang("door", (_HALF_X, -2.4, 1.05), 1.1, 2.1)
        self._hang("exit", (_HALF_X, -2.4, 2.4), 1.0, 0.42)
        self._hang("sunset", (3.6, _HALF_Y, 1.75), 2.0, 1.3)
        self._hang("abstract", (-1.6, _HALF_Y, 1.85), 1.7, 1.3)
        self._hang("abstract", (-_HALF_X, -2.0, 1.7), 1.2, 1.5)
        self._hang("door", (-_HALF_X, 1.5, 1.05), 1.1, 2.1)
        for x in (-3.6, 0.0, 3.6):
            self._hang("window", (x, -_HALF_Y, 1.75), 1.6, 1.4)

    def furnish(self) -> None:
        self.box((-1.6, 1.7, 0.005), (3.4, 2.4, 0.01), paint=_picture("rug", 3.4, 2.4))
        self._sofa(-1.6, 3.8, 0.0, 2.3, (65, 100, 165))
        self._sofa(-4.2, 1.9, np.pi / 2 - 0.2, 1.1, (230, 175, 60))
        self._table(1.0, -3.3, 1.9, 0.9)
        self._table(5.3, 1.4, 0.8, 2.0)
        for x, y, yaw in ((-0.4, -3.3, np.pi / 2), (2.4, -3.3, -np.pi / 2)):
            self._sofa(x, y, yaw, 0.7, (190, 70, 60))
        for x in (1.2, -4.6):
            self.box((x, _HALF_Y - 0.2, 1.0), (1.6, 0.4, 2.0), paint=_WOOD)
            self.box((x, _HALF_Y - 0.405, 1.0), (1.6, 0.01, 2.0), paint=_picture("books", 1.6, 2.0))
        for x, y in ((5.2, 3.7), (5.2, -3.8), (-5.2, -3.7)):
            self.post((x, y, 0), 0.45, 0.55, _plain(190, 105, 70))
            self.ball((x, y, 1.0), 1.0, _picture("leaves", 1.0, 1.0))

    def _hang(self, material: str, centre: Sequence[float], width_m: float, height_m: float) -> None:
        yaw = np.pi / 2 if abs(centre[0]) == _HALF_X else 0.0
        self.box(centre, (width_m, 0.06, height_m), yaw, _picture(material, width_m, height_m))

    def _table(self, x: float, y: float, length_m: float, width_m: float) -> None:
        self.box((x, y, 0.74), (length_m, width_m, 0.05), paint=_plain(240, 240, 235))
        for along in (-0.45, 0.45):
            for across in (-0.42, 0.42):
                self.box((x + along * length_m, y + across * width_m, 0.36), (0.06, 0.06, 0.72), paint=_WOOD)

    def _sofa(self, x: float, y: float, yaw: float, width_m: float, rgb: tuple[float, float, float]) -> None:
        parts = [((0.0, 0.0, 0.22), (width_m, 0.8, 0.44)), ((0.0, 0.35, 0.45), (width_m, 0.22, 0.9))]
        parts += [((side * width_m / 2, 0.03, 0.32), (0.18, 0.88, 0.64)) for side in (-1, 1)]
        for centre, size in parts:
            spot = transform(level_pose((x, y, 0), yaw), np.array([centre]))[0]
            self.box(spot, size, yaw, Paint(rgb, material="cloth", repeat_m=(1.0, 1.0)))
