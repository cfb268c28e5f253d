"""Whether features move between two images as the LiDAR's path and surfaces say that they must.

The matches are made without any pose, so a wrong calibration cannot choose those that agree with it.
"""

import numpy as np

from livissfm_ros.geometry.arrays import Array

_STILL_SIGMAS, _AGREEING_SIGMAS = 2.5, 3.5
# Errors of depth, and those of calibration that adjustment will mend, grow with how far a feature moves.
_SHARE_OF_FLOW = 0.08
_LEAST_MOVING_SHARE = 1 / 3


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
