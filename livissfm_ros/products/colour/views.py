"""The key images that colour comes from, and the cameras as depth buffers see them."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.camera import Camera
from livissfm_ros.geometry.poses import angle_of
from livissfm_ros.kernels import in_parallel
from livissfm_ros.mapping.map_result import Piece
from livissfm_ros.mapping.storage.frame_store import FrameStore
from livissfm_ros.sensors.rig import Rig, RigCamera

_BUFFER_PIXELS = 50_000
_FINEST_PIXEL = np.radians(0.2)
_KEY_DISTANCE_PATCHES, _KEY_TURN, _KEY_INTERVAL_S = 3.0, 0.4, 3.0
# An image is dark when its brightest twentieth is below this level, or below this share of the recording's usual.
_DARK_LEVEL, _DARK_SHARE = 24, 0.3
_BLUR_RAD_PER_S = 1.5


@dataclass(frozen=True)
class Eye:
    """A camera at the size of its depth buffer."""

    lens: Camera
    rays: Array  # per pixel: its bearing (NaN where it has none), and the angle across it
    usable: Array  # per pixel: 1 inside the mask and the lens's field, fading to 0 at their edge
    half_angle: float

    @staticmethod
    def of(camera: RigCamera) -> Eye:
        full = camera.lens
        pixels = _BUFFER_PIXELS * (2 if full.model == "equirectangular" else 1)
        scale = min(1.0, np.sqrt(pixels / (full.width * full.height)), 1 / (_FINEST_PIXEL * full.fx))
        lens = full.resized(max(8, round(full.width * scale)), max(8, round(full.height * scale)))
        shape = lens.height, lens.width
        bearings = lens.bearings(np.indices(shape)[::-1].reshape(2, -1).T).reshape(*shape, 3)
        across = np.fmin(*(np.linalg.norm(np.gradient(bearings, axis=axis), axis=2) for axis in (0, 1)))
        across = np.maximum(np.nan_to_num(across, nan=1 / lens.fx), 0.1 / lens.fx)
        usable = np.isfinite(bearings[..., 0])
        if camera.mask is not None:
            usable &= cv2.resize(camera.mask.astype(np.float32), shape[::-1], interpolation=cv2.INTER_AREA) > 0.999
        # A pixel's worth of margin keeps interpolation from reaching into what is masked.
        inset = cv2.distanceTransform(usable.astype(np.uint8), cv2.DIST_C, 3)
        half_angle = float(np.arccos(bearings[usable, 2].min(initial=1.0)))
        rays = np.dstack([bearings, across]).astype(np.float32)
        return Eye(lens, rays, np.clip((inset - 1) / 4, 0, 1).astype(np.float32), half_angle)


@dataclass(frozen=True)
class View:
    row: int  # of the piece's images
    camera: int
    stamp_ns: int
    time: float  # on the trajectory
    map_from_camera: Array
    sharpness: float  # 1 at rest, less while the camera turns
    velocity: Array  # the camera's step per second, in its own axes


def key_images(piece: Piece, rig: Rig, eyes: list[Eye], patch_m: float) -> Array:
    """Rows of `piece.images` that differ enough from their camera's last key image. Each camera's last is one too."""
    poses, times = piece.map_from_cameras(rig), piece.trajectory.seconds(piece.images["stamp_ns"])
    chosen = []
    for camera, eye in enumerate(eyes):
        rows, last = np.flatnonzero(piece.images["camera"] == camera).tolist(), None
        for row in rows:
            if (
                last is None
                or row == rows[-1]
                or times[row] - times[last] >= _KEY_INTERVAL_S
                or np.linalg.norm(poses[row, :3, 3] - poses[last, :3, 3]) >= _KEY_DISTANCE_PATCHES * patch_m
                or angle_of(poses[last, :3, :3].T @ poses[row, :3, :3]) >= _KEY_TURN * eye.half_angle
            ):
                chosen.append(last := row)
    return np.sort(chosen)


def lit_views(piece: Piece, rig: Rig, eyes: list[Eye], store: FrameStore, rows: Array) -> list[View]:
    """Of these rows of `piece.images`, those that can be decoded and are not dark."""
    images, poses = piece.images[rows], piece.map_from_cameras(rig)[rows]
    times = piece.image_times(rig)[rows]
    velocities = (piece.trajectory.velocities(times).reshape(-1, 2, 3) @ poses[:, :3, :3]).reshape(-1, 6)
    sharpness = 1 / (1 + np.sum(velocities[:, :3] ** 2, axis=1) / _BLUR_RAD_PER_S**2)
    views = [
        View(int(row), int(image["camera"]), int(image["stamp_ns"]), *rest)
        for row, image, *rest in zip(rows, images, times, poses, sharpness, velocities, strict=True)
    ]

    def brightness(view: View) -> float:
        pixels, usable = store.image(view.camera, view.stamp_ns).pixels(4, grey=True), eyes[view.camera].usable > 0
        if pixels is None or not usable.any():
            return 0.0
        return float(np.percentile(cv2.resize(pixels, usable.shape[::-1])[usable][::7], 95))

    levels = np.array(list(in_parallel(brightness, views)))
    least = max(_DARK_LEVEL, _DARK_SHARE * np.percentile(levels, 75))
    return [view for view, level in zip(views, levels, strict=True) if level >= least]
