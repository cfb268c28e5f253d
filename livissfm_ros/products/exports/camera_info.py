"""The calibration for ROS: a `camera_info` file for each camera, and a launch file with the static transforms."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from livissfm_ros.errors import InputError
from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.camera import Camera
from livissfm_ros.products.finished_map import FinishedMap
from livissfm_ros.sensors.rig import RigCamera

_WIDEST_RAD = np.radians(100)


def write_camera_info(finished: FinishedMap, path: Path) -> None:
    result = finished.open_sources()[0]
    cameras = [result.rig.cameras[number] for number in np.unique(result.pieces[0].images["camera"])]
    if not cameras:
        raise InputError("The map used no camera, so there is no calibration to export. See the report's warnings.")
    nodes = []
    for camera in cameras:
        name = re.sub(r"\W", "_", camera.name)
        _write(path / f"{name}.yaml", _description(name, camera))
        pose, parent = camera.lidar_from_camera, result.rig.lidar_frame or "lidar"
        numbers = zip(
            ("x", "y", "z", "qx", "qy", "qz", "qw"), (*pose[:3, 3], *Rotation.from_matrix(pose[:3, :3]).as_quat())
        )
        child = name if camera.frame in ("", parent) else camera.frame
        frames = f"--frame-id {_plain(parent)} --child-frame-id {_plain(child)}"
        arguments = " ".join([*(f"--{key} {value:.9f}" for key, value in numbers), frames])
        nodes.append({"node": {"pkg": "tf2_ros", "exec": "static_transform_publisher", "args": arguments}})
    _write(path / "static_transforms.launch.yaml", {"launch": nodes})


def _plain(frame: str) -> str:
    """A launch file expands $(...), and a frame's name comes from a bag."""
    return re.sub(r"[^\w/]", "_", frame)


def _write(path: Path, content: dict[str, Any]) -> None:
    path.write_text(yaml.safe_dump(content, sort_keys=False, default_flow_style=None, width=1000), encoding="utf-8")


def _description(name: str, camera: RigCamera) -> dict[str, Any]:
    def matrix(values: Array) -> dict[str, Any]:
        return {"rows": values.shape[0], "cols": values.shape[1], "data": values.ravel().tolist()}

    lens = camera.lens
    if lens.model not in ("pinhole", "equidistant", "equirectangular"):
        lens = _as_equidistant(lens)
    pinhole = ("plumb_bob", 5) if len(lens.distortion) <= 5 else ("rational_polynomial", 8)
    model, count = {"pinhole": pinhole, "equidistant": ("equidistant", 4)}.get(lens.model, (lens.model, 0))
    intrinsics = np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1]])
    return {
        "image_width": int(lens.width),
        "image_height": int(lens.height),
        "camera_name": name,
        "camera_matrix": matrix(intrinsics),
        "distortion_model": model,
        "distortion_coefficients": matrix(lens.packed[None, 6 : 6 + count]),
        "rectification_matrix": matrix(np.eye(3)),
        "projection_matrix": matrix(np.c_[intrinsics, np.zeros(3)]),
    }


def _as_equidistant(lens: Camera) -> Camera:
    """ROS names no other fisheye model, and this one can mimic them."""
    pixels = np.stack(np.meshgrid(*(np.linspace(0, side - 1, 25) for side in (lens.width, lens.height))), 2).reshape(
        -1, 2
    )
    rays = lens.bearings(pixels)
    kept = rays[:, 2] > np.cos(_WIDEST_RAD)
    focal = float(lens.project(np.array([[1e-3, 0, 1]]))[0, 0] - lens.cx) / 1e-3

    def fitted(values: Array) -> Camera:
        fx, fy, cx, cy, *distortion = values.tolist()
        return replace(lens, model="equidistant", fx=fx, fy=fy, cx=cx, cy=cy, distortion=tuple(distortion))

    start = np.array([focal, focal * lens.fy / lens.fx, lens.cx, lens.cy, 0, 0, 0, 0])
    return fitted(
        least_squares(
            lambda x: np.nan_to_num(fitted(x).project(rays[kept]) - pixels[kept], nan=1e3).ravel(), start, x_scale="jac"
        ).x
    )
