"""Holds scans some seconds apart against each other, all along a path."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import angle_of, invert
from livissfm_ros.geometry.table import Table
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.lidar.range_image import choose_grid
from livissfm_ros.lidar.sightlines import Sight, contradiction
from livissfm_ros.sensors.frames import Scan

_APART_S, _APART_SHARE = 1.5, 0.4  # at most; the share is of the scene's distance
# Contradiction on right paths stays under 0.3 but for single pairs, and a slip of a few decimetres gives over 0.4.
_OBJECTION, _LONE_OBJECTION = 0.36, 0.6
_RUN = np.full(4, 1 / 4)  # where there are few things, single pairs scatter, so their mean is judged too
_SUSPECT, _NOTABLE_M = 0.25, 0.1
_HEARING = np.dtype([("start_ns", "i8"), ("end_ns", "i8"), ("contradiction", "f4"), ("motion", "f8", (4, 4))])

Read = Callable[[int], Scan]


class Witness:
    """Of one path, which may still grow. Its pairs overlap by half, so that a single jump shows in two."""

    def __init__(self, mounts: Array) -> None:
        self._mounts = mounts  # the first LiDAR is heard
        self._hearings, self._grid = Table(_HEARING), np.zeros(0)
        self._next = self._last = 0  # the sweep with which the next pair begins, and with which the last ended

    def hear(self, trajectory: Trajectory, sweeps: Array, read: Read, complete: bool) -> None:
        """Test what is new among these rows of a `Stretch`. Unless they are `complete`, the last pair waits."""
        pairs = []
        while self._next < len(sweeps) - 1:
            last = self._partner(trajectory, sweeps)
            if last == len(sweeps) - 1 and not complete:
                break
            pairs.append((self._next, last))
            middle = (self._next + last + 1) // 2
            # The end of the pair before is about as good, and has been looked at already.
            middle = self._last if abs(self._last - middle) <= 1 and self._next < self._last < last else middle
            self._next, self._last = last if last == len(sweeps) - 1 else middle, last
        if pairs:
            self._hearings.extend(self._heard(trajectory, sweeps, np.array(pairs), read))

    def adopt(self, other: Witness, sweeps: Array) -> None:
        """The hearings of a leg by which the path has grown to these rows."""
        heard_ns = self._hearings["end_ns"].max(initial=-1)
        self._hearings.extend(other._hearings.rows[other._hearings["end_ns"] > heard_ns])
        self._next, self._grid = len(sweeps) - 1, other._grid

    @staticmethod
    def review(witnesses: Sequence[Witness], trajectory: Trajectory, sweeps: Array, read: Read) -> Witness:
        """Of a piece's final path. Pairs are heard again if they have moved or were suspect, and across its breaks."""
        stamps_ns, witness = sweeps["stamp_ns"], Witness(witnesses[0]._mounts)
        rows = np.concatenate([each._hearings.rows for each in witnesses])
        rows = rows[np.isin(rows["start_ns"], stamps_ns) & np.isin(rows["end_ns"], stamps_ns)]
        breaks = np.flatnonzero(rows["start_ns"][1:] > rows["end_ns"][:-1])
        across = np.zeros(len(breaks), _HEARING)
        across["start_ns"], across["end_ns"] = rows["end_ns"][breaks], rows["start_ns"][breaks + 1]
        across["contradiction"] = np.inf
        rows = np.insert(rows, breaks + 1, across)
        pairs = np.column_stack([stamps_ns.searchsorted(rows[end]) for end in ("start_ns", "end_ns")])
        changes = invert(rows["motion"]) @ _motions(trajectory, rows)
        moved_m = np.linalg.norm(changes[:, :3, 3], axis=1) + angle_of(changes) * sweeps["range_m"][pairs[:, 0]]
        if (again := (moved_m > _NOTABLE_M) | (rows["contradiction"] > _SUSPECT)).any():
            rows[again] = witness._heard(trajectory, sweeps, pairs[again], read)
        witness._hearings.extend(rows)
        return witness

    def objections(self) -> list[tuple[int, int]]:
        """The spans of stamps in which the path is contradicted."""
        shares = self._hearings["contradiction"]
        high = np.r_[False, shares > _OBJECTION, False]
        objected = (high[1:-1] & (high[:-2] | high[2:])) | (shares > _LONE_OBJECTION)
        if len(shares) >= len(_RUN):
            objected |= np.convolve(np.convolve(shares, _RUN, "valid") > _OBJECTION, _RUN) > 0
        return joined_spans(self._hearings.rows[objected][["start_ns", "end_ns"]].tolist(), 0)

    def contradiction(self) -> float:
        """Above the level of right paths, summed over time, by which two attempts at one recording compare."""
        rows = self._hearings.rows
        excess = np.maximum(rows["contradiction"] - _OBJECTION, 0)
        return float(excess @ np.minimum((rows["end_ns"] - rows["start_ns"]) * 1e-9, _APART_S))

    def _heard(self, trajectory: Trajectory, sweeps: Array, pairs: Array, read: Read) -> Array:
        rows = np.zeros(len(pairs), _HEARING)
        rows["start_ns"], rows["end_ns"] = sweeps["stamp_ns"][pairs.T]
        rows["motion"] = _motions(trajectory, rows)
        if not len(self._grid):
            scans = (read(int(stamp_ns)) for stamp_ns in sweeps["stamp_ns"][pairs[0]])
            self._grid = choose_grid([scan.seen_by(0, self._mounts).points for scan in scans])

        @lru_cache(4)
        def sight(number: int) -> Sight:
            stamp_ns, near_m, range_m, noise_m = sweeps[["stamp_ns", "near_m", "range_m", "noise_m"]][number].tolist()
            return Sight.of(read(stamp_ns), trajectory, self._grid, near_m, range_m, noise_m, self._mounts[0])

        sizes_m = sweeps[["noise_m", "range_m"]]
        rows["contradiction"] = [contradiction(sight(a), sight(b), *sizes_m[b].tolist()) for a, b in pairs.tolist()]
        return rows

    def _partner(self, trajectory: Trajectory, sweeps: Array) -> int:
        first = sweeps[self._next]
        times = sweeps["time"][self._next : sweeps["time"].searchsorted(first["time"] + _APART_S, "right")]
        positions = trajectory.at(times)[:, :3, 3]
        near = np.linalg.norm(positions - positions[0], axis=1) < _APART_SHARE * first["range_m"]
        return min(self._next + int(np.argmin(np.r_[near, False])), len(sweeps) - 1)


def _motions(trajectory: Trajectory, hearings: Array) -> Array:
    return invert(trajectory.at_stamps(hearings["start_ns"])) @ trajectory.at_stamps(hearings["end_ns"])


def joined_spans(spans: list[tuple[int, int]], gap_ns: int) -> list[tuple[int, int]]:
    joined: list[tuple[int, int]] = []
    for start_ns, end_ns in sorted(spans):
        if joined and start_ns <= joined[-1][1] + gap_ns:
            start_ns, end_ns = joined[-1][0], max(end_ns, joined.pop()[1])
        joined.append((start_ns, end_ns))
    return joined
