"""Holds scans some seconds apart against each other, all along a path."""

from collections.abc import Callable

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.table import Table
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.lidar.range_image import choose_grid
from livissfm_ros.lidar.sightlines import Sight, contradiction
from livissfm_ros.sensors.frames import Scan

_APART_S, _APART_SHARE = 1.5, 0.4  # at most; the share is of the scene's distance
# Contradiction on right paths stays under 0.3 but for single pairs, and a slip of a few decimetres gives over 0.4.
_OBJECTION, _LONE_OBJECTION = 0.36, 0.6
_HEARING = np.dtype([("start_ns", "i8"), ("end_ns", "i8"), ("contradiction", "f4")])


class Witness:
    """Of one path, which may still grow. Its pairs overlap by half, so that a single jump shows in two."""

    def __init__(self, mounts: Array) -> None:
        self._mounts = mounts  # the first LiDAR is heard
        self._hearings, self._next, self._grid = Table(_HEARING), 0, np.zeros(0)

    def hear(self, trajectory: Trajectory, sweeps: Array, read: Callable[[int], Scan], complete: bool) -> None:
        """Test what is new among these rows of a `Stretch`. Unless they are `complete`, the last pair waits."""
        while self._next < len(sweeps) - 1:
            last = self._partner(trajectory, sweeps)
            if last == len(sweeps) - 1 and not complete:
                return
            rows = sweeps[[self._next, last]]
            scans, noise_m = [read(int(stamp)) for stamp in rows["stamp_ns"]], float(rows["noise_m"][-1])
            if not len(self._grid):
                self._grid = choose_grid([scan.seen_by(0, self._mounts).points for scan in scans])
            one, other = (
                Sight.of(
                    scan, trajectory, self._grid, float(row["near_m"]), float(row["range_m"]), noise_m, self._mounts[0]
                )
                for scan, row in zip(scans, rows, strict=True)
            )
            start_ns, end_ns = rows["stamp_ns"]
            self._hearings.append(start_ns=start_ns, end_ns=end_ns, contradiction=contradiction(one, other, noise_m))
            self._next = last if last == len(sweeps) - 1 else (self._next + last + 1) // 2

    def objections(self) -> list[tuple[int, int]]:
        """The spans of stamps in which the path is contradicted."""
        shares = self._hearings["contradiction"]
        high = np.r_[False, shares > _OBJECTION, False]
        objected = self._hearings.rows[(high[1:-1] & (high[:-2] | high[2:])) | (shares > _LONE_OBJECTION)]
        return joined_spans(objected[["start_ns", "end_ns"]].tolist(), 0)

    def contradiction(self) -> float:
        """Above the level of right paths, summed over time, by which two attempts at one recording compare."""
        rows = self._hearings.rows
        excess = np.maximum(rows["contradiction"] - _OBJECTION, 0)
        return float(excess @ np.minimum((rows["end_ns"] - rows["start_ns"]) * 1e-9, _APART_S))

    def _partner(self, trajectory: Trajectory, sweeps: Array) -> int:
        first = sweeps[self._next]
        times = sweeps["time"][self._next : sweeps["time"].searchsorted(first["time"] + _APART_S, "right")]
        positions = trajectory.at(times)[:, :3, 3]
        near = np.linalg.norm(positions - positions[0], axis=1) < _APART_SHARE * first["range_m"]
        return min(self._next + int(np.argmin(np.r_[near, False])), len(sweeps) - 1)


def joined_spans(spans: list[tuple[int, int]], gap_ns: int) -> list[tuple[int, int]]:
    joined: list[tuple[int, int]] = []
    for start_ns, end_ns in sorted(spans):
        if joined and start_ns <= joined[-1][1] + gap_ns:
            start_ns, end_ns = joined[-1][0], max(end_ns, joined.pop()[1])
        joined.append((start_ns, end_ns))
    return joined
