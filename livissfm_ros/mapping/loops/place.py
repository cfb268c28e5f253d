"""A place: the sweeps and landmarks of a short run of the path, in the frame of its middle sweep."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from livissfm_ros.files import whole_file
from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import invert, transform
from livissfm_ros.lidar.sweep import Sweep, spatial_order, thin
from livissfm_ros.lidar.voxel_map import VoxelMap
from livissfm_ros.mapping.loops.plan_view import level_rotation
from livissfm_ros.mapping.tracking.stretch import Stretch

_POINTS, _SAMPLE, _LANDMARKS = 24_000, 3000, 2000
_PLANE_SEEDS, _LARGE_PLANE = 150, 0.025  # the second is a share of the points
_WORD_BITS, _WORD_TABLES = 16, 8
WORDS = _WORD_TABLES << _WORD_BITS


@dataclass(frozen=True)
class Place:
    points: Array  # the first are a fair sample
    origins: Array  # where the LiDAR was for each
    normals: Array  # of the first points; zero where they lie on no surface
    level: Array  # rotation that makes the ground horizontal
    scale: Array  # the scene's distance and the LiDAR's noise
    landmarks: Array  # rows in the stretch's visual map
    positions: Array
    viewpoints: Array  # from where each landmark was seen
    descriptors: Array

    @staticmethod
    def of(stretch: Stretch, sweeps: Sequence[Sweep], time: float) -> Place:
        trajectory, visual = stretch.trajectory, stretch.visual
        place_from_odom = invert(trajectory.at(time))
        range_m = float(np.median([sweep.range_m for sweep in sweeps]))
        poses = place_from_odom @ trajectory.at_stamps(np.array([sweep.stamp_ns for sweep in sweeps]))
        parts = [sweep.sample(2 * _POINTS // len(sweeps)).placed(trajectory) for sweep in sweeps]
        points = transform(place_from_odom, np.concatenate(parts)).astype(np.float32)
        kept = thin(points, np.random.default_rng(0).permutation(len(points)), range_m / 50)[:_POINTS]
        kept = np.r_[spatial_order(points, kept[:_SAMPLE]), spatial_order(points, kept[_SAMPLE:])]
        origins = np.repeat(poses[:, :3, 3].astype(np.float32), list(map(len, parts)), axis=0)
        points, origins = np.take(points, kept, axis=0), np.take(origins, kept, axis=0)
        voxels = _voxels(points, origins, stretch.noise_m)
        found = voxels.associate(points[:_SAMPLE], origins[:_SAMPLE])
        nodes = np.take(voxels.refit(), found)
        normals = nodes["normal"] * ((found >= 0) & (nodes["variance"] < (3 * stretch.noise_m) ** 2))[:, None]
        up = poses[:, :3, 2].mean(0)

        stamps = visual.images["lidar_stamp_ns"]
        first, end = np.searchsorted(stamps, [sweeps[0].stamp_ns, sweeps[-1].stamp_ns + 1])
        seen = visual.observations.rows[visual.images["observed"][first] if first < end else len(visual.observations) :]
        seen = seen[(seen["image"] >= first) & (seen["image"] < end)]
        landmarks, rows, counts = np.unique(seen["landmark"], return_index=True, return_counts=True)
        best = np.argsort(-counts, kind="stable")[:_LANDMARKS]
        landmarks, viewpoints = landmarks[best], trajectory.at_stamps(stamps[seen["image"][rows[best]]])[:, :3, 3]
        return Place(
            points,
            origins,
            normals,
            level_rotation(normals, up / np.linalg.norm(up)),
            np.array([range_m, stretch.noise_m]),
            landmarks,
            transform(place_from_odom, visual.landmarks["position"][landmarks]),
            transform(place_from_odom, viewpoints),
            visual.landmarks["descriptor"][landmarks],
        )

    @staticmethod
    def load(path: Path) -> Place:
        with np.load(path) as arrays:
            return Place(**arrays)

    def save(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        with whole_file(path) as stream:
            np.savez(stream, **{field.name: getattr(self, field.name) for field in fields(self)})

    @property
    def range_m(self) -> float:
        return float(self.scale[0])

    @property
    def blur_m(self) -> float:
        """How far off a start registration can recover from."""
        return float(np.clip(self.range_m / 15, 0.25, 1.0))

    @cached_property
    def voxels(self) -> VoxelMap:
        return _voxels(self.points, self.origins, float(self.scale[1]))

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.points, balanced_tree=False)

    @cached_property
    def details(self) -> Array:
        """A sample of the points that lie on no large plane. Floors and walls are alike in many places, these not."""
        points, flat = self.points[: len(self.normals)], np.flatnonzero(self.normals.any(1))
        seeds = flat[:: len(flat) // _PLANE_SEEDS + 1]
        normals = self.normals[seeds]
        on_plane = (
            np.abs(points @ normals.T - np.einsum("ij,ij->i", points[seeds], normals))
            < 4 * self.scale[1] + self.range_m / 100
        )
        large = (on_plane & (np.abs(self.normals @ normals.T) > 0.9)).mean(0) > _LARGE_PLANE
        return points[~on_plane[:, large].any(1)]

    def levelled(self) -> Array:
        return self.points @ self.level.T.astype(np.float32)

    def words(self) -> Array:
        """A bag of visual words that needs no trained vocabulary: each is 16 bits of a descriptor."""
        parts = np.ascontiguousarray(self.descriptors).view(np.uint16).reshape(-1, 16)[:, :_WORD_TABLES]
        return np.unique(parts + (np.arange(_WORD_TABLES, dtype=np.int32) << _WORD_BITS))


def place_loader(folder: Path, held: int) -> Callable[[int], Place]:
    """Loads by number, and holds the last few: the same ones are tried again and again, and their voxels are dear."""
    return lru_cache(held)(lambda number: Place.load(folder / f"{number}.npz"))


def _voxels(points: Array, origins: Array, noise_m: float) -> VoxelMap:
    voxels = VoxelMap(noise_m)
    voxels.add(points, origins)
    return voxels
