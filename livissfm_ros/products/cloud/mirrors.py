"""Mirrors and panes of glass: openings in a wall, behind which the room in front of them appears again.

Floors, ceilings and side walls run on through a door as they do through a mirror, so only what faces the opening tells.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.lidar.voxel_map import VoxelMap
from livissfm_ros.products.cloud.sweeps import Sweeps
from livissfm_ros.tasks import Workers

_SCANS_AT_ONCE, _SAMPLED_SCANS, _SAMPLED_RETURNS = 600, 90, 3000
_FARTHEST_M, _NEAR_M = 25.0, 8.0  # of returns, and of an opening from the sensor
_MOST_WALLS, _LEAST_WALL_M2, _COPLANAR, _ON_WALL_M = 40, 1.5, np.cos(np.radians(4)), 0.05
_CELL_M, _BEHIND_M, _MOST_CELLS = 0.12, 0.12, 500
_FRAMED = 0.4  # share of an opening's outline that is wall
_LEAST_RAYS, _MOST_RAYS, _FACING = 40, 1500, 0.3
_MATCH_M, _PROUD_M, _TILT_RAD = 0.05, 0.03, 0.015  # a mirror hangs about so far off its wall
# Of what faces the opening: a mirror also shows backs that the LiDAR never saw.
_MIRROR_SHARE, _GLASS_SHARE, _OTHERS_SHARE = 0.5, 0.2, 0.025


@dataclass(frozen=True)
class Mirror:
    axes: Array  # rows: along, up, and the normal, which faces the room
    corner: Array  # of `cells`, in those axes; the last is the plane's offset
    cells: Array
    room: VoxelMap | None  # for glass, which also shows what is really behind it
    depth_m: float  # of that

    def is_near(self, positions: Array) -> bool:
        """Whether it may show in a scan from any of them."""
        return bool(np.linalg.norm(positions @ self.axes.T - self.corner, axis=1).min() < 2 * _FARTHEST_M)

    def reflections(self, origin: Array, points: Array) -> Array:
        """The rows of those points, seen from `origin`, that are no more than its image of the room."""
        start = self.axes @ origin - self.corner
        if start[2] <= 0 or np.linalg.norm(start) > _FARTHEST_M:
            return np.zeros(0, int)
        rows = np.flatnonzero(points @ self.axes[2] < self.corner[2] - _BEHIND_M / 2)
        places = np.floor(_crossings(start, points[rows] @ self.axes.T - self.corner) / _CELL_M).astype(int)
        inside = ((places >= 0) & (places < self.cells.shape)).all(1)
        rows = rows[inside][self.cells[tuple(places[inside].T)]]
        if self.room is None or not len(rows):
            return rows
        misses, normals = _misses(self.room, np.r_[self.axes[2], self.corner[2]], points[rows], origin)
        beyond = points[rows] @ self.axes[2] < self.corner[2] - self.depth_m
        return rows[(np.abs(misses) < _MATCH_M) & (beyond | (np.abs(normals @ self.axes[2]) > _FACING))]


def find_mirrors(sweeps: Sweeps, noise_m: float, min_range_m: float, workers: Workers) -> list[Mirror]:
    runs = np.array_split(np.arange(len(sweeps)), len(sweeps) // _SCANS_AT_ONCE + 1)
    return [
        each for found in workers.map(partial(_mirrors_along, sweeps, noise_m, min_range_m), runs) for each in found
    ]


def _mirrors_along(sweeps: Sweeps, noise_m: float, min_range_m: float, scans: Array) -> list[Mirror]:
    room, parts = VoxelMap(noise_m), []
    for index in scans[:: len(scans) // _SAMPLED_SCANS + 1].tolist():
        points, origins = sweeps.sample(index, _SAMPLED_RETURNS, min_range_m, _FARTHEST_M)
        room.add(points, origins)
        parts.append((points, origins))
    points, origins = map(np.concatenate, zip(*parts, strict=True))
    found = room.associate(points, origins)
    normals = (
        np.take(room.refit()["normal"], found, axis=0) * (found >= 0)[:, None] if (found >= 0).any() else points * 0
    )
    return [
        each for wall in _walls(room) for each in _mirrors_in(wall, room, points, origins, normals, sweeps.positions)
    ]


def _walls(room: VoxelMap) -> Iterator[Array]:
    """The normals and offsets of the largest planes, from both sides."""
    planes = room.planes()
    normals, areas = planes.axes[:, :, 2], 12 * planes.spreads[:, 0] * planes.spreads[:, 1]
    for _ in range(_MOST_WALLS if len(areas) else 0):
        first = int(np.argmax(areas))
        heights = (planes.centres - planes.centres[first]) @ normals[first]
        same = (np.abs(normals @ normals[first]) > _COPLANAR) & (np.abs(heights) < _ON_WALL_M)
        if areas[same].sum() >= _LEAST_WALL_M2:
            yield np.r_[normals[first], normals[first] @ planes.centres[first]]
        areas[same] = 0


def _crossings(starts: Array, ends: Array) -> Array:
    """Where rays cross the plane in which the last coordinate is zero."""
    return (starts + (ends - starts) * (starts[..., 2:] / (starts[..., 2:] - ends[..., 2:])))[..., :2]


def _mirrors_in(
    wall: Array, room: VoxelMap, points: Array, origins: Array, normals: Array, path: Array
) -> Iterator[Mirror]:
    heights = points @ wall[:3] - wall[3]
    on_wall = np.flatnonzero(np.abs(heights) < _ON_WALL_M)
    on_wall = on_wall[np.abs(normals[on_wall] @ wall[:3]) > _COPLANAR]
    if len(on_wall) < _LEAST_RAYS:
        return
    centre = points[on_wall].mean(0)
    axes = np.linalg.eigh(np.cov(points[on_wall].T))[1].T[::-1].copy()
    axes[2] *= np.sign(np.median((origins[on_wall] - centre) @ axes[2]))
    surface = (points[on_wall] - centre) @ axes[:2].T
    low = np.maximum(surface.min(0), -_MOST_CELLS * _CELL_M / 2) - 2 * _CELL_M
    corner, shape = (
        axes @ centre + np.r_[low, 0],
        np.minimum((surface.max(0) - low) // _CELL_M + 3, _MOST_CELLS).astype(int),
    )
    rays = np.flatnonzero(points @ axes[2] < corner[2] - _BEHIND_M)
    rays = rays[np.abs(origins[rays] @ axes[2] - corner[2] - _NEAR_M / 2) < _NEAR_M / 2]

    def cells_of(places: Array) -> tuple[Array, Array]:
        cells = np.floor(places / _CELL_M).astype(int)
        inside = ((cells >= 0) & (cells < shape)).all(1)
        return cells[inside] @ (shape[1], 1), inside

    def marked(cells: Array) -> Array:
        return (np.bincount(cells, minlength=shape.prod()) > 0).reshape(shape)

    crossed, inside = cells_of(_crossings(origins[rays] @ axes.T - corner, points[rays] @ axes.T - corner))
    rays, solid = rays[inside], ndimage.maximum_filter(marked(cells_of(surface - low)[0]), 3)
    openings = ndimage.label(ndimage.binary_closing(marked(crossed), np.ones((3, 3))), np.ones((3, 3)))[0]
    steps, telling = path @ axes.T - corner, np.abs(normals[rays] @ axes[2]) > _FACING
    passed = np.flatnonzero(steps[:-1, 2] * steps[1:, 2] < 0)
    counts = np.bincount(openings.take(crossed[telling]), minlength=openings.max() + 1)
    counts[0] = counts[openings.take(cells_of(_crossings(steps[passed], steps[passed + 1]))[0])] = 0
    for number in np.flatnonzero(counts >= _LEAST_RAYS):
        cells = ndimage.maximum_filter(openings == number, 3)
        if solid[cells & (openings != number)].mean() < _FRAMED:
            continue
        own = rays[telling & (openings.take(crossed) == number)]
        own, middle = (
            own[:: len(own) // _MOST_RAYS + 1],
            (corner + np.r_[np.argwhere(cells).mean(0) * _CELL_M, 0]) @ axes,
        )
        plane, matched = _fit_mirror(room, axes, middle, points[own], origins[own])
        if matched.mean() > _GLASS_SHARE:
            explained = np.abs(_misses(room, plane, points[own], origins[own])[0]) < _MATCH_M
            glass = room if explained.mean() < _MIRROR_SHARE else None
            depth_m = np.percentile(plane[3] - points[own[~matched]] @ plane[:3], 80) + _BEHIND_M if glass else 0
            yield Mirror(np.vstack([axes[:2], plane[:3]]), np.r_[corner[:2], plane[3]], cells, glass, float(depth_m))


def _misses(room: VoxelMap, plane: Array, points: Array, origins: Array) -> tuple[Array, Array]:
    """How far the points, mirrored back, lie from the room's surfaces, and the normals of those; infinite if none."""
    images, eyes = (each - 2 * (each @ plane[:3] - plane[3])[..., None] * plane[:3] for each in (points, origins))
    found = room.associate(images, eyes)
    nodes = np.take(room.refit(), found)
    misses = np.einsum("ij,ij->i", images - nodes["centre"] - nodes["mean"], nodes["normal"])
    return np.where(found >= 0, misses, np.inf), nodes["normal"]


