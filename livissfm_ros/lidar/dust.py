"""Scans taken in dust, rain or fog, without the returns from the air.

Left in, those swell the measured noise, and every later scan sees through them.
"""

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import invert
from livissfm_ros.kernels import kernel
from livissfm_ros.lidar.range_image import RING, RangeImage, wrap
from livissfm_ros.sensors.frames import Scan

_LONE, _SPIKE = 1, 2
_GAP_M, _GAP_SHARE, _SMOOTH = 0.1, 0.05, 1.3
_DUSTY_SHARE = 0.012  # of spikes: real streets and trees give up to 0.005, and dust in 5 % of the rays 0.02


def without_dust(scan: Scan, grid: Array, mount: Array) -> Scan:
    dust = airborne(RangeImage.of(scan.points, invert(mount), grid))
    return scan.rows(~dust) if dust.any() else scan


def airborne(image: RangeImage) -> Array:
    """Which of its points are. In a clear scan none is, as its lone returns are thin things."""
    kinds = _kinds(image.cells, image.ranges, image.depth)
    return (kinds > 0) & (np.count_nonzero(kinds == _SPIKE) > _DUSTY_SHARE * len(kinds))


@kernel
def _kinds(cells: Array, ranges: Array, depth: Array) -> Array:
    """A lone return stands before most of its neighbours. A spike has none beside it, and one surface behind it."""
    kinds, columns = np.zeros(len(cells), np.uint8), depth.shape[1]
    for i in range(len(cells)):
        if cells[i] < 0:
            continue
        row, gap_m = cells[i] // columns, _GAP_M + _GAP_SHARE * ranges[i]
        alike, behind, least, most = 0, 0, np.inf, 0.0
        for k in range(8):
            other = depth[row + RING[k, 0], wrap(cells[i] - row * columns + RING[k, 1], columns)]
            alike += other > 0 and abs(other - ranges[i]) <= gap_m
            if other > ranges[i] + gap_m:
                behind, least, most = behind + 1, min(least, other), max(most, other)
        if behind >= 5 and not alike and most < _SMOOTH * least:
            kinds[i] = _SPIKE
        elif behind > 2 * alike:
            kinds[i] = _LONE
    return kinds
