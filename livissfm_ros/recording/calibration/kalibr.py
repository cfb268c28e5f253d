"""Kalibr's camera chains, also as OpenVINS keeps them."""

import re

from livissfm_ros.recording.calibration.facts import IMU, Calibration, CameraFacts, Link, View
from livissfm_ros.recording.calibration.values import Values

# Ours for each pair of Kalibr's, and how many shape parameters come before fu, fv, cu, cv.
_MODELS = {
    ("pinhole", "radtan"): ("pinhole", 0),
    ("pinhole", "none"): ("pinhole", 0),
    ("pinhole", "equidistant"): ("equidistant", 0),
    ("omni", "radtan"): ("unified", 1),
    ("omni", "none"): ("unified", 1),
    ("ds", "none"): ("double_sphere", 2),
    ("eucm", "none"): ("eucm", 2),
}


def camera_names(file: Values) -> list[str]:
    return [key for key in file.content if re.fullmatch(r"cam\d{1,3}", key)]


def read_kalibr(file: Values) -> Calibration:
    cameras, links = [], []
    for name in camera_names(file):
        entry, node = file.part(name), f"{file.source}#{name}"
        if "T_cam_imu" in entry:
            entry.pass_over("T_imu_cam")
            links.append(Link(node, IMU, entry.pose("T_cam_imu")))
        elif "T_imu_cam" in entry:
            links.append(Link(IMU, node, entry.pose("T_imu_cam")))
        if "T_cn_cnm1" in entry:
            links.append(Link(node, f"{file.source}#cam{int(name[3:]) - 1}", entry.pose("T_cn_cnm1")))
        # t_imu = t_cam + shift. The IMU is taken to share the LiDAR's clock; self-calibration refines the rest.
        shift_s = entry.number("timeshift_cam_imu") if "timeshift_cam_imu" in entry else None
        topic = entry.text("rostopic", "")
        cameras.append(CameraFacts(file.source, "Kalibr", node, (name,), topic, "", (_view(entry),), shift_s))
    return Calibration(tuple(cameras), tuple(links))


def _view(entry: Values) -> View:
    projection = entry.choice("camera_model", dict.fromkeys(name for name, _ in _MODELS))
    distortion = entry.choice("distortion_model", [name for owner, name in _MODELS if owner == projection])
    model, shapes = _MODELS[projection, distortion]
    intrinsics = entry.numbers("intrinsics", shapes + 4)
    entry.pass_over("distortion_coeffs")  # which mean nothing without a model
    coefficients = () if distortion == "none" else entry.numbers("distortion_coeffs", 4)
    return entry.view(model, entry.numbers("resolution", 2), intrinsics[shapes:], (*intrinsics[:shapes], *coefficients))
