"""The map so far, painted scan by scan from the mapper's events, so that the work does not grow with the map."""

import heapq
import time
from bisect import bisect_left, bisect_right
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import angle_of, invert
from livissfm_ros.geometry.table import Table
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.mapping.map_result import IMAGE, SCAN, MapResult, Piece
from livissfm_ros.mapping.storage.frame_store import FrameStore
from livissfm_ros.products.level import level_from_map
from livissfm_ros.products.scan_painter import ScanPainter
from livissfm_ros.ros.preview import spread
from livissfm_ros.ros.view.picture import Picture, make_dots, spacing_m
from livissfm_ros.sensors.rig import Rig
from livissfm_ros.settings.ros import RosSettings

_POSE = np.dtype([("stamp_ns", "i8"), ("pose", "f8", (4, 4))])
_BATCH_SCANS, _BATCH_POINTS = 3, 130_000  # scans in a row share their images, which are slow to decode
_REACH = 10  # poses to each side of a scan, for deskewing it and placing its images
_SETTLE_DOTS = 60_000
_LEVELLING_POINTS = 12_000
_TILT_RAD, _TOPPLE_RAD, _ASKEW_RAD = np.radians([1.0, 10.0, 1.5])
_AXES = dict(zip(("+x", "+y", "+z", "-x", "-y", "-z"), np.vstack([np.eye(3), -np.eye(3)])))
_SAME_VIEW = np.cos(np.radians(20))


