"""Whether features move between two images as the LiDAR's path and surfaces say that they must.

The matches are made without any pose, so a wrong calibration cannot choose those that agree with it.
"""

import numpy as np
from scipy.spatial import KDTree

from livissfm_ros.geometry.arrays import Array

_STILL_SIGMAS, _AGREEING_SIGMAS = 2.5, 3.5
# Errors of depth, and those of calibration that adjustment will mend, grow with how far a feature moves.
_SHARE_OF_FLOW = 0.08
_LEAST_MOVING_SHARE = 1 / 3
_NEIGHBOURS, _ALIKE_NEIGHBOURS, _SHEAR = 5, 3, 0.35


def coherent(before: Array, after: Array, sigmas: Array) -> Array:
    """Which pixels move like their neighbours. In the dark most matches are chance, and those say nothing."""
    if len(before) <= _NEIGHBOURS:
        return np.zeros(len(before), bool)
    gaps, neighbours = KDTree(before).query(before, range(2, _NEIGHBOURS + 2))
    flow = after - before
    alike = (
        np.linalg.norm(flow[neighbours] - flow[:, None], axis=2) < _SHEAR * gaps + _AGREEING_SIGMAS * sigmas[:, None]
    )
    return np.asarray(alike.sum(1) >= _ALIKE_NEIGHBOURS)


def moved(before: Array, after: Array, sigmas: Array) -> Array:
    """Which pixels or bearings differ by more than their noise."""
    return np.linalg.norm(after - before, axis=1) > _STILL_SIGMAS * sigmas


def of_the_scene(before: Array, after: Array, sigmas: Array) -> Array:
    """Where much of an image moves, what stands still in it rides with the rig or is too far away to matter."""
    moving = moved(before, after, sigmas)
    return moving | (np.count_nonzero(moving) < _LEAST_MOVING_SHARE * len(moving))


def rides(before: Array, after: Array, expected: Array, sigmas: Array) -> Array:
    """Which bearings stood still although they should clearly have moved."""
    return ~moved(before, after, sigmas) & moved(before, expected, 2 * sigmas)


def agrees(before: Array, after: Array, expected: Array, sigmas: Array) -> Array:
    allowed = _AGREEING_SIGMAS * sigmas + _SHARE_OF_FLOW * np.linalg.norm(after - before, axis=1)
    return np.linalg.norm(after - expected, axis=1) < allowed


def bearings_of(points: Array, map_from_camera: Array) -> Array:
    seen = (points - map_from_camera[:3, 3]) @ map_from_camera[:3, :3]
    return seen / np.linalg.norm(seen, axis=1, keepdims=True)
