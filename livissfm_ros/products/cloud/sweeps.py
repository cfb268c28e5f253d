"""A piece's scans, read from disk and placed in the map."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import invert, transform
from livissfm_ros.lidar.range_image import RangeImage
from livissfm_ros.mapping.map_result import Piece
from livissfm_ros.mapping.storage.frame_store import FrameStore
from livissfm_ros.products.cloud.facets import view_codes
from livissfm_ros.sensors.frames import Scan


@dataclass(frozen=True)
class Sweep:
    scan: Scan
    placed: Array
    lidar_from_map: Array  # of the frame that the scan's points are in, halfway through the sweep
    mounts: Array  # of the LiDARs in that frame

    def origins(self) -> Array:
        """Where in the map each LiDAR's rays begin."""
        return transform(invert(self.lidar_from_map), self.mounts[:, :3, 3])

    def image(self, grid: Array) -> RangeImage:
        return RangeImage.of(self.placed, self.lidar_from_map, grid)

    def view_codes(self) -> Array:
        codes = [view_codes(self.placed, origin) for origin in self.origins()]
        return (
            codes[0] if self.scan.sensors is None else np.array(codes)[self.scan.sensors, np.arange(len(self.placed))]
        )

    def seen_by(self, lidar: int) -> Sweep:
        """That LiDAR's points, with the scan in its own frame."""
        scan = self.scan.seen_by(lidar, self.mounts)
        if scan is self.scan:
            return self
        placed = self.placed[self.scan.rows_of(lidar)]
        return Sweep(scan, placed, invert(self.mounts[lidar]) @ self.lidar_from_map, np.eye(4)[None])


class Sweeps:
    """Of the whole rig, or as one of its LiDARs saw them."""

    def __init__(self, piece: Piece, store: FrameStore, lidar: int | None = None) -> None:
        self._piece = Piece(piece.trajectory, piece.scans)  # without what a task would carry in vain
        self._trajectory, self._store, self._lidar = piece.trajectory, store, lidar
        self.stamps_ns = piece.scans["stamp_ns"]
        self.times = piece.trajectory.seconds(self.stamps_ns)
        self.positions = (piece.trajectory.at(self.times) @ self._mounts(0)[lidar or 0])[:, :3, 3]  # of the sensor
        self.travelled_m = np.r_[0, np.linalg.norm(np.diff(self.positions, axis=0), axis=1).cumsum()]

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: int) -> Sweep:
        scan = self._store.scan(int(self.stamps_ns[index]))
        offsets_s = scan.offsets_s
        middle_s = 0.0 if offsets_s is None or not len(offsets_s) else float(offsets_s.min() + offsets_s.max()) / 2
        placed = self._trajectory.place(scan.stamp_ns, scan.points, offsets_s)
        sweep = Sweep(scan, placed, invert(self._trajectory.at(self.times[index] + middle_s)), self._mounts(index))
        return sweep if self._lidar is None else sweep.seen_by(self._lidar)

    def scan(self, index: int) -> Scan:
        scan = self._store.scan(int(self.stamps_ns[index]))
        return scan if self._lidar is None else scan.seen_by(self._lidar, self._mounts(index))

    def sample(self, index: int, count: int, near_m: float, far_m: float) -> tuple[Array, Array]:
        """Some of a scan's points between two ranges, in the map, and where the ray of each began."""
        scan = self._store.scan(int(self.stamps_ns[index]))
        scan = scan.rows(
            np.sort(np.random.default_rng(index).integers(len(scan.points) or 1, size=min(count, len(scan.points))))
        )
        points = self._trajectory.place(scan.stamp_ns, scan.points, scan.offsets_s)
        starts = self._mounts(index)[np.zeros(len(points), int) if scan.sensors is None else scan.sensors, :3, 3]
        origins = self._trajectory.place(scan.stamp_ns, starts, scan.offsets_s)
        kept = np.abs(np.linalg.norm(points - origins, axis=1) - (near_m + far_m) / 2) < (far_m - near_m) / 2
        return points[kept], origins[kept]

    def by_lidar(self) -> list[Sweeps]:
        """Of one visit."""
        return [Sweeps(self._piece, self._store, lidar) for lidar in range(len(self._mounts(0)))]

    def by_visit(self) -> list[Sweeps]:
        runs = groupby(range(len(self)), lambda index: self._store.of(int(self.stamps_ns[index])))
        return [Sweeps(replace(self._piece, scans=self._piece.scans[list(rows)]), self._store) for _, rows in runs]

    def _mounts(self, index: int) -> Array:
        return self._store.of(int(self.stamps_ns[index])).mounts

    def spread(self, count: int) -> list[int]:
        """Up to `count` scans, evenly along the path rather than in time, so that a standstill counts once."""
        marks = (np.arange(count) + 0.5) / count * self.travelled_m[-1]
        return np.unique(np.searchsorted(self.travelled_m, marks)).tolist()
