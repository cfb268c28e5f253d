"""An image's features as rays."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.camera import Camera
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.sensors.rig import RigCamera


@dataclass
class View:
    camera: int
    stamp_ns: int  # on the camera's clock
    lidar_stamp_ns: int
    lidar_from_camera: Array
    features: Array
    bearings: Array
    sigmas_rad: Array
    depths: Array  # from the LiDAR's map, or NaN
    landmarks: Array  # rows in the visual map, or -1
    delays_s: Array  # of each feature after the image's middle, by a rolling shutter
    steadied_by: Array = field(default_factory=lambda: np.zeros(3))  # the rate of turn that `bearings` are rid of
    image: int = -1  # row in the visual map
    matched_image: int = -1  # the earlier image for which `matches` holds pairs of its features and ours
    matches: Array = field(default_factory=lambda: np.zeros((0, 2), int))
    frozen: bool = False  # none of those matches moved

    @staticmethod
    def of(number: int, camera: RigCamera, stamp_ns: int, features: Array) -> View:
        """Leaves out features that are masked, or that the lens model does not cover."""
        lens, pixels = camera.lens, features["pixel"]
        bearings = lens.bearings(pixels)
        usable = np.isfinite(bearings[:, 0]) & unmasked(camera, pixels)
        features, count = features[usable], np.count_nonzero(usable)
        sigmas_rad = features["sigma"] * pixel_rad(lens)
        columns = bearings[usable], sigmas_rad, np.full(count, np.nan), np.full(count, -1)
        when = stamp_ns, camera.lidar_stamp_ns(stamp_ns)
        return View(number, *when, camera.lidar_from_camera, features, *columns, camera.delays_s(features["pixel"]))

    def steady(self, trajectory: Trajectory) -> None:
        """Turn the bearings to where a global shutter would have seen them."""
        if self.delays_s.any():
            rate = trajectory.velocities(trajectory.seconds(self.lidar_stamp_ns))[:3] @ self.pose(trajectory)[:3, :3]
            turned = self.bearings + self.delays_s[:, None] * np.cross(rate - self.steadied_by, self.bearings)
            self.bearings, self.steadied_by = turned / np.linalg.norm(turned, axis=1, keepdims=True), rate

    @property
    def descriptors(self) -> Array:
        return self.features["descriptor"]

    def pose(self, trajectory: Trajectory) -> Array:
        """`map_from_camera`."""
        return trajectory.at_stamps(self.lidar_stamp_ns) @ self.lidar_from_camera


def pixel_rad(lens: Camera) -> float:
    """At the image's centre."""
    centre = lens.project(np.array([[0, 0, 1], [0.01, 0, 1]]))
    return float(0.01 / abs(centre[1, 0] - centre[0, 0]))


def unmasked(camera: RigCamera, pixels: Array) -> Array:
    if camera.mask is None:
        return np.ones(len(pixels), bool)
    size = np.array(camera.mask.shape[::-1])
    columns, rows = np.clip((pixels + 0.5) * size / (camera.lens.width, camera.lens.height), 0, size - 1).astype(int).T
    return camera.mask[rows, columns]
