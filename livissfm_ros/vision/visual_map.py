"""Landmarks, and the tracks of features that see them."""

from collections.abc import Callable, Sequence

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.table import Table
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.vision.matching import match
from livissfm_ros.vision.rig_pose import LEAST_INLIERS, RigPose, find_rig_pose
from livissfm_ros.vision.two_view import triangulate
from livissfm_ros.vision.view import View

# `observed` is how many observations there were before the image came.
IMAGE = np.dtype([("camera", "i4"), ("stamp_ns", "i8"), ("lidar_stamp_ns", "i8"), ("observed", "i8")])
LANDMARK = np.dtype([("position", "f8", 3), ("descriptor", "u8", 4)])
OBSERVATION = np.dtype([("image", "i4"), ("landmark", "i4"), ("pixel", "f4", 2), ("sigma", "f4")])

_RECENT_VIEWS = 2  # per camera
_POSE_ERROR_RAD = 0.004
_NEAREST_M = 0.4
_LEAST_PARALLAX_SIGMAS = 6.0


class VisualMap:
    def __init__(self) -> None:
        self.images, self.landmarks, self.observations = Table(IMAGE), Table(LANDMARK), Table(OBSERVATION)
        self.recent: list[View] = []

    def locate(self, views: Sequence[View], trajectory: Trajectory) -> RigPose | None:
        """The LiDAR's pose when these simultaneous images were taken, from the images alone."""
        parts = []
        for view in views:
            for earlier in [other for other in self.recent if other.camera == view.camera][-1:]:
                points = self._points(earlier, earlier.pose(trajectory))
                known = np.flatnonzero(np.isfinite(points[:, 0]))
                rows, found = match(earlier.descriptors[known], view.descriptors).T
                rays = view.bearings[found] @ view.lidar_from_camera[:3, :3].T
                origins = np.broadcast_to(view.lidar_from_camera[:3, 3], rays.shape)
                parts.append((origins, rays, 1.5 * view.sigmas_rad[found], points[known[rows]]))
        return find_rig_pose(*map(np.concatenate, zip(*parts, strict=True))) if parts else None

    def add(self, view: View, trajectory: Trajectory, depths: Callable[[Array, Array], Array]) -> None:
        """Extend tracks into the image and start new ones. `depths` casts rays into the LiDAR's map."""
        stamps = {"stamp_ns": view.stamp_ns, "lidar_stamp_ns": view.lidar_stamp_ns}
        view.image = int(self.images.append(camera=view.camera, observed=len(self.observations), **stamps)[0])
        if len(view.features) < LEAST_INLIERS:
            return
        pose = view.pose(trajectory)
        rays = view.bearings @ pose[:3, :3].T
        view.depths = depths(pose[:3, 3], rays)
        if self.recent:
            self._extend_tracks(view, pose[:3, 3], rays)
        for earlier in reversed(self.recent):
            self._start_tracks(earlier, earlier.pose(trajectory), view, pose[:3, 3], rays)
        same = [other for other in self.recent if other.camera == view.camera]
        self.recent = [other for other in self.recent if len(same) < _RECENT_VIEWS or other is not same[0]] + [view]

    def _points(self, view: View, pose: Array) -> Array:
        points = pose[:3, 3] + view.depths[:, None] * (view.bearings @ pose[:3, :3].T)
        tracked = view.landmarks >= 0
        points[tracked] = self.landmarks["position"][view.landmarks[tracked]]
        return points

    def _extend_tracks(self, view: View, origin: Array, rays: Array) -> None:
        landmarks = np.unique(np.concatenate([other.landmarks for other in self.recent]))
        landmarks = landmarks[landmarks >= 0]
        directions = _unit(self.landmarks["position"][landmarks] - origin)
        gates = np.zeros((len(landmarks), 8))
        gates[:, :3], gates[:, 3] = directions, 3 * np.median(view.sigmas_rad) + _POSE_ERROR_RAD
        rows, found = match(self.landmarks["descriptor"][landmarks], view.descriptors, gates, rays).T
        self._observe(view, found, landmarks[rows])

    def _start_tracks(self, earlier: View, earlier_pose: Array, view: View, origin: Array, rays: Array) -> None:
        """Match free features along their epipolar arcs. Depth is the LiDAR's if they agree, else triangulated."""
        old, new = np.flatnonzero(earlier.landmarks < 0), np.flatnonzero(view.landmarks < 0)
        start, old_rays = earlier_pose[:3, 3], earlier.bearings[old] @ earlier_pose[:3, :3].T
        tolerance = 2 * np.median(view.sigmas_rad) + _POSE_ERROR_RAD / 2
        nearest = _unit(start - origin + old_rays * np.maximum(_NEAREST_M, np.linalg.norm(start - origin)))
        middle = _unit(nearest + old_rays)
        half_arc = np.arccos(np.clip(np.einsum("ij,ij->i", middle, old_rays), -1, 1))
        normals = _unit(np.cross(old_rays, nearest))
        gates = np.c_[middle, half_arc + tolerance, normals, np.full(len(old), tolerance)]
        rows, found = match(earlier.descriptors[old], view.descriptors[new], gates, rays[new]).T
        old, new, old_rays = old[rows], new[found], old_rays[rows]

        distances, parallax = triangulate(start, old_rays, origin, rays[new])
        wide = (parallax > _LEAST_PARALLAX_SIGMAS * view.sigmas_rad[new]) & (distances > _NEAREST_M)
        points = start + np.where(wide, distances, np.nan)[:, None] * old_rays
        measured = origin + view.depths[new, None] * rays[new]
        agrees = np.einsum("ij,ij->i", _unit(measured - start), old_rays) > np.cos(tolerance)
        points[agrees] = measured[agrees]
        placed = np.isfinite(points[:, 0])
        landmarks = self.landmarks.append(int(np.count_nonzero(placed)), position=points[placed])
        self._observe(earlier, old[placed], landmarks)
        self._observe(view, new[placed], landmarks)

    def _observe(self, view: View, rows: Array, landmarks: Array) -> None:
        view.landmarks[rows], features = landmarks, view.features[rows]
        self.landmarks["descriptor"][landmarks] = features["descriptor"]
        self.observations.append(
            len(rows), image=view.image, landmark=landmarks, pixel=features["pixel"], sigma=features["sigma"]
        )


def _unit(vectors: Array) -> Array:
    return vectors / (np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None] + 1e-12)
