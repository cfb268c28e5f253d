"""Two scans of one place, matched point to plane.

Each pair keeps a free pose of its own, so what it says of the LiDARs does not depend on the path, which a wrong
mounting or a skewed scan has bent.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.lidar.sweep import thin

_NEIGHBOURS = 12
_CELLS_PER_RANGE, _MOST_POINTS = 35, 9000
_FLAT, _WIDE = 0.06, 0.08  # shares of the next larger variance: across a plane, and along its narrow side


@dataclass(frozen=True)
class Patches:
    """The flat places of a scan."""

    rows: Array  # of the point in the middle of each
    centres: Array
    normals: Array

    @staticmethod
    def of(points: Array, rows: Array, places: Array | None = None) -> Patches:
        """Among these rows of the points: round each of them, or only round those nearest to `places`."""
        if len(rows) < _NEIGHBOURS:
            return Patches(rows[:0], np.zeros((0, 3)), np.zeros((0, 3)))
        tree = cKDTree(points[rows], balanced_tree=False)
        rows = rows if places is None else rows[np.unique(tree.query(places)[1])]
        near = tree.data[tree.query(points[rows], _NEIGHBOURS)[1]]
        centres = near.mean(1)
        near -= centres[:, None]
        variances, axes = np.linalg.eigh(near.transpose(0, 2, 1) @ near)
        flat = (variances[:, 0] < _FLAT * variances[:, 1]) & (variances[:, 1] > _WIDE * variances[:, 2])
        return Patches(rows[flat], centres[flat], axes[flat, :, 0])


def spread_rows(points: Array, near_m: float, range_m: float) -> Array:
    """Points beyond the rig's own parts, evenly through space."""
    rows = np.flatnonzero(np.linalg.norm(points, axis=1) > near_m)
    rows = rows[np.random.default_rng(len(rows)).permutation(len(rows))]
    return thin(points, rows[: 4 * _MOST_POINTS], range_m / _CELLS_PER_RANGE)[:_MOST_POINTS]


def match(tree: cKDTree, normals: Array, places: Array, facing: Array, reach_m: float) -> tuple[Array, Array]:
    """Rows of `places`, and for each the nearest patch of the tree, where both lie about parallel."""
    distances, nearest = tree.query(places, distance_upper_bound=reach_m)
    rows = np.flatnonzero(np.isfinite(distances))
    rows = rows[np.abs(np.einsum("ij,ij->i", facing[rows], normals[nearest[rows]])) > 0.85]
    return rows, nearest[rows]


def pose_jacobian(levers: Array, normals: Array) -> Array:
    """Of points' distances along `normals`, by a step of a pose that lies `levers` behind them."""
    return np.hstack([np.cross(levers, normals), normals])


def closeness(distances: Array, width_m: float) -> Array:
    """One less the Welsch loss, which is also its weight."""
    return np.exp(-((distances / width_m) ** 2))
