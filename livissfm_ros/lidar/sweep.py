"""Scans made ready for registration: thinned, weighted, and cut to a length that the trajectory can follow."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.kernels import kernel
from livissfm_ros.lidar.clusters import stable_order
from livissfm_ros.lidar.octree import NO_KEY, cell_key, find_slot, grid_cell
from livissfm_ros.sensors.frames import Scan

_SWEEP_S = 0.1
# The newest knot's weight triples within the last 25 ms. Taken as even there, it lets the path swing ever wider.
_SLICE_S = _SWEEP_S / 16
_POINTS = 6000
FARTHEST_M = 150.0
_LEAST_POINTS = 50
# Some sensors report no intensity at all for asphalt, which must still hold the height.
_LEAST_WEIGHT = 0.2
_CABIN_M, _ONE_SIDED = 3.2, 0.7  # the diagonal of a large lift; the length of the mean direction
_WIDEST_COLUMN_RAD = 0.07  # a wider gap is an empty part of the view
_SPREAD_BITS = (np.arange(1024)[:, None] >> np.arange(10) & 1) @ 8 ** np.arange(10)


@dataclass(frozen=True)
class Sweep:
    """About 0.1 s of a scan. Its points are in spatial order."""

    stamp_ns: int  # the scan's
    part: int
    points: Array
    weights: Array
    offsets_s: Array | None
    range_m: float  # the median distance of the scene
    near_m: float  # nearer points were left out
    span_s: tuple[float, float] = (0.0, 0.0)  # of the offsets; a sample keeps the whole sweep's
    column_rad: float = 0.0  # the usual gap in azimuth between the scan's points

    @cached_property
    def slices(self) -> tuple[Array, Array]:
        """Each point's slice, a moment short enough to move as one, and the slices' offsets from the stamp."""
        first, last = self.span_s
        if self.offsets_s is None or last == first:
            return np.zeros(len(self.points), np.int32), np.array([first])
        count = max(1, round((last - first) / _SLICE_S))
        length = (last - first) / count
        numbers = np.minimum((self.offsets_s - first) / length, count - 1).astype(np.int32)
        return numbers, first + length * (np.arange(count) + 0.5)

    @property
    def enclosed(self) -> bool:
        """Whether walls stand close on all sides, as in the cabin of a lift."""
        if self.range_m > _CABIN_M:
            return False
        ranges = np.linalg.norm(self.points, axis=1)
        one_sided = np.linalg.norm((self.points / ranges[:, None]).mean(0)) > _ONE_SIDED
        return bool(np.percentile(ranges, 99) < _CABIN_M and not one_sided)

    def slice_times(self, trajectory: Trajectory) -> Array:
        return trajectory.seconds(self.stamp_ns) + self.slices[1]

    def placed(self, trajectory: Trajectory) -> Array:
        return trajectory.place(self.stamp_ns, self.points, self.offsets_s)

    def sample(self, count: int) -> Sweep:
        """At most this many points, evenly spread."""
        if count >= len(self.points):
            return self
        rows = np.arange(count) * len(self.points) // count
        offsets_s = None if self.offsets_s is None else self.offsets_s[rows]
        return replace(self, points=np.take(self.points, rows, axis=0), weights=self.weights[rows], offsets_s=offsets_s)


def intensity_scale(scan: Scan) -> float:
    """The factor that takes this sensor's intensity to about 0..255."""
    bright = 0.0 if scan.intensity is None else float(np.percentile(scan.intensity, 98))
    return 150 / bright if bright > 0 else 1.0


def make_sweeps(scan: Scan, intensity_factor: float, min_range_m: float, max_range_m: float) -> list[Sweep]:
    """There are none if the scan has too few points in range. A range limit of 0 is taken from the scan."""
    points = np.ascontiguousarray(scan.points, np.float32)
    ranges = np.sqrt(np.einsum("ij,ij->i", points, points))
    order = np.flatnonzero((ranges > (min_range_m or 0.1)) & (ranges < (max_range_m or FARTHEST_M)))
    if len(order) < _LEAST_POINTS:
        return []
    order = order[np.random.default_rng(len(order)).permutation(len(order))]
    # Counting space, not points, keeps an operator who blocks much of the view from setting the scale.
    range_m = float(np.median(ranges[thin(points, order[:4000], 0.25)]))
    column_rad = _column_rad(points[order[:_POINTS]])
    near_m = min_range_m or min(3.0, 0.22 * range_m)
    order = order[ranges[order] > near_m]
    parts = [order]
    if (offsets_s := scan.offsets_s) is not None and len(order):
        times = offsets_s[order]
        count = max(1, round(float(np.ptp(times)) / _SWEEP_S))
        part = np.minimum((times - times.min()) / (np.ptp(times) + 1e-9) * count, count - 1).astype(int)
        parts = [order[part == number] for number in range(count)]
    sweeps: list[Sweep] = []
    for part in parts:
        kept = spatial_order(points, thin(points, part, range_m / 50)[:_POINTS])
        if len(kept) >= _LEAST_POINTS:
            weights = np.ones(len(kept), np.float32)
            if scan.intensity is not None and scan.intensity.any():
                brightness = np.float32(intensity_factor) * scan.intensity[kept].astype(np.float32)
                weights = np.maximum(1 - np.exp(-(brightness**2) / 100), np.float32(_LEAST_WEIGHT))
            kept_s = None if offsets_s is None else offsets_s[kept].astype(np.float32)
            span_s = (0.0, 0.0) if kept_s is None else (float(kept_s.min()), float(kept_s.max()))
            sweeps.append(
                Sweep(scan.stamp_ns, len(sweeps), points[kept], weights, kept_s, range_m, near_m, span_s, column_rad)
            )
    return sweeps


def _column_rad(points: Array) -> float:
    gaps = np.diff(np.sort(np.arctan2(points[:, 1], points[:, 0])))
    gaps = gaps[gaps < _WIDEST_COLUMN_RAD]
    return float(gaps @ gaps / (gaps.sum() + 1e-9))


def thin(points: Array, order: Array, cell_m: float) -> Array:
    """The entries of `order` whose point is the first in its cell."""
    keys = np.full(1 << (2 * len(order)).bit_length(), NO_KEY, np.int64)
    return order[_first_in_cell(np.ascontiguousarray(points, np.float32), order, cell_m, keys)]


@kernel
def _first_in_cell(points: Array, order: Array, cell_m: float, keys: Array) -> Array:
    first = np.zeros(len(order), np.bool_)
    for i in range(len(order)):
        point = points[order[i]]
        key = cell_key(grid_cell(np.float64(point[0]), np.float64(point[1]), np.float64(point[2]), cell_m), 0)
        slot = find_slot(keys, key)
        first[i], keys[slot] = keys[slot] == NO_KEY, key
    return first


def spatial_order(points: Array, rows: Array) -> Array:
    """The rows along a Z-order curve. Neighbours then share voxels, which more than halves the time of a look-up."""
    cells = (np.take(points, rows, axis=0) * np.float32(2) + np.float32(512)).astype(np.int64)
    codes = _SPREAD_BITS[np.clip(cells, 0, 1023)] @ np.array([4, 2, 1])
    return rows[stable_order(codes)]
