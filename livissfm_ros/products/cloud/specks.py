"""Returns from nothing solid: dust, rain and fog, and the mixed returns that trail from edges.

Within its scan, such a return has no neighbours at its range. Nor has one from a wire, so a scan only suspects it.
It is dropped if all scans together show no surface, line or cluster there.
"""

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.kernels import kernel
from livissfm_ros.lidar.range_image import RING, RangeImage, wrap
from livissfm_ros.products.cloud.cells import label_cells, sum_by_label

SOLID, MIXED, DUST, AIRBORNE = range(4)  # the last is dust that its scan is sure of
_FARTHEST_M = 15.0  # such returns are weak, and farther out every thin thing looks lone
_REGION_M, _SPOTS = 0.36, 6  # a cube, and the spots along its side
_SUSPECT_SHARE = 0.5
_CROWD, _CROWD_SIGMAS = 4, 4.0
_LINE_RETURNS, _LINE_NOISES = 5, 2.0


@kernel
def _suspicions(cells: Array, ranges: Array, depth: Array, step: float, noise_m: float) -> Array:
    kinds, columns = np.zeros(len(cells), np.uint8), depth.shape[1]
    for i in range(len(cells)):
        if cells[i] < 0 or ranges[i] > _FARTHEST_M:
            continue
        row, alike, nearer, farther = cells[i] // columns, 0, 0, 0
        column, slack_m = cells[i] - row * columns, 3 * noise_m + step * ranges[i]
        for k in range(8):
            other = depth[row + RING[k, 0], wrap(column + RING[k, 1], columns)]
            alike += abs(other - ranges[i]) <= slack_m
            nearer += 0 < other < ranges[i] - slack_m
            farther += other > ranges[i] + slack_m
        if alike < 2 and farther:
            kinds[i] = MIXED if nearer > 2 else DUST
    return kinds


def suspicions(image: RangeImage, grid: Array, noise_m: float) -> Array:
    """What each point of a scan may be."""
    step = max(float(grid[3]), 2 * np.pi / grid[1])
    return _suspicions(image.cells, image.ranges, image.depth, step, noise_m)


def specks(points: Array, kinds: Array, noise_m: float) -> Array:
    """What each return is, of those in a tile that lie on no surface, given what their scans suspected."""
    if not kinds.any():
        return kinds
    (regions, count), (spots, _) = label_cells(points, _REGION_M), label_cells(points, _REGION_M / _SPOTS)
    returns, suspects = np.bincount(regions), np.bincount(regions, kinds > 0)
    ambient = (suspects / _SPOTS**3)[regions]
    crowded = np.bincount(spots)[spots] >= _CROWD + ambient + _CROWD_SIGMAS * np.sqrt(ambient)
    local = points % np.float32(_REGION_M)
    means = (
        sum_by_label(np.c_[local, (local[:, :, None] * local[:, None]).reshape(-1, 9)], regions, count)
        / returns[:, None]
    )
    loose = suspects > _SUSPECT_SHARE * returns
    tested = np.flatnonzero(loose & (returns >= _LINE_RETURNS))
    spreads = np.linalg.eigvalsh(
        means[tested, 3:].reshape(-1, 3, 3) - means[tested, :3, None] * means[tested, None, :3]
    )
    loose[tested] = spreads[:, 1] > (_LINE_NOISES * noise_m) ** 2
    kind = np.where(2 * np.bincount(regions, kinds == MIXED) > suspects, MIXED, DUST)
    return np.where(kinds == AIRBORNE, DUST, np.where(loose[regions] & ~crowded, kind[regions], SOLID))
