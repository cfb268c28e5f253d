"""Which way is up. With no gravity sensor, the floor has to tell."""

import numpy as np
from scipy.spatial import cKDTree

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import levelling
from livissfm_ros.mapping.map_result import MapResult, Piece
from livissfm_ros.sensors.rig import Rig

_SAMPLE, _QUERIES = 50_000, 4000
_PARALLEL = np.cos(np.radians(8))


def surface_normals(tree: cKDTree, points: Array, neighbours: int) -> tuple[Array, Array]:
    """The normal of the tree's points round each of `points`, and whether they lie flat."""
    near = tree.data[tree.query(points, np.arange(min(neighbours, tree.n)) + 1)[1]]
    near -= near.mean(1, keepdims=True)
    spreads, axes = np.linalg.eigh(near.transpose(0, 2, 1) @ near)
    return axes[..., 0], spreads[:, 0] < 0.08 * spreads[:, 1]


def level_from_map(points: Array, piece: Piece, rig: Rig, lidar_up: Array | None = None) -> Array:
    """The least turn about the map's origin that makes the floor level, from a sample of the cloud.

    Of the directions that many surfaces face, up is the one that the path runs across, the rig turns about and the
    sensors stand along.
    `lidar_up` points about upwards in the LiDAR's frame, if that is known.
    """
    poses = piece.trajectory.at_stamps(piece.scans["stamp_ns"])
    guesses = [poses[:, :3, :3].mean(0) @ (np.array([0, 0, 1.0]) if lidar_up is None else lidar_up)]
    if len(piece.images) and lidar_up is None:
        guesses.append(-piece.map_from_cameras(rig)[:, :3, 1].mean(0))
    up = guesses[0] / max(np.linalg.norm(guesses[0]), 1e-9)
    normals = np.zeros((0, 3))
    if len(points) >= 100:
        normals, flat = surface_normals(
            cKDTree(points, balanced_tree=False), points[:: len(points) // _QUERIES + 1], 16
        )
        normals = normals[flat]
    if len(normals) >= 20:
        candidates = normals[:: len(normals) // 300 + 1]
        steps = np.diff(poses[:: len(poses) // 30 + 1, :3, 3], axis=0)
        climb = np.abs(candidates @ steps.T).sum(1) / (np.linalg.norm(steps, axis=1).sum() + 1.0)
        standing = np.mean((candidates @ np.transpose(guesses)) ** 2, axis=1)
        support = (np.abs(candidates @ normals.T) > _PARALLEL).mean(1)
        swaying = 1.02 - np.linalg.norm(candidates @ poses[:, :3, :3].mean(0), axis=1)
        up = candidates[np.argmax(np.sqrt(support) * (0.15 + standing) / (1 + (climb / 0.3) ** 2) / swaying)]
        for _ in range(3):
            along = normals @ up
            up = np.sign(along) * (np.abs(along) > _PARALLEL) @ normals
            up /= np.linalg.norm(up)
        up = up * _sign(np.array(guesses) @ up, (points - poses[:, :3, 3].mean(0)) @ up)
    return levelling(up)


def levelled(points: Array, result: MapResult) -> Array:
    """`level_from_map` by the up that the run found, or by the cloud for results that have none."""
    if result.up:
        return levelling(np.array(result.up))
    return level_from_map(points[:: len(points) // _SAMPLE + 1].astype(float), result.pieces[0], result.rig)


def _sign(votes: Array, heights: Array) -> float:
    """Where one sensor is upside down, or all lie on their side, up is where the scene reaches farther."""
    if abs(votes.sum()) > 0.4:
        return float(np.sign(votes.sum()))
    return 1.0 if np.percentile(heights, (1, 99)).sum() >= 0 else -1.0
