"""The map so far, for display: plane voxels, built bit by bit from the stored scans."""

import time

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import angle_of, invert
from livissfm_ros.lidar.voxel_map import Planes, VoxelMap
from livissfm_ros.mapping.map_result import MapResult, Piece
from livissfm_ros.mapping.storage.frame_store import FrameStore

POINTS_PER_SCAN = 30_000
_KEY_STEP_M, _KEY_TURN_RAD = 0.25, np.radians(10)
_FIRST_SCANS = 10  # shown even at a standstill, where a non-repeating LiDAR still fills in
_VOXEL_POINTS = 5_000_000  # bounds the memory; a larger map is built from fewer of its scans


def coloured_rows(points: Array) -> Array:
    """From rows with `xyz` and `rgb` to x y z and the packed colour that RViz and PCL read."""
    rows = np.zeros((len(points), 4), "<f4")
    rows[:, :3] = points["xyz"]
    rows.view(np.uint8)[:, 12:15] = points["rgb"][:, ::-1]
    return rows


class KeyScans:
    """The scans worth drawing: a standstill must not use up the budget."""

    def __init__(self) -> None:
        self._ranks: dict[int, int] = {}
        self._seen = np.zeros(0, np.int64)
        self._last_pose = np.eye(4)

    def of(self, piece: Piece) -> list[int]:
        """Their stamps, coarse to fine, so that any first few cover the whole map."""
        stamps_ns = piece.scans["stamp_ns"]
        fresh = np.setdiff1d(stamps_ns, self._seen)
        self._seen = np.union1d(self._seen, fresh)
        for stamp_ns, pose in zip(fresh.tolist(), piece.trajectory.at_stamps(fresh)):
            step = invert(self._last_pose) @ pose
            moved = np.linalg.norm(step[:3, 3]) > _KEY_STEP_M or angle_of(step) > _KEY_TURN_RAD
            if moved or len(self._ranks) < _FIRST_SCANS:
                number = len(self._ranks)
                self._ranks[stamp_ns], self._last_pose = number & -number or 1 << 62, pose
        return sorted(self._ranks.keys() & stamps_ns.tolist(), key=lambda stamp: (-self._ranks[stamp], -stamp))


class PreviewVoxels:
    """The mapper's own voxels cover only its surroundings, in the odom frame. These cover the map."""

    def __init__(self, store: FrameStore) -> None:
        self.complete = True
        self._store = store
        self._voxels: VoxelMap | None = None
        self._added: set[int] = set()
        self._most_scans = 0

    def extend(self, result: MapResult, stamps_ns: list[int], corrected: bool, seconds: float) -> Planes:
        crowded = len(self._added) > 1.5 * self._most_scans
        if self._voxels is None or corrected or crowded or not self._added.issubset(stamps_ns):
            self._voxels, self._added = VoxelMap(result.noise_m), set()
            self._most_scans = _VOXEL_POINTS // max(len(sample(self._store.scan(stamps_ns[0]).points)), 1000)
        stamps_ns, deadline_s = stamps_ns[: self._most_scans], time.monotonic() + seconds
        for stamp_ns in (stamp_ns for stamp_ns in stamps_ns if stamp_ns not in self._added):
            scan = self._store.scan(stamp_ns)
            ranges_m = np.linalg.norm(scan.points, axis=1)
            rows = sample(np.flatnonzero((ranges_m >= result.min_range_m) & (ranges_m <= result.max_range_m)))
            offsets_s = None if scan.offsets_s is None else scan.offsets_s[rows]
            trajectory = result.pieces[0].trajectory
            viewpoint = trajectory.at_stamps(stamp_ns)[:3, 3]
            self._voxels.add(trajectory.place(stamp_ns, scan.points[rows], offsets_s), viewpoint)
            self._added.add(stamp_ns)
            if time.monotonic() > deadline_s:
                break
        self.complete = self._added.issuperset(stamps_ns)
        return self._voxels.planes()


def sample(rows: Array, count: int = POINTS_PER_SCAN) -> Array:
    """At most `count` rows, in order. Not by a stride, which would keep only some beams of an organised cloud."""
    if len(rows) <= count:
        return rows
    spots = (np.arange(count) + np.random.default_rng(0).random(count)) * (len(rows) / count)
    return rows[np.unique(np.minimum(spots.astype(int), len(rows) - 1))]


def spread(rows: Array, count: int) -> Array:
    """At most `count` rows, with the first and the last."""
    return rows if len(rows) <= count else rows[np.linspace(0, len(rows) - 1, count).round().astype(int)]
