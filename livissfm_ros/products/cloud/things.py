"""Following a thing through a range image, from some of its cells to all of its points."""

import cv2
import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.kernels import kernel
from livissfm_ros.lidar.range_image import RING, RangeImage, wrap

# How far a thing is followed through doubtful cells, such as those seen only against the sky.
_SPREAD_M = 1.2
_NEARBY_CELLS, _IN_FRONT_M, _BEHIND_M = 9, 1.0, 3.0


def points_of_things(image: RangeImage, doubtful: Array, seeds: Array, step: float) -> tuple[Array, Array]:
    """Which points belong to the things at the flat cells `seeds`, and the rows of other points close to them."""
    depth = _spread(image.depth, doubtful, seeds, step)
    window = np.ones((_NEARBY_CELLS, _NEARBY_CELLS), np.uint8)
    near, far = cv2.erode(np.where(depth > 0, depth, np.float32(1e9)), window), cv2.dilate(depth, window)
    rows = np.flatnonzero((image.cells >= 0) & (far.take(image.cells) > 0))
    cells, ranges = image.cells[rows], image.ranges[rows]
    own = np.abs(ranges - depth.take(cells)) < np.minimum(0.15 + 2 * step * ranges, ranges)
    belongs = np.zeros(len(image.cells), bool)
    belongs[rows[own]] = True
    return belongs, rows[~own & (ranges > near.take(cells) - _IN_FRONT_M) & (ranges < far.take(cells) + _BEHIND_M)]


@kernel
def _alike(depth: float, other: float, step: float) -> bool:
    """Whether returns in neighbouring cells, `step` radians apart, can be of one thing."""
    return other > 0 and abs(depth - other) < 0.15 + 2 * step * depth


@kernel
def count_alike(depth: Array, cells: Array, step: float) -> Array:
    """For each flat cell, how many of its eight neighbours lie at its own depth."""
    counts, columns = np.zeros(len(cells), np.int64), depth.shape[1]
    for i in range(len(cells)):
        row = cells[i] // columns
        column = cells[i] - row * columns
        for k in range(8):
            counts[i] += _alike(depth[row, column], depth[row + RING[k, 0], wrap(column + RING[k, 1], columns)], step)
    return counts


@kernel
def _spread(depth: Array, doubtful: Array, seeds: Array, step: float) -> Array:
    """The depth of the things' cells, 0 elsewhere.

    It also takes one step onto lasting surfaces, because no ray can show that feet and wheels have left the ground.
    """
    columns = depth.shape[1]
    taken, budget = np.zeros(depth.shape, np.float32), np.zeros(depth.size, np.float32)
    queue, start, end = np.empty(depth.size, np.int64), 0, 0
    for cell in seeds:
        taken[cell // columns, cell % columns] = depth[cell // columns, cell % columns]
        queue[end], budget[cell], end = cell, _SPREAD_M, end + 1
    while start < end:
        cell, start = queue[start], start + 1
        here = depth[cell // columns, cell % columns]
        for k in range(8):
            row, column = cell // columns + RING[k, 0], wrap(cell % columns + RING[k, 1], columns)
            if taken[row, column] == 0 and _alike(here, depth[row, column], step):
                taken[row, column] = depth[row, column]
                left = budget[cell] - max(step * here, abs(depth[row, column] - here))
                if doubtful[row, column] and left > 0:
                    queue[end], budget[row * columns + column], end = row * columns + column, left, end + 1
    return taken
