"""Geometry of two views."""

from dataclasses import dataclass

import numpy as np
import poselib

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import make_pose

_LEAST_INLIERS = 20
_WIDEST_COSINE = 0.25  # PoseLib's estimator divides by depth, so it is given the middle of a fisheye
_UNIT_LENS = {"model": "SIMPLE_PINHOLE", "width": 0, "height": 0, "params": [1.0, 0.0, 0.0]}


@dataclass(frozen=True)
class TwoViews:
    first_from_second: Array  # with a baseline of length 1
    inliers: Array  # rows of the matches


def relate_views(first: Array, second: Array, sigma_rad: float) -> TwoViews | None:
    """The relative pose that matched bearings agree on."""
    rows = np.flatnonzero((first[:, 2] > _WIDEST_COSINE) & (second[:, 2] > _WIDEST_COSINE))
    if len(rows) < _LEAST_INLIERS:
        return None
    planar = [bearings[rows, :2] / bearings[rows, 2:] for bearings in (second, first)]
    options = {"max_epipolar_error": 2.5 * sigma_rad, "min_iterations": 20, "max_iterations": 200, "seed": 0}
    pose, info = poselib.estimate_relative_pose(*planar, _UNIT_LENS, _UNIT_LENS, options, {"max_iterations": 15})
    inliers = rows[np.array(info["inliers"], bool)]
    if len(inliers) < max(_LEAST_INLIERS, 0.3 * len(rows)):
        return None
    return TwoViews(make_pose(pose.R, pose.t / (np.linalg.norm(pose.t) + 1e-12)), inliers)


def triangulate(origin: Array, rays: Array, other_origin: Array, other_rays: Array) -> tuple[Array, Array]:
    """How far along each first ray it passes closest to the other, and the sine of the angle between them."""
    cosines = np.einsum("ij,ij->i", rays, other_rays)
    sines_squared = np.maximum(1 - cosines**2, 1e-12)
    along = (rays - cosines[:, None] * other_rays) @ (other_origin - origin) / sines_squared
    return along, np.sqrt(sines_squared)
