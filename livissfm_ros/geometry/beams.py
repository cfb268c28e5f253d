"""Correction of a LiDAR's beams."""

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.kernels import kernel

ORIGIN = np.zeros(3)


def raised(points: Array, angle_rad: float, origin: Array = ORIGIN) -> Array:
    """The points with their elevation, as a sensor at `origin` sees it, increased by a small angle."""
    if not angle_rad:
        return points
    return _raised(np.ascontiguousarray(points), float(angle_rad), origin.astype(float))


@kernel
def _raised(points: Array, angle_rad: float, origin: Array) -> Array:
    moved, cosine, sine = np.empty_like(points), np.cos(angle_rad), np.sin(angle_rad)
    a, b, c = origin[0], origin[1], origin[2]
    for i in range(len(points)):
        x, y, height = points[i, 0] - a, points[i, 1] - b, points[i, 2] - c
        level = np.sqrt(x * x + y * y)
        scale = cosine - sine * height / max(level, 1e-2)
        moved[i, 0], moved[i, 1], moved[i, 2] = x * scale + a, y * scale + b, cosine * height + sine * level + c
    return moved
