"""The floor's height under a levelled map. It may ramp, and a handheld sensor bobs above it."""

import numpy as np
from scipy.spatial import cKDTree

from livissfm_ros.errors import InputError
from livissfm_ros.geometry.arrays import Array
from livissfm_ros.products.level import surface_normals

_QUERIES = 150_000
_BIN_M, _BOB_M, _SLOPE = 0.1, 0.25, 0.03
_NEIGHBOURS = 15
STOREY_M, _OVER_M = 2.0, 3.0  # the least height of one; how near in plan the path must pass over itself


def storeys(path: Array) -> list[Array]:
    """The rows of a levelled path that lie on each storey, lowest first. A hill is one: it never passes over itself."""
    cells = np.unique(np.floor(path[:, :2] / _OVER_M) @ (1, 1j), return_inverse=True)[1]
    lowest = np.full(cells.max() + 1, np.inf)
    np.minimum.at(lowest, cells, path[:, 2])
    if (path[:, 2] - lowest[cells]).max() < STOREY_M:
        return [np.arange(len(path))]
    # Storeys are where the path goes far at one height, which it does not on stairs.
    steps, found = np.r_[0, np.linalg.norm(np.diff(path[:, :2], axis=0), axis=1)], []
    bins = ((path[:, 2] - path[:, 2].min()) / _BIN_M).astype(int)
    lengths = np.convolve(np.bincount(bins, steps), np.ones(3), "same")
    while lengths.max() > 0:
        height = path[:, 2].min() + (np.argmax(lengths) + 0.5) * _BIN_M
        found.append(np.flatnonzero(np.abs(path[:, 2] - height) < 2 * _BOB_M))
        lengths[np.abs(np.arange(len(lengths)) - np.argmax(lengths)) * _BIN_M < STOREY_M] = 0
    return sorted(found, key=lambda rows: path[rows, 2].mean())


class Floor:
    def __init__(self, points: Array, path: Array) -> None:
        """From a sample of the cloud and the sensor's positions, both levelled."""
        distances, nearest = cKDTree(path[:, :2]).query(points[:, :2])
        drops = path[nearest, 2] - points[:, 2]
        rows = np.flatnonzero(drops > 0.03)
        rows = rows[:: len(rows) // _QUERIES + 1]
        if len(rows):
            normals, flat = surface_normals(cKDTree(points), points[rows], 24)
            rows = rows[flat & (np.abs(normals[:, 2]) > 0.9)]
        if len(rows) < _NEIGHBOURS:
            raise InputError(
                "The LiDAR saw no floor, so no occupancy map can be made. Record with it tilted down a little."
            )
        # Tables are flat too: the floor is the lowest level that is common beside the path.
        beside = rows[distances[rows] <= np.percentile(distances[rows], 30)]
        counts = np.convolve(np.bincount((drops[beside] / _BIN_M).astype(int)), np.ones(3))[1:-1]
        lowest_m = (np.flatnonzero(counts >= 0.4 * counts.max())[-1] + 0.5) * _BIN_M
        self.sensor_height_m = float(np.median(drops[beside][np.abs(drops[beside] - lowest_m) < _BOB_M]))
        rows = rows[np.abs(drops[rows] - self.sensor_height_m) < _BOB_M + _SLOPE * distances[rows]]
        self._tree, self._heights = cKDTree(points[rows, :2]), points[rows, 2]

    def heights(self, places: Array) -> Array:
        """At each x y, the median of the nearest floor points."""
        return np.median(
            self._heights[self._tree.query(places, np.arange(min(_NEIGHBOURS, self._tree.n)) + 1)[1]], axis=1
        )
