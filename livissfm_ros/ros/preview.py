"""The map so far, for display: coloured points and plane voxels, built bit by bit from the stored scans."""

import time

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import angle_of, invert, transform
from livissfm_ros.lidar.voxel_map import Planes, VoxelMap
from livissfm_ros.mapping.map_result import MapResult, Piece
from livissfm_ros.mapping.storage.frame_store import FrameStore
from livissfm_ros.products.scan_painter import ScanPainter

POINTS_PER_SCAN = 30_000
_KEY_STEP_M, _KEY_TURN_RAD = 0.25, np.radians(10)
_FIRST_SCANS = 10  # shown even at a standstill, where a non-repeating LiDAR still fills in
_VOXEL_POINTS = 5_000_000  # bounds the memory; a larger map is built from fewer of its scans
_NEAR_NS = 500_000_000


def coloured_rows(points: Array) -> Array:
    """From `cloud_file.POINT` rows to x y z and the packed colour that RViz and PCL read."""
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


class PreviewCloud:
    """Each key scan gets an equal share of the budget. A correction moves its points, with no new colouring."""

    def __init__(self, store: FrameStore, budget: int) -> None:
        self.complete = True
        self._store, self._budget = store, budget
        self._scans: dict[int, tuple[Array, Array]] = {}  # rows in random order, and the pose that placed them
        self._grey: set[int] = set()

    def extend(self, result: MapResult, stamps_ns: list[int], corrected: bool, seconds: float) -> Array:
        stamps_ns = stamps_ns[: self._budget // 50]
        poses = dict(zip(stamps_ns, result.pieces[0].trajectory.at_stamps(np.array(stamps_ns))))
        self._scans = {stamp_ns: scan for stamp_ns, scan in self._scans.items() if stamp_ns in poses}
        if corrected:
            for stamp_ns, (rows, pose) in self._scans.items():
                rows[:, :3] = transform(poses[stamp_ns] @ invert(pose), rows[:, :3])
                pose[:] = poses[stamp_ns]
        share = min(POINTS_PER_SCAN, self._budget // len(stamps_ns))
        # A scan may be drawn before its images are registered, and is then drawn once more.
        pictured = set(np.compress(_has_image(result, np.array(stamps_ns)), stamps_ns).tolist())
        due = [stamp for stamp in stamps_ns if stamp not in self._scans or (stamp in pictured and stamp in self._grey)]
        painter, deadline_s = ScanPainter(result, self._store), time.monotonic() + seconds
        for stamp_ns in due:
            self._scans[stamp_ns] = (
                _by_worth(painter.scan(stamp_ns, min(2 * share, POINTS_PER_SCAN))),
                poses[stamp_ns].copy(),
            )
            (self._grey.discard if stamp_ns in pictured else self._grey.add)(stamp_ns)
            self.complete = stamp_ns == due[-1]
            if time.monotonic() > deadline_s:
                break
        self.complete |= not due
        for stamp_ns, (rows, pose) in self._scans.items():
            if len(rows) > 1.5 * share:
                self._scans[stamp_ns] = rows[:share].copy(), pose
        return np.concatenate([rows[:share] for rows, _ in self._scans.values()])


def _has_image(result: MapResult, stamps_ns: Array) -> Array:
    images = result.pieces[0].images
    offsets_ns = np.array([round(camera.clock_offset_s * 1e9) for camera in result.rig.cameras], np.int64)
    taken_ns = np.sort(images["stamp_ns"] + offsets_ns[images["camera"]])
    return np.searchsorted(taken_ns, stamps_ns - _NEAR_NS) < np.searchsorted(taken_ns, stamps_ns + _NEAR_NS)


def _by_worth(points: Array) -> Array:
    """Rows in a random order that favours colour. Behind a narrow camera, grey points would bury the others."""
    seen = points["colored"] > 0
    order = np.argsort(np.random.default_rng(0).random(len(points)) * np.where(seen, 1, 8))
    return coloured_rows(points)[order[: max(2 * seen.sum(), len(points) // 4) if seen.any() else None]]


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
