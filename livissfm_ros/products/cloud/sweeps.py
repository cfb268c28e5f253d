"""A piece's scans, read from disk and placed in the map."""

from dataclasses import dataclass

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import invert
from livissfm_ros.mapping.map_result import Piece
from livissfm_ros.mapping.storage.frame_store import FrameStore
from livissfm_ros.sensors.frames import Scan


@dataclass(frozen=True)
class Sweep:
    scan: Scan
    placed: Array
    lidar_from_map: Array  # halfway through the sweep


class Sweeps:
    def __init__(self, piece: Piece, store: FrameStore) -> None:
        self._trajectory, self._store = piece.trajectory, store
        self.stamps_ns = piece.scans["stamp_ns"]
        self.times = piece.trajectory.seconds(self.stamps_ns)
        self.positions = piece.trajectory.at(self.times)[:, :3, 3]
        self.travelled_m = np.r_[0, np.linalg.norm(np.diff(self.positions, axis=0), axis=1).cumsum()]

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: int) -> Sweep:
        scan = self.scan(index)
        offsets_s = scan.offsets_s
        middle_s = 0.0 if offsets_s is None or not len(offsets_s) else float(offsets_s.min() + offsets_s.max()) / 2
        placed = self._trajectory.place(scan.stamp_ns, scan.points, offsets_s)
        return Sweep(scan, placed, invert(self._trajectory.at(self.times[index] + middle_s)))

    def scan(self, index: int) -> Scan:
        return self._store.scan(int(self.stamps_ns[index]))

    def spread(self, count: int) -> list[int]:
        """Up to `count` scans, evenly along the path rather than in time, so that a standstill counts once."""
        marks = (np.arange(count) + 0.5) / count * self.travelled_m[-1]
        return np.unique(np.searchsorted(self.travelled_m, marks)).tolist()
