"""Basalt's calibration.json. Like Kalibr, it knows cameras and an IMU, but no LiDAR."""

import numpy as np

from livissfm_ros.geometry.poses import make_pose
from livissfm_ros.recording.calibration.facts import IMU, Calibration, CameraFacts, Link, View
from livissfm_ros.recording.calibration.values import Values

# Ours for each of Basalt's, with the coefficients in our order.
_MODELS = {
    "pinhole": ("pinhole", ""),
    "pinhole-radtan8": ("pinhole", "k1 k2 p1 p2 k3 k4 k5 k6"),
    "kb4": ("equidistant", "k1 k2 k3 k4"),
    "ds": ("double_sphere", "xi alpha"),
    "eucm": ("eucm", "alpha beta"),
    "ucm": ("unified", "alpha"),
}


def read_basalt(file: Values) -> Calibration:
    poses, lenses = file.parts("T_imu_cam"), file.parts("intrinsics")
    if len(poses) != len(lenses):
        raise file.refuse("T_imu_cam", f"has {len(poses)} poses for {len(lenses)} lenses. Give each camera both")
    sizes = file.numbers("resolution", 2 * len(lenses)).reshape(-1, 2)
    offset_s = file.number("cam_time_offset_ns", 0.0) * 1e-9  # added to an image's stamp, it gives the IMU's time
    cameras, links = [], []
    for index, (pose, lens, size) in enumerate(zip(poses, lenses, sizes)):
        node = f"{file.source}#{index}"
        rotation = pose.quaternion("", np.array(pose.named("qx qy qz qw")))
        links.append(Link(IMU, node, make_pose(rotation, pose.translation("", np.array(pose.named("px py pz"))))))
        views = (_view(lens, size.tolist()),)
        cameras.append(CameraFacts(file.source, "Basalt", node, (f"cam{index}",), views=views, clock_offset_s=offset_s))
    return Calibration(tuple(cameras), tuple(links))


def _view(lens: Values, size: list[float]) -> View:
    model, keys = _MODELS[lens.choice("camera_type", _MODELS)]
    numbers = lens.part("intrinsics")
    (fx, fy, cx, cy), distortion = numbers.named("fx fy cx cy"), numbers.named(keys)
    if model == "unified":  # it divides by alpha * distance + (1 - alpha) * z, and we by xi * distance + z
        if not 0 <= (alpha := distortion[0]) < 1:
            raise numbers.refuse("alpha", "must lie between 0 and 1. Check for a typo")
        fx, fy, distortion = fx / (1 - alpha), fy / (1 - alpha), [alpha / (1 - alpha)]
    return lens.view(model, size, (fx, fy, cx, cy), distortion)
