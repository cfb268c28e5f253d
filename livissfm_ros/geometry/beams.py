"""Correction of a LiDAR's beams."""

import numpy as np

from livissfm_ros.geometry.arrays import Array


def raised(points: Array, angle_rad: float) -> Array:
    """The points with their elevation, as the sensor sees it, increased by a small angle."""
    if not angle_rad:
        return points
    level, height = np.sqrt(points[:, 0] ** 2 + points[:, 1] ** 2), points[:, 2]
    cosine, sine = float(np.cos(angle_rad)), float(np.sin(angle_rad))
    moved = points * (cosine - sine * height / np.maximum(level, 1e-2))[:, None]
    moved[:, 2] = cosine * height + sine * level
    return moved
