"""The solids that worlds are made of, one row of a table each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import invert, make_pose, rotation_matrix
from livissfm_ros.simulation.materials import MATERIALS

BOX, CYLINDER, SPHERE = range(3)
# What a point lies on.
STATIC, PERSON, OPERATOR, MIRROR, GLASS, DUST = range(6)

# A solid is centred on its own origin; a cylinder's axis is z. `pattern` places the texture: a shift and a scaled turn.
# `material` is 0 for noise, or counts the materials from 1. Their `pattern` ends with the repeats per metre.
SHAPE = np.dtype(
    [
        ("shape_from_world", "f8", (4, 4)),
        ("half", "f4", 3),
        ("kind", "i4"),
        ("label", "i4"),
        ("tint", "f4", 3),
        ("contrast", "f4"),
        ("pattern", "f4", 4),
        ("light", "f4", 3),
        ("material", "i4"),
    ],
    align=True,
)
_SUN = np.array([0.48, 0.30, 0.82])


@dataclass(frozen=True)
class Paint:
    tint: Sequence[float] | None = None  # RGB of 255; None picks one
    contrast: float = 0.6
    material: str = ""  # in place of the noise; the tint then filters its colours
    repeat_m: tuple[float, float] = (1.0, 1.0)  # the material's width and height, centred on each face


class Builder:
    """Collects solids, giving each its own part of the texture."""

    def __init__(self, random: np.random.Generator, texel_m: float = 0.007, label: int = STATIC) -> None:
        self.random, self._texel_m, self._label = random, texel_m, label
        self._rows: list[tuple[object, ...]] = []

    def add(self, kind: int, world_from_shape: Array, size: Sequence[float], paint: Paint | None = None) -> None:
        paint, random = paint or Paint(), self.random
        tint = random.uniform(95, 165) + random.uniform(-45, 45, 3) if paint.tint is None else paint.tint
        angle, scale = random.uniform(0, 2 * np.pi), random.uniform(0.8, 1.25) / self._texel_m
        pattern = (*random.uniform(0, 20_000, 2), scale * np.cos(angle), scale * np.sin(angle))
        light, half = _SUN @ world_from_shape[:3, :3], np.divide(size, 2)
        material = ["", *MATERIALS].index(paint.material)
        if material:
            pattern = (0, 0, 1 / paint.repeat_m[0], 1 / paint.repeat_m[1])
        look = tint, paint.contrast, pattern, light, material
        self._rows.append((invert(world_from_shape), half, kind, self._label, *look))

    def box(self, centre: Sequence[float], size: Sequence[float], yaw: float = 0, paint: Paint | None = None) -> None:
        self.add(BOX, level_pose(centre, yaw), size, paint)

    def post(self, foot: Sequence[float], diameter: float, height: float, paint: Paint | None = None) -> None:
        centre = (foot[0], foot[1], foot[2] + height / 2)
        self.add(CYLINDER, level_pose(centre), (diameter, diameter, height), paint)

    def ball(self, centre: Sequence[float], diameter: float, paint: Paint | None = None) -> None:
        self.add(SPHERE, level_pose(centre), (diameter,) * 3, paint)

    def shapes(self) -> Array:
        return np.array(self._rows, SHAPE)


def level_pose(position: Sequence[float] | Array, yaw: float = 0.0) -> Array:
    return make_pose(rotation_matrix(np.array([0, 0, yaw])), np.asarray(position, float))


def seen_from(shapes: Array, world_from_frame: Array) -> Array:
    """The same solids, with `frame` as their world."""
    moved = shapes.copy()
    moved["shape_from_world"] = shapes["shape_from_world"] @ world_from_frame
    return moved


def joined(*tables: Array) -> Array:
    return np.concatenate(tables, dtype=SHAPE)
