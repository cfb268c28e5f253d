"""The operator or the vehicle: what stays at one place in the LiDAR's frame while the world goes by."""

import numpy as np
from scipy import ndimage

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.kernels import kernel
from livissfm_ros.lidar.range_image import locate
from livissfm_ros.products.cloud.specks import SOLID, suspicions
from livissfm_ros.products.cloud.sweeps import Sweep, Sweeps

_REACH_M, _CELL_M = 3.2, 0.1
_CELLS = round(2 * _REACH_M / _CELL_M)
_SAMPLES = 12
_DUST_NOISE_M, _DUSTY_SHARE = 0.02, 0.3
_MIN_PATH_M = 2.0
_WITNESS_DISTANCES_M = (-7.0, -2.0, 2.0, 7.0)
_AROUND = np.ones((3, 3, 3), bool)


def find_carrier(sweeps: Sweeps, grid: Array, min_range_m: float) -> Array:
    """Which cells round the LiDAR the carrier fills.

    A flat road and a tunnel's wall keep their place too, but scans from farther along the path find them still there,
    whereas they see through where the carrier was.
    """
    carrier = np.zeros((_CELLS,) * 3, bool)
    samples = sweeps.spread(_SAMPLES)
    if len(samples) < 4 or np.linalg.norm(np.ptp(sweeps.positions, axis=0)) < _MIN_PATH_M:
        return carrier
    cells = [_cells(sweeps.scan(index).points) for index in samples]
    filled = np.array([_count(_undusted(sweeps[index], own, grid)) > 0 for index, own in zip(samples, cells)])
    lasting = (sum(_grow(each).astype(np.uint8) for each in filled) >= 0.7 * len(samples)) & filled.any(0)
    if not lasting.any():
        return carrier

    seen = np.zeros((2, _CELLS**3))
    for index, own_cells in list(zip(samples, cells, strict=True))[1::2]:
        rows = np.flatnonzero((own_cells >= 0) & lasting.ravel()[own_cells])
        points = sweeps[index].placed[rows]
        witnesses = np.searchsorted(sweeps.travelled_m, sweeps.travelled_m[index] + _WITNESS_DISTANCES_M)
        for witness in witnesses[(witnesses > 0) & (witnesses < len(sweeps))]:
            if np.linalg.norm(sweeps.positions[witness] - sweeps.positions[index]) > 1.0:
                sweep = sweeps[witness]
                bounds = sweep.image(grid).bounds()
                _testify(points, own_cells[rows], bounds, sweep.lidar_from_map, grid, seen)
    through, there = (ndimage.uniform_filter(each.reshape(carrier.shape), 3) * 27 for each in seen)
    offsets = (np.indices(carrier.shape) + 0.5) * _CELL_M - _REACH_M
    carrier = lasting & ((through > there + 0.5) | (np.linalg.norm(offsets, axis=0) < min_range_m))
    # Parts that no witness saw go with the parts they touch.
    if carrier.any():
        carrier = ndimage.binary_dilation(carrier, _AROUND, 10, lasting & (there < 0.5))
    return _grow(carrier) & (carrier | ~lasting | (there < 0.5 + 4 * through))


def on_carrier(carrier: Array, points: Array) -> Array:
    cells = _cells(points)
    return (cells >= 0) & carrier.ravel()[cells]


def _grow(cells: Array) -> Array:
    return ndimage.maximum_filter(cells, 3)


def _count(cells: Array) -> Array:
    return np.bincount(cells, minlength=_CELLS**3).reshape((_CELLS,) * 3)


def _undusted(sweep: Sweep, cells: Array, grid: Array) -> Array:
    """The cells of its near points. Dust is thickest round the sensor too, but a few lone returns are an outline."""
    lone = suspicions(sweep.image(grid), grid, _DUST_NOISE_M)[cells >= 0] != SOLID
    return cells[cells >= 0][~lone | (lone.sum() < _DUSTY_SHARE * len(lone))]


@kernel
def _cells(points: Array) -> Array:
    cells = np.zeros(len(points), np.int64)
    for i in range(len(points)):
        for axis in range(3):
            place = (points[i, axis] + _REACH_M) / _CELL_M
            cells[i] = cells[i] * _CELLS + int(place) if 0 <= place < _CELLS and cells[i] >= 0 else -1
    return cells


def _testify(points: Array, cells: Array, bounds: Array, pose: Array, grid: Array, seen: Array) -> None:
    """Count, per cell, the points that the witness sees through and those that it finds still there."""
    directions, ranges = locate(points, pose, grid)
    least, most = bounds.reshape(-1, 2)[directions].T
    reached, through = (directions >= 0) & (most > ranges - 0.15), least > ranges + 0.15
    there = (0.7 * ranges < np.abs(least)) & (np.abs(least) < ranges + 0.15)
    np.add.at(seen[0], cells[reached & through], 1)
    np.add.at(seen[1], cells[reached & there], 1)
