"""Walls and furniture for indoor scenes."""

from collections.abc import Sequence

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import transform
from livissfm_ros.simulation.motion import Route
from livissfm_ros.simulation.shapes import Builder, Paint, level_pose

HEIGHT_M = 3.0
# Room for the rig, its operator and someone passing.
_CLEARANCE_M = 1.0


class Interior(Builder):
    def __init__(self, random: np.random.Generator, blank_walls: bool) -> None:
        super().__init__(random)
        self._blank_walls = blank_walls

    def plaster(self) -> Paint:
        tint = self.random.uniform(145, 175) + self.random.uniform(-18, 18, 3)
        return Paint(tuple(tint), 0.0 if self._blank_walls else self.random.uniform(0.3, 0.55))

    def wall(self, start: Sequence[float], end: Sequence[float], bottom: float = 0.0) -> None:
        (x, y), (dx, dy) = np.add(start, end) / 2, np.subtract(end, start)
        size = (float(np.hypot(dx, dy)), 0.2, HEIGHT_M - bottom)
        self.box((x, y, (HEIGHT_M + bottom) / 2), size, np.arctan2(dy, dx), self.plaster())

    def walls(self, half_x: float, half_y: float) -> None:
        """A rectangle about the origin."""
        for side in (-1, 1):
            self.wall((-half_x, side * half_y), (half_x, side * half_y))
            self.wall((side * half_x, -half_y), (side * half_x, half_y))

    def hall(self, half_x: float, half_y: float) -> None:
        self.walls(half_x, half_y)
        size = (2 * half_x + 1, 2 * half_y + 1, 0.4)
        self.box((0, 0, -0.2), size, paint=Paint((135, 112, 90), 0.5))
        self.box((0, 0, HEIGHT_M + 0.2), size, paint=self.plaster())

    def partition(self, start: Array, end: Array, route: Route) -> None:
        """A wall with a doorway where the route crosses it."""
        line = np.linspace(start, end, 100)
        door = line[np.argmin([route.clearance(point) for point in line])]
        half_door = 1.1 * (end - start) / np.linalg.norm(end - start)
        self.wall(tuple(start), tuple(door - half_door))
        self.wall(tuple(door + half_door), tuple(end))
        self.wall(tuple(door - half_door), tuple(door + half_door), bottom=2.3)

    def furnish(self, low: Sequence[float], high: Sequence[float], count: int, route: Route) -> None:
        """Up to `count` pieces within a rectangle, clear of the route and of each other."""
        pieces = [(self._table, 0.9), (self._cabinet, 0.7), (self._sofa, 1.0), (self._crate, 0.5)]
        pieces += [(self._cabinet, 0.7), (self._plant, 0.4), (self._column, 0.3), (self._lamp, 0.2)]
        placed: list[tuple[Array, float]] = []
        for choice in self.random.integers(len(pieces), size=count):
            build, radius = pieces[choice]
            for spot in self.random.uniform(np.add(low, radius), np.subtract(high, radius), (40, 2)):
                crowded = any(np.hypot(*(spot - other)) < radius + reach for other, reach in placed)
                if not crowded and route.clearance(spot) > radius + _CLEARANCE_M:
                    build(*spot, self.random.uniform(0, np.pi))
                    placed.append((spot, radius))
                    break

    def _table(self, x: float, y: float, yaw: float) -> None:
        self.box((x, y, 0.74), (1.5, 0.8, 0.05), yaw)
        legs = np.array([[along, across, 0.36] for along in (-0.68, 0.68) for across in (-0.33, 0.33)])
        for leg in transform(level_pose((x, y, 0), yaw), legs):
            self.box(leg, (0.06, 0.06, 0.72), yaw, Paint((60, 55, 50), 0.2))
        self.box((x, y, 0.96), (0.55, 0.08, 0.39), yaw + 0.3)

    def _cabinet(self, x: float, y: float, yaw: float) -> None:
        height = self.random.uniform(1.1, 2.2)
        self.box((x, y, height / 2), (self.random.uniform(0.8, 1.25), 0.5, height), yaw)

    def _sofa(self, x: float, y: float, yaw: float) -> None:
        cloth = Paint(tuple(self.random.uniform(50, 170, 3)), 0.4)
        self.box((x, y, 0.22), (1.7, 0.8, 0.44), yaw, cloth)
        self.box((x - 0.3 * np.sin(yaw), y + 0.3 * np.cos(yaw), 0.67), (1.7, 0.2, 0.46), yaw, cloth)

    def _crate(self, x: float, y: float, yaw: float) -> None:
        size = self.random.uniform(0.4, 0.7, 3)
        self.box((x, y, size[2] / 2), tuple(size), yaw)

    def _plant(self, x: float, y: float, yaw: float) -> None:
        self.post((x, y, 0), 0.35, 0.6, Paint((150, 85, 55)))
        self.ball((x, y, 0.95), 0.8, Paint((60, 125, 55), 0.9))

    def _column(self, x: float, y: float, yaw: float) -> None:
        self.post((x, y, 0), 0.5, HEIGHT_M, self.plaster())

    def _lamp(self, x: float, y: float, yaw: float) -> None:
        self.post((x, y, 0), 0.05, 1.7, Paint((70, 70, 75), 0.2))
        self.post((x, y, 1.7), 0.35, 0.25, Paint((235, 220, 160), 0.2))
