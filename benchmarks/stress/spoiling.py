"""Ways to make a recording harder: poorer LiDARs, and cameras that are not as described."""

from collections.abc import Callable
from dataclasses import replace

import cv2
import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import apply_step, invert
from livissfm_ros.sensors.frames import Image, Scan
from livissfm_ros.sensors.rig import RigCamera


def _sixteen_rings(points: Array, _: Array) -> Array:
    elevation_deg = np.degrees(np.arctan2(points[:, 2], np.hypot(points[:, 0], points[:, 1])))
    return np.abs(elevation_deg - (2 * np.clip(np.round((elevation_deg - 3) / 2), -15, 0) + 3)) < 0.22


# Which points stay, given them and the direction of travel.
CUTS: dict[str, Callable[[Array, Array], Array]] = {
    "whole": lambda points, _: np.ones(len(points), bool),
    "half": lambda points, _: np.arange(len(points)) % 2 == 0,
    "third": lambda points, _: np.arange(len(points)) % 3 == 0,
    "16_rings": _sixteen_rings,
    "70_deg": lambda points, ahead: points @ ahead > np.cos(np.radians(35)) * np.linalg.norm(points, axis=1),
    "20_m": lambda points, _: np.linalg.norm(points, axis=1) < 20,
}


def cut_scan(scan: Scan, cut: str, ahead: Array) -> Scan:
    kept = CUTS[cut](scan.points, ahead)
    columns = {name: value[kept] for name, value in vars(scan).items() if isinstance(value, np.ndarray)}
    return replace(scan, **columns)


def _with_bonnet(pixels: Array) -> Array:
    """The lowest third shows a pattern that rides with the rig."""
    height, width = pixels.shape[0] // 3, pixels.shape[1]
    pattern = np.random.default_rng(0).integers(30, 225, (height // 9 + 1, width // 9 + 1, 1), np.uint8)
    pixels[-height:] = pattern.repeat(9, 0).repeat(9, 1)[:height, :width]
    return pixels


_PICTURES: dict[str, Callable[[Array], Array]] = {
    "flipped": lambda pixels: pixels[::-1, ::-1],
    "mirrored": lambda pixels: pixels[:, ::-1],
    "bonnet": _with_bonnet,
}
_DESCRIPTIONS: dict[str, Callable[[RigCamera], RigCamera]] = {
    "inverted": lambda camera: replace(camera, lidar_from_camera=invert(camera.lidar_from_camera)),
    "askew": lambda camera: replace(camera, lidar_from_camera=apply_step(camera.lidar_from_camera, np.full(6, 0.02))),
    "focal": lambda camera: replace(
        camera, lens=replace(camera.lens, fx=1.5 * camera.lens.fx, fy=1.5 * camera.lens.fy)
    ),
    "late": lambda camera: replace(camera, clock_offset_s=camera.clock_offset_s + 0.2),
}
FAULTS = (*_PICTURES, *_DESCRIPTIONS, "frozen")
# With these a camera would paint nonsense, so the run must name it.
GROSS_FAULTS = ("flipped", "mirrored", "inverted", "focal", "frozen")


def spoil_camera(camera: RigCamera, images: list[Image], fault: str) -> tuple[RigCamera, list[Image]]:
    if fault in _DESCRIPTIONS:
        return _DESCRIPTIONS[fault](camera), images
    if fault == "frozen":
        return camera, [replace(image, encoded=images[0].encoded) for image in images]
    decoded = (cv2.imdecode(np.frombuffer(image.encoded, np.uint8), cv2.IMREAD_COLOR) for image in images)
    encoded = (cv2.imencode(".jpg", _PICTURES[fault](pixels))[1].tobytes() for pixels in decoded)
    return camera, [replace(image, encoded=content) for image, content in zip(images, encoded)]
