"""A scan as the LiDAR saw it: the nearest return in each cell of a grid of directions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.kernels import kernel

_FINEST, _COARSEST = np.radians(0.35), np.radians(4.0)
# The share of filled cells whose neighbour is filled too, and the gap between rows and columns that shows rings.
_FILLED, _UNEVEN = 0.75, 0.15
# The eight cells round a cell, in turn.
RING = np.array([(-1, -1), (-1, 0), (-1, 1), (0, 1), (1, 1), (1, 0), (1, -1), (0, -1)])


def choose_grid(samples: list[Array]) -> Array:
    """The finest grid that these scans fill: rows, columns, the lowest sine of elevation, and a row's height.

    Width and height grow apart, because a spinning LiDAR's rings may be ten times as far apart as its columns.
    """
    samples = [sample.astype(float) for sample in samples]
    points = np.concatenate(samples)
    sines = points[:, 2] / np.maximum(np.linalg.norm(points, axis=1), 1e-9)
    low, high = (float(sines.min()), float(sines.max())) if len(points) else (0.0, 0.0)
    steps = np.array([_FINEST, _FINEST])
    while True:
        grid = np.array([int((high - low) / steps[0]) + 5, int(2 * np.pi / steps[1]), low - 2 * steps[0], steps[0]])
        hit = np.array([RangeImage.of(sample, np.eye(4), grid).nearest >= 0 for sample in samples])
        filled = np.array([(hit & np.roll(hit, 1, axis)).sum() for axis in (1, 2)]) / max(hit.sum(), 1)
        # A row that falls between two rings would cut every thing in two.
        counts = hit.sum((0, 2))
        if 20 * np.sum(counts[1:-1] < 0.1 * np.minimum(counts[:-2], counts[2:])) > np.count_nonzero(counts):
            filled[0] = 0.0
        growing = np.argmin(filled) if np.ptp(filled) > _UNEVEN else np.argmin(steps)
        if filled.min() >= _FILLED or steps.min() >= _COARSEST:
            return grid
        steps[growing if steps[growing] < _COARSEST else 1 - growing] *= 1.15


@dataclass(frozen=True)
class RangeImage:
    cells: Array  # per point: its flat cell, or -1
    ranges: Array  # per point
    nearest: Array  # per cell: its nearest point, or -1
    depth: Array  # per cell: that point's range, or 0

    @staticmethod
    def of(points: Array, lidar_from_map: Array, grid: Array) -> RangeImage:
        shape = int(grid[0]), int(grid[1])
        image = RangeImage(
            np.empty(len(points), np.int32),
            np.empty(len(points), np.float32),
            np.full(shape, -1, np.int32),
            np.zeros(shape, np.float32),
        )
        _fill(points, lidar_from_map, grid, image.cells, image.ranges, image.nearest, image.depth)
        return image

    def bounds(self) -> Array:
        """Per cell, the least and the greatest range among it and its neighbours.

        The least is negative unless rays surround the cell. Only then can no surface, however steeply it is seen, lie
        nearer in that direction.
        """
        bounds = np.zeros((*self.depth.shape, 2), np.float32)
        _bound(self.depth, bounds)
        return bounds


@kernel
def locate(pose: Array, grid: Array, px: float, py: float, pz: float) -> tuple[int, int, float]:
    """A point's row (-1 outside the grid), column and range."""
    x = pose[0, 0] * px + pose[0, 1] * py + pose[0, 2] * pz + pose[0, 3]
    y = pose[1, 0] * px + pose[1, 1] * py + pose[1, 2] * pz + pose[1, 3]
    z = pose[2, 0] * px + pose[2, 1] * py + pose[2, 2] * pz + pose[2, 3]
    distance = np.sqrt(x * x + y * y + z * z)
    row = (z / distance - grid[2]) / grid[3]
    if not 1 <= row < grid[0] - 1:
        return -1, 0, distance
    # Cells need only be of nearly equal width, so a cubic stands in for the arctangent.
    ratio = (abs(y) - abs(x)) / (abs(x) + abs(y) + 1e-12)
    turns = 0.125 + ratio * (0.15625 - 0.03125 * ratio * ratio)
    turns = turns if x >= 0 else 0.5 - turns
    turns = turns if y >= 0 else 1.0 - turns
    return int(row), min(int(turns * grid[1]), int(grid[1]) - 1), distance


@kernel
def wrap(column: int, columns: int) -> int:
    return column + columns if column < 0 else column - columns if column >= columns else column


@kernel
def _fill(points: Array, pose: Array, grid: Array, cells: Array, ranges: Array, nearest: Array, depth: Array) -> None:
    for i in range(len(points)):
        row, column, distance = locate(pose, grid, points[i, 0], points[i, 1], points[i, 2])
        cells[i], ranges[i] = -1 if row < 0 else row * depth.shape[1] + column, distance
        if row >= 0 and (nearest[row, column] < 0 or distance < depth[row, column]):
            nearest[row, column], depth[row, column] = i, distance


@kernel
def _bound(depth: Array, bounds: Array) -> None:
    rows, columns = depth.shape
    for row in range(1, rows - 1):
        for column in range(columns):
            most = depth[row, column]
            least, sides = most if most > 0 else np.inf, 0
            for k in range(8):
                other = depth[row + RING[k, 0], wrap(column + RING[k, 1], columns)]
                if other > 0:
                    least, most, sides = min(least, other), max(most, other), sides | 1 << k // 2
            if most > 0:
                bounds[row, column, 0], bounds[row, column, 1] = least if sides == 15 else -least, most