def _fit_mirror(room: VoxelMap, axes: Array, middle: Array, points: Array, origins: Array) -> tuple[Array, Array]:
    """The plane near the wall's that mirrors these points best, and which of them it then explains."""
    values, prior = np.zeros(3), np.diag(np.array([_TILT_RAD, _TILT_RAD, _PROUD_M]) ** -2.0)

    def plane() -> Array:
        normal = axes[2] + values[:2] @ axes[:2]
        normal /= np.linalg.norm(normal)
        return np.r_[normal, normal @ middle + values[2]]

    local = (points - middle) @ axes.T
    for width_m in (4 * _MATCH_M, 2 * _MATCH_M, _MATCH_M, _MATCH_M):
        misses, normals = _misses(room, plane(), points, origins)
        normals, misses = normals @ axes.T, np.clip(misses, -1, 1)
        slopes = -2 * np.c_[local[:, :2] * normals[:, 2:] + local[:, 2:] * normals[:, :2], -normals[:, 2]]
        weighted = slopes.T * np.exp(-((misses / width_m) ** 2)) * _LEAST_RAYS / len(points) / width_m**2
        values -= np.linalg.solve(weighted @ slopes + prior, weighted @ misses + prior @ values)
    misses, normals = _misses(room, plane(), points, origins)
    matched = (np.abs(misses) < _MATCH_M) & (np.abs(normals @ axes[2]) > _FACING)
    if not matched.any() or not -_PROUD_M < values[2] < 3 * _PROUD_M:
        return plane(), matched & False
    # Two like rooms have their far walls alike, so the other things must match too.
    others = np.abs(local[:, 2] - np.median(local[matched, 2])) > 3 * _MATCH_M
    return plane(), matched & (np.mean(matched & others) > _OTHERS_SHARE or not others.any())
