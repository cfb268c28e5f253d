"""What a CameraInfo says about the images beside it."""

from dataclasses import replace
from typing import Any

import numpy as np

from livissfm_ros.errors import InputError
from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.camera import COEFFICIENTS, Camera
from livissfm_ros.geometry.poses import make_pose

_MODELS = {
    **dict.fromkeys(("plumb_bob", "rational_polynomial", "radtan", "brown_conrady", "pinhole", "none", ""), "pinhole"),
    **dict.fromkeys(("equidistant", "equi", "fisheye", "kannala_brandt", "kannala_brandt4", "kb4"), "equidistant"),
    **{model: model for model in ("unified", "double_sphere")},
}


def is_calibrated(info: Any) -> bool:
    return _has_focal_length(_matrix(info.k)) or _has_focal_length(_matrix(info.p))


def lens_of(info: Any, topic: str, rectified: bool, width: int, height: int) -> Camera | None:
    """For images of `width` x `height` on `topic`. What remains of a difference in size is the rig's to judge."""
    k, p = _matrix(info.k), _matrix(info.p)
    distortion = [float(value) for value in info.d]
    name = info.distortion_model.strip().lower().replace(" ", "_").replace("-", "_")
    if rectified and _has_focal_length(p):
        matrix, model, distortion = p, "pinhole", []
    elif not _has_focal_length(k) or (rectified and any(distortion)):
        return None
    elif name not in _MODELS:
        raise InputError(
            f"The CameraInfo of {topic} has the distortion model '{name[:40]}'. Known are plumb_bob, "
            "rational_polynomial and equidistant. Give the lens with --calib, or use --no-cameras."
        )
    else:
        matrix, model = k, _MODELS[name]
    count = len(COEFFICIENTS[model])
    if any(distortion[count:]) or not np.isfinite([*distortion, *matrix.ravel()]).all():
        raise InputError(
            f"The CameraInfo of {topic} has coefficients that are not finite, or more than the {count} of the {model} "
            "model. Give the lens with --calib, or use --no-cameras."
        )
    size = (int(info.width), int(info.height)) if info.width and info.height else (width, height)
    fx, fy, cx, cy = (float(matrix[place]) for place in ((0, 0), (1, 1), (0, 2), (1, 2)))
    return _cropped(Camera(model, *size, fx, fy, cx, cy, tuple(distortion[:count])), info, width, height)


def camera_from_rectified(info: Any) -> Array:
    rotation = _matrix(info.r)
    if not (np.abs(rotation) < 2).all() or np.abs(rotation @ rotation.T - np.eye(3)).max() > 0.05:
        return np.eye(4)  # drivers of single cameras leave R zero
    left, _, right = np.linalg.svd(rotation.T)
    return make_pose(left @ right, np.zeros(3))


def baseline_m(info: Any) -> Array:
    """Where a stereo pair's second camera sits in the first one's rectified frame."""
    p = _matrix(info.p)
    if not _has_focal_length(p) or not np.isfinite(p).all():
        return np.zeros(3)
    x, y, z = p[:, 3]
    return -np.array([(x - p[0, 2] * z) / p[0, 0], (y - p[1, 2] * z) / p[1, 1], z])


def _matrix(values: Any) -> Array:
    return np.array(values, float).reshape(3, -1)


def _has_focal_length(matrix: Array) -> bool:
    # Some drivers fill an uncalibrated K with the identity.
    return bool(matrix[0, 0] > 1 and matrix[1, 1] > 1)


def _cropped(lens: Camera, info: Any, width: int, height: int) -> Camera:
    """The calibration is for the whole sensor; the region of interest is cut from it, and then binned."""
    roi = info.roi
    # Drivers that already give the calibration of the cropped image may still report their region.
    if roi.width and roi.height and (width, height) != (lens.width, lens.height):
        lens = replace(
            lens, width=int(roi.width), height=int(roi.height), cx=lens.cx - roi.x_offset, cy=lens.cy - roi.y_offset
        )
    across, down = max(int(info.binning_x), 1), max(int(info.binning_y), 1)
    if (width, height) == (lens.width // across, lens.height // down) and across * down > 1:
        return replace(lens, width=width * across, height=height * down).resized(width, height)
    return lens
