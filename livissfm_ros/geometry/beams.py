"""Correction of a LiDAR's beams."""

import numpy as np

from livissfm_ros.geometry.arrays import Array

ORIGIN = np.zeros(3)


def raised(points: Array, angle_rad: float, origin: Array = ORIGIN) -> Array:
    """The points with their elevation, as a sensor at `origin` sees it, increased by a small angle."""
    if not angle_rad:
        return points
    origin = origin.astype(points.dtype)
    points = points - origin
    level, height = np.sqrt(points[:, 0] ** 2 + points[:, 1] ** 2), points[:, 2]
    cosine, sine = float(np.cos(angle_rad)), float(np.sin(angle_rad))
    moved = points * (cosine - sine * height / np.maximum(level, 1e-2))[:, None]
    moved[:, 2] = cosine * height + sine * level
    return moved + origin
