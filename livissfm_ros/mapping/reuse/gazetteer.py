"""A finished map cut into places, which stay on disk until they are looked at."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import invert, transform
from livissfm_ros.kernels import in_parallel
from livissfm_ros.lidar.sweep import Sweep, make_sweeps
from livissfm_ros.mapping.loops.place import Place, place_loader
from livissfm_ros.mapping.loops.plan_view import likeness, pixel_for, plan_image, signature
from livissfm_ros.mapping.loops.verification import Overlap, plan_guesses, verify_scans
from livissfm_ros.mapping.map_result import MapResult
from livissfm_ros.mapping.storage.frame_store import FrameStore
from livissfm_ros.mapping.tracking.prediction import PAUSE_S
from livissfm_ros.mapping.tracking.stretch import Stretch

_SCANS_USED, _HELD_PLACES = 20, 12
_LONGEST_S = 60.0
_WITNESS_PLACES, _DETAIL_GAP, _FEW_DETAILS = 3, 0.025, 20  # the gap is in scene distances


class Gazetteer:
    """Of a result's first piece. A place is `length` scene distances of its path."""

    def __init__(self, result: MapResult, store: FrameStore, folder: Path, length: float, pixel_m: float = 0.0) -> None:
        self.result, self.store, self.piece, self._folder = result, store, result.pieces[0], folder
        self.load = place_loader(folder, _HELD_PLACES)
        self.stamps_ns = self.piece.scans["stamp_ns"]
        self.positions = self.piece.trajectory.at_stamps(self.stamps_ns)[:, :3, 3]
        runs, ranges_m = zip(*self._cut(length), strict=True)
        self.ranges_m = np.array(ranges_m)
        self.pixel_m = pixel_m or pixel_for(float(np.median(ranges_m)))
        self.middles_ns = np.array([self.stamps_ns[self._middle(run)] for run in runs])
        self.poses = self.piece.trajectory.at_stamps(self.middles_ns)
        self.signatures = np.array(list(in_parallel(self._make, enumerate(runs), serial_kernels=False)))

    def __len__(self) -> int:
        return len(self.poses)

    def sweeps(self, stamp_ns: int) -> list[Sweep]:
        return make_sweeps(self.store.scan(stamp_ns), self.result.intensity_scale, 0.0, self.result.max_range_m)

    def signature_of(self, place: Place) -> Array:
        return signature(plan_image(place.levelled(), self.pixel_m))

    def likenesses(self, plan: Array) -> Array:
        return likeness(self.signatures, plan).max(1)

    def recognise(self, place: Place, number: int) -> list[tuple[Array, Overlap]]:
        """The poses in the map at which a place fits this one of the map's, with no hint."""
        own = self.load(number)
        found = (verify_scans(own, place, guess, place.blur_m) for guess in plan_guesses(own, place))
        return [(self.poses[number] @ overlap.earlier_from_later, overlap) for overlap in found if overlap]

    def nearest(self, position: Array) -> tuple[Array, Array]:
        """The places in order of distance, and those distances over their scenes'."""
        distances = np.linalg.norm(self.poses[:, :3, 3] - position, axis=1)
        order = np.argsort(distances, kind="stable")
        return order, (distances / self.ranges_m)[order]

    def measure(self, place: Place, pose: Array, number: int) -> Overlap | None:
        """How a place that is thought to be at this pose lies to one of the map's."""
        return verify_scans(self.load(number), place, invert(self.poses[number]) @ pose, place.blur_m)

    def agreement(self, place: Place, pose: Array, believed: bool = False) -> float:
        """The share of a place's details that the map has too, if it is at this pose. A bare place is as `believed`."""
        matched = np.zeros(len(place.details), bool)
        for number in self.nearest(pose[:3, 3])[0][:_WITNESS_PLACES].tolist():
            own, rows = self.load(number), np.flatnonzero(~matched)
            points = transform(invert(self.poses[number]) @ pose, place.details[rows])
            matched[rows] = np.isfinite(own.tree.query(points, distance_upper_bound=own.range_m * _DETAIL_GAP)[0])
        return float((matched.sum() + believed * _FEW_DETAILS) / (len(matched) + _FEW_DETAILS))

    def _cut(self, length: float) -> Iterable[tuple[range, float]]:
        first, times = 0, self.piece.trajectory.seconds(self.stamps_ns)
        while first < len(times):
            if not (sweeps := self.sweeps(int(self.stamps_ns[first]))):
                first += 1
                continue
            ahead = slice(first, times.searchsorted(times[first] + _LONGEST_S))
            far = np.linalg.norm(self.positions[ahead] - self.positions[first], axis=1) > length * sweeps[0].range_m
            end = first + 1 + int(np.argmax(np.r_[(far[1:] | (np.diff(times[ahead]) > PAUSE_S)), True]))
            yield range(first, end), sweeps[0].range_m
            first = end

    def _middle(self, run: range) -> int:
        path = self.positions[run]
        return run[int(np.argmin(np.linalg.norm(path - (path[0] + path[-1]) / 2, axis=1)))]

    def _make(self, numbered: tuple[int, range]) -> Array:
        number, run = numbered
        rows = np.unique(np.linspace(run[0], run[-1], _SCANS_USED).astype(int))
        sweeps = [sweep for stamp_ns in self.stamps_ns[rows].tolist() for sweep in self.sweeps(stamp_ns)]
        path = self.piece.trajectory
        place = Place.of(Stretch(path, self.result.noise_m), sweeps, float(path.seconds(self.middles_ns[number])))
        place.save(self._folder / f"{number}.npz")
        return self.signature_of(place)
