"""The text files of KITTI odometry, KITTI raw and KITTI-360. Their cameras share frames across files."""

import re

import numpy as np

from livissfm_ros.errors import InputError
from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import invert, make_pose
from livissfm_ros.recording.calibration.facts import LIDAR, Calibration, CameraFacts, Link, View
from livissfm_ros.recording.calibration.values import Values

_ROLES = ("gray_left", "gray_right", "color_left", "color_right")  # as kitti2bag names its topics
_KEYED = re.compile(r"(?m)^[ \t]*(P[0-3]|P_rect_0[0-3]|image_0[0-3]|R)[ \t]*:[ \t]*[-+.\d]")
_BARE = "matrix"


def parse_kitti(text: str, source: str) -> dict[str, str] | None:
    """Its `key: numbers` lines, or None if the text is not KITTI's."""
    lines = [line.partition("#")[0].strip() for line in text.splitlines()]
    if re.fullmatch(r"[-+.\d][-+.,\deE\s]*", bare := " ".join(lines).strip()):
        return {_BARE: bare} if len(bare.split()) >= 12 else None
    if not _KEYED.search(text):
        return None
    content: dict[str, str] = {}
    for key, _, value in (line.partition(":") for line in lines if ":" in line):
        if content.setdefault(key.strip(), value.strip()) != value.strip():
            raise InputError(f"{source}: '{key}' is given twice, with different values. Keep one.")
    return content


def read_kitti(file: Values) -> Calibration:
    if any(f"P{index}" in file for index in range(4)):
        return _odometry(file)
    if any(f"P_rect_0{index}" in file for index in range(4)):
        return _cam_to_cam(file)
    if posed := [index for index in range(4) if f"image_0{index}" in file]:
        links = tuple(Link("kitti/pose", _node(index), file.pose(f"image_0{index}")) for index in posed)
        return Calibration(tuple(_facts(file, index) for index in posed), links)
    # The files of the IMU and of the line scanner look the same, but only a camera has its z along the LiDAR's x.
    lidar_from_camera = file.pose(_BARE) if _BARE in file else invert(file.split_pose("R", "T"))
    if "delta_f" in file or lidar_from_camera[0, 2] > 0.9:
        return Calibration((_facts(file, 0),), (Link(LIDAR, _node(0), lidar_from_camera),))
    note = (
        f"{file.source} holds a transform that is not from KITTI's camera to its LiDAR, and is not used. "
        "Give calib_velo_to_cam.txt or calib_cam_to_velo.txt; for another rig, write it as 'lidar_from_camera'."
    )
    return Calibration(warnings=(note,))


def _odometry(file: Values) -> Calibration:
    indices = [index for index in range(4) if f"P{index}" in file]
    views = [file.view("pinhole", None, file.intrinsics(f"P{index}", 4), rectified=True) for index in indices]
    links = [Link(f"{file.source}#{index}", file.source, _shift(file, f"P{index}")) for index in indices]
    if "Tr" in file:
        links.append(Link(file.source, LIDAR, file.pose("Tr")))
    elif "Tr_velo_to_cam" in file:  # the object benchmark's, which leads to the camera before rectification
        rectification = make_pose(file.rotation("R0_rect"), np.zeros(3))
        links.append(Link(file.source, LIDAR, rectification @ file.pose("Tr_velo_to_cam")))
    cameras = [_facts(file, index, view, node=f"{file.source}#{index}") for index, view in zip(indices, views)]
    return Calibration(tuple(cameras), tuple(links))


def _cam_to_cam(file: Values) -> Calibration:
    cameras, links = [], []
    # Each P_rect starts from the first camera's rectified frame, and a camera without one is not offered.
    file.pass_over(*(f"{key}_0{index}" for key in ("R_rect", "R", "T") for index in range(4)))
    rectified_from_first = make_pose(file.rotation("R_rect_00"), np.zeros(3))
    for index in (index for index in range(4) if f"P_rect_0{index}" in file):
        size, matrix, distortion, rotation, translation, rectified_size, projection = (
            f"{key}_0{index}" for key in ("S", "K", "D", "R", "T", "S_rect", "P_rect")
        )
        raw = file.view("pinhole", file.numbers(size, 2), file.intrinsics(matrix), file.numbers(distortion, 5))
        camera_from_first = file.split_pose(rotation, translation)
        pose = camera_from_first @ invert(_shift(file, projection) @ rectified_from_first)
        lens = file.numbers(rectified_size, 2), file.intrinsics(projection, 4)
        cameras.append(_facts(file, index, raw, file.view("pinhole", *lens, rectified=True, camera_from_view=pose)))
        links.append(Link(_node(index), _node(0), camera_from_first))
    return Calibration(tuple(cameras), tuple(links))


def _shift(file: Values, key: str) -> Array:
    """P = K [I | t] projects from the first camera's rectified frame: this is [I | t]."""
    fx, fy, cx, cy = file.intrinsics(key, 4)
    if min(fx, fy) < 1:
        raise file.refuse(key, "needs focal lengths in pixels")
    u, v, z = file.numbers(key)[3::4]
    return make_pose(np.eye(3), file.translation(key, np.array([(u - cx * z) / fx, (v - cy * z) / fy, z])))


def _node(index: int) -> str:
    return f"kitti/{index}"


def _facts(file: Values, index: int, *views: View, node: str = "") -> CameraFacts:
    # Not cam0 and cam1: bags often call the colour pair so.
    names = (f"image_0{index}", f"image_{index}", f"cam0{index}", f"cam_0{index}", _ROLES[index])
    colour = (f"cam{index}",) if index > 1 else ()
    return CameraFacts(file.source, "KITTI", node or _node(index), names + colour, views=views)