class Sketch:
    def __init__(self, store: FrameStore, settings: RosSettings) -> None:
        self.track = Table(_POSE)  # `map_from_lidar` of the registered scans
        self.picture: Picture | None = None
        self.level_from_map = np.eye(4)  # replaced, never changed in place
        self.known: MapResult | None = None  # the last snapshot, without its pieces
        self.finished = False
        self._store, self._budget = store, settings.display_points
        self._lidar_up = _AXES.get(settings.lidar_up)
        self._images: dict[str, list[int]] = {}
        self._cameras: list[int] = []  # those to paint from
        self._checked = False
        self._waiting: list[tuple[int, int]] = []  # a heap of batches, in an order that covers the map evenly
        self._queued_ns, self._batches, self._levelled_batches = -1, 0, 0

    @property
    def complete(self) -> bool:
        return not self._waiting

    def add_pose(self, stamp_ns: int, pose: Array) -> None:
        if not len(self.track) or stamp_ns > self.track["stamp_ns"][-1]:
            self.track.append(stamp_ns=stamp_ns, pose=pose)

    def add_image(self, camera: str, stamp_ns: int) -> None:
        stamps_ns = self._images.setdefault(camera, [])
        if not stamps_ns or stamp_ns > stamps_ns[-1]:
            stamps_ns.append(stamp_ns)

    def learn(self, result: MapResult, corrected: bool) -> None:
        """Take the poses and the calibration from a snapshot."""
        rows = [_poses_of(piece) for piece in result.pieces]
        self._set_track(np.concatenate([*rows, self.track.rows]))
        # The mapper corrects nothing before it has checked the cameras. Until then their calibration is trusted.
        self._checked |= corrected
        registered = {camera for piece in result.pieces for camera in np.unique(piece.images["camera"]).tolist()}
        cameras = _distinct(result.rig, sorted(registered if self._checked else range(len(result.rig.cameras))))
        if self.known and _miscoloured(self.known.rig, self._cameras, result.rig, cameras):
            self._start_again()
        self.known, self._cameras = replace(result, pieces=[]), cameras
        if corrected and self.picture:
            self.picture.unsettle()

    def grow(self, seconds: float, whole: bool = False) -> None:
        """Paint for about so long. `whole` also moves all that a correction has left behind, and not just a part."""
        if self.finished or self.known is None:
            return
        deadline_s = time.monotonic() + seconds
        if self.picture:
            self.picture.settle(self._poses_at, np.inf if whole else _SETTLE_DOTS)
            if self._batches >= 2 * self._levelled_batches:
                self._level(self.picture.dots(_LEVELLING_POINTS)["xyz"], self._rough_piece())
        newest_ns = self._queue_batches()
        if newest_ns is not None:
            self._paint(newest_ns)
        while self._waiting and (time.monotonic() < deadline_s or newest_ns is None):
            self._paint(newest_ns := -heapq.heappop(self._waiting)[1])

    def finish(self, result: MapResult, points: Array) -> None:
        """Show these `cloud_file.POINT` rows of the finished cloud instead."""
        self.known, self.finished = result, True
        self._set_track(_poses_of(result.pieces[0]))
        self._level(points["xyz"][:: len(points) // (4 * _LEVELLING_POINTS) + 1], result.pieces[0])
        self._waiting, self.picture = [], None
        if len(points):
            up, path = self.level_from_map[2, :3], spread(self.track.rows, 1000)["pose"][:, :3, 3]
            nearest = cKDTree(path).query(points["xyz"], eps=0.2)[1]
            dots = make_dots(points, self.level_from_map, (path @ up)[nearest])
            dots = dots[~dots["overhead"]]
            self.picture = Picture(spacing_m(dots["xyz"]), self._budget)
            # Colour first, or grey would take its place.
            dots = dots[np.argsort(~dots["colored"], kind="stable")]
            for start in range(0, len(dots), self.picture.most_at_once):
                self.picture.add(dots[start : start + self.picture.most_at_once])

    def latest_scan(self, most: int) -> Array:
        """As dots. It is the last but one, as the poses on both sides of a scan are needed to deskew it."""
        row = max(len(self.track) - 2, 0)
        points = self._painter(row, []).scan(self.track["stamp_ns"][row], most)
        return make_dots(points, self.level_from_map, self._height(row))

    def _queue_batches(self) -> int | None:
        """Returns the newest, which is not queued since it comes first."""
        stamps_ns, newest_ns = self.track["stamp_ns"], None
        first = np.searchsorted(stamps_ns, self._queued_ns, "right")
        for row in range(first, len(stamps_ns) - _BATCH_SCANS, _BATCH_SCANS):
            if newest_ns is not None:
                heapq.heappush(self._waiting, (-(self._batches & -self._batches), -newest_ns))
            newest_ns, self._queued_ns = int(stamps_ns[row]), int(stamps_ns[row + _BATCH_SCANS - 1])
            self._batches += 1
        return newest_ns

    def _paint(self, stamp_ns: int) -> None:
        row = int(np.searchsorted(self.track["stamp_ns"], stamp_ns))
        painter, scans = self._painter(row, self._cameras), []
        for scan_ns in self.track["stamp_ns"][row : row + _BATCH_SCANS].tolist():
            scans.append(painter.scan(scan_ns, _BATCH_POINTS))
            if sum(map(len, scans)) + len(scans[0]) > _BATCH_POINTS:
                break
        points, pose = np.concatenate(scans), self.track["pose"][row]
        if not len(points):
            return
        if not self._levelled_batches:
            self._level(points["xyz"][:: len(points) // _LEVELLING_POINTS + 1], self._rough_piece())
        if self.picture is None:
            range_m = np.median(np.linalg.norm(points["xyz"] - pose[:3, 3], axis=1))
            self.picture = Picture(float(np.clip(range_m / 100, 0.035, 0.12)), self._budget)
        # Each scan moves with its own pose: a batch may span a gap, whose two sides a loop moves differently.
        rows, counts = self.track.rows[row : row + len(scans)].copy(), [len(scan) for scan in scans]
        heights = np.repeat(rows["pose"][:, :3, 3] @ self.level_from_map[2, :3], counts)
        dots = make_dots(points, self.level_from_map, heights, np.repeat(rows["stamp_ns"], counts))
        self.picture.add(dots, dict(zip(rows["stamp_ns"].tolist(), rows["pose"])))

    def _painter(self, row: int, cameras: list[int]) -> ScanPainter:
        assert self.known is not None
        rows = self.track.rows[max(row - _REACH, 0) : row + _REACH]
        images = []
        for number in cameras:
            camera = self.known.rig.cameras[number]
            taken_ns = self._images.get(camera.name, [])
            start_ns, end_ns = rows["stamp_ns"][[0, -1]] - round(camera.clock_offset_s * 1e9)
            images += [
                (number, ns, 0) for ns in taken_ns[bisect_left(taken_ns, start_ns) : bisect_right(taken_ns, end_ns)]
            ]
        return ScanPainter(self.known, self._store, _piece(rows, np.array(images, IMAGE)))

    def _level(self, points: Array, piece: Piece) -> None:
        assert self.known is not None
        level = level_from_map(points.astype(float), piece, self.known.rig, self._lidar_up)
        change_rad = np.arccos(np.clip(level[2, :3] @ self.level_from_map[2, :3], -1, 1))
        if change_rad > _TOPPLE_RAD and self.picture:
            self._start_again()  # other things were taken for ceilings
        if change_rad > _TILT_RAD:
            self.level_from_map = level
        self._levelled_batches = max(self._batches, self._levelled_batches, 1)

    def _rough_piece(self) -> Piece:
        """Some poses of the whole path, with each camera at each."""
        rows = spread(self.track.rows, 30)
        return _piece(rows, np.array([(k, ns, 0) for k in self._cameras for ns in rows["stamp_ns"]], IMAGE))

    def _start_again(self) -> None:
        self._levelled_batches = max(self._batches, self._levelled_batches)
        self.picture, self._waiting, self._queued_ns, self._batches = None, [], -1, 0

    def _set_track(self, rows: Array) -> None:
        """Of rows with the same stamp, the first counts."""
        rows, self.track = rows[np.unique(rows["stamp_ns"], return_index=True)[1]], Table(_POSE)
        self.track.append(len(rows), stamp_ns=rows["stamp_ns"], pose=rows["pose"])

    def _poses_at(self, stamps_ns: Array) -> Array:
        return self.track["pose"][np.searchsorted(self.track["stamp_ns"], stamps_ns)]

    def _height(self, row: int) -> float:
        return float(self.level_from_map[2, :3] @ self.track["pose"][row, :3, 3])


def _poses_of(piece: Piece) -> Array:
    rows = np.zeros(len(piece.scans), _POSE)
    rows["stamp_ns"], rows["pose"] = piece.scans["stamp_ns"], piece.trajectory.at_stamps(piece.scans["stamp_ns"])
    return rows


def _piece(rows: Array, images: Array) -> Piece:
    scans, origin_ns = np.zeros(len(rows), SCAN), int(rows["stamp_ns"][0])
    scans["stamp_ns"] = rows["stamp_ns"]
    return Piece(Trajectory.from_poses(origin_ns, (rows["stamp_ns"] - origin_ns) * 1e-9, rows["pose"]), scans, images)


def _distinct(rig: Rig, numbers: list[int]) -> list[int]:
    """Of a stereo pair, one camera is enough."""
    axes = {number: rig.cameras[number].lidar_from_camera[:3, 2] for number in numbers}
    return [k for k in numbers if all(axes[k] @ axes[other] < _SAME_VIEW for other in numbers if other < k)]


def _miscoloured(old: Rig, old_cameras: list[int], new: Rig, new_cameras: list[int]) -> bool:
    """Whether a camera that was painted from has since been left out or turned."""
    return any(
        k not in new_cameras
        or angle_of(invert(old.cameras[k].lidar_from_camera) @ new.cameras[k].lidar_from_camera) > _ASKEW_RAD
        for k in old_cameras
    )
