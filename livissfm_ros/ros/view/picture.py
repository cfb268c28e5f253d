"""The points on show, in patches that are sent, moved and thinned one at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import invert, transform

# `rise` is the height above the sensor. `anchor_ns` is the scan whose pose a dot moves with.
DOT = np.dtype(
    [("xyz", "f4", 3), ("rise", "f4"), ("anchor_ns", "i8"), ("rgb", "u1", 3), ("colored", "?"), ("overhead", "?")],
    align=True,
)
_PATCH = 20_000  # dots from which on a patch is closed
_LEAST_PATCHES = 10
_SLOT_BITS = 24
_MIX = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0xD6E8FEB86659FD93], np.uint64).view(np.int64)
_HEADROOM_M, _VOXEL_M = 0.2, 0.25


@dataclass
class Patch:
    dots: Array
    thinning: int = 1  # one in so many dots is left


class Picture:
    """One coloured dot to a cell, and a grey one only where there is no other near. It keeps to a budget."""

    def __init__(self, cell_m: float, budget: int) -> None:
        self.cell_m = cell_m
        self.patches: dict[int, Patch] = {}  # oldest first; numbers are used again
        self.changed: dict[int, None] = {}  # an ordered set of numbers, with those of patches that are gone
        self.most_at_once = budget // _LEAST_PATCHES
        self._budget, self._count = budget, 0
        self._taken, self._marks = np.zeros(1 << _SLOT_BITS, bool), 0
        self._anchors: dict[int, Array] = {}  # the poses that placed the dots
        self._unsettled: dict[int, None] = {}
        self._random = np.random.default_rng(0)

    def dots(self, most: int | None = None) -> Array:
        stride = self._count // most + 1 if most else 1
        return np.concatenate([np.zeros(0, DOT), *(patch.dots[::stride] for patch in self.patches.values())], dtype=DOT)

    def add(self, dots: Array, anchors: dict[int, Array] | None = None) -> None:
        """Keep those dots that show something new. `anchors` has the pose for each `anchor_ns`."""
        slots = self._slots(dots, coarse=~dots["colored"])
        rows = np.flatnonzero(~self._taken[slots])
        rows = rows[np.unique(slots[rows], return_index=True)[1]]
        if not len(dots := dots.take(rows[: self.most_at_once])):  # in the slots' order, which is random
            return
        self._anchors |= anchors or {}
        self._mark(dots, True)
        last = next(reversed(self.patches), None)
        if last is not None and self._fits(last, dots):
            self._put(last, Patch(np.concatenate([self.patches[last].dots, dots], dtype=DOT)))
        else:
            self._put(min(set(range(len(self.patches) + 1)).difference(self.patches)), Patch(dots))
        while self._count > self._budget:
            self._thin()

    def unsettle(self) -> None:
        """Poses have changed. The newest patches, round the sensor, will follow first."""
        self._unsettled |= dict.fromkeys(reversed(self.patches))

    def settle(self, poses_at: Callable[[Array], Array], most: float = np.inf) -> None:
        """Move patches to where their scans now are, until about `most` dots have been looked at."""
        while self._unsettled and most > 0:
            del self._unsettled[number := next(iter(self._unsettled))]
            dots = self.patches[number].dots
            most -= len(dots)
            stamps_ns, owners = np.unique(dots["anchor_ns"], return_inverse=True)
            poses = poses_at(stamps_ns)
            changes = poses @ invert(np.array([self._anchors[stamp_ns] for stamp_ns in stamps_ns.tolist()]))
            moved = transform(changes[owners], dots["xyz"].astype(float))
            if np.abs(moved - dots["xyz"]).max() > self.cell_m:
                self._mark(dots, False)
                dots["xyz"], self.changed[number] = moved, None
                self._mark(dots, True)
                self._anchors.update(zip(stamps_ns.tolist(), poses))

    def _thin(self) -> None:
        """Halve the densest patch, sparing the newest. Small ones are joined, so that their number stays bounded."""
        older = list(self.patches)[: 3 * len(self.patches) // 4]
        number = min(older, key=lambda number: self.patches[number].thinning)
        dots, thinning = self.patches[number].dots, 2 * self.patches[number].thinning
        dots = dots.compress(self._random.random(len(dots)) < 0.5)
        for other in older:
            if self.patches[other].thinning == thinning and self._fits(other, dots):
                if number in self._unsettled:
                    self._unsettled[other] = None
                self._put(number, None)
                number, dots = other, np.concatenate([self.patches[other].dots, dots], dtype=DOT)
                break
        self._put(number, Patch(dots, thinning) if len(dots) else None)

    def _fits(self, number: int, dots: Array) -> bool:
        return len(self.patches[number].dots) + len(dots) <= min(_PATCH, self.most_at_once)

    def _put(self, number: int, patch: Patch | None) -> None:
        self._count -= len(self.patches[number].dots) if number in self.patches else 0
        self.changed[number] = None
        if patch:
            self.patches[number] = patch
            self._count += len(patch.dots)
        else:
            del self.patches[number]
            self._unsettled.pop(number, None)

    def _mark(self, dots: Array, taken: bool) -> None:
        self._marks += len(dots) if taken else -len(dots)
        if self._marks > len(self._taken) // 8:  # a full table would refuse everything
            self._taken[:], self._marks = False, len(dots)
        self._taken[self._slots(dots, np.ones(len(dots), bool))] = taken
        self._taken[self._slots(dots, ~dots["colored"])] = taken

    def _slots(self, dots: Array, coarse: Array) -> Array:
        """Cells are hashed into a table of fixed size. The few dots lost to collisions do not show."""
        cells = np.floor(dots["xyz"] * (np.float32(1 / self.cell_m) / (np.float32(1) + coarse))[:, None])
        keys = _keys(cells) + coarse + 2 * dots["overhead"]
        return ((keys ^ keys >> 29) * _MIX[0]) >> (64 - _SLOT_BITS) & (len(self._taken) - 1)


def make_dots(points: Array, level_from_map: Array, sensor_heights: Array | float, anchor_ns: Array | int = 0) -> Array:
    """From `cloud_file.POINT` rows. What is above the sensor with nothing right below it is `overhead`: a ceiling."""
    dots, levelled = np.zeros(len(points), DOT), points["xyz"] @ level_from_map[:3, :3].T.astype(np.float32)
    dots["xyz"], dots["rgb"], dots["colored"] = points["xyz"], points["rgb"], points["colored"]
    dots["rise"], dots["anchor_ns"] = levelled[:, 2] - sensor_heights, anchor_ns
    upper = np.flatnonzero(dots["rise"] > _HEADROOM_M - 3 * _VOXEL_M)
    voxels, owners = np.unique(_keys(np.floor(levelled[upper] / _VOXEL_M)), return_inverse=True)
    floating = ~np.isin(voxels - _MIX[2] - _MIX[2], voxels, assume_unique=True)
    dots["overhead"][upper] = floating[owners] & (dots["rise"][upper] > _HEADROOM_M)
    return dots


def spacing_m(points: Array, voxel_m: float = 0.5) -> float:
    """The distance between neighbours on the sparser of a cloud's surfaces."""
    counts = np.unique(_keys(np.floor(points / voxel_m)), return_counts=True)[1]
    return voxel_m / float(np.sqrt(np.percentile(np.repeat(counts, counts), 30))) if len(counts) else voxel_m


def _keys(cells: Array) -> Array:
    """Linear in the cells, so a neighbour's key is a sum away."""
    x, y, z = cells.astype(np.int64).T
    return x * _MIX[0] + y * _MIX[1] + z * _MIX[2]
