"""A rig found in a finished map with no first guess, followed, and found again.

Odometry gives a smooth path. Its last seconds are made into a place, which is looked for among the map's as a loop is,
and afterwards only measured against the nearest.
"""

from dataclasses import dataclass, replace

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import invert
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.kernels import on_this_thread
from livissfm_ros.lidar.range_image import choose_grid
from livissfm_ros.lidar.sightlines import Sight, contradiction
from livissfm_ros.lidar.sweep import Sweep, intensity_scale, make_sweeps
from livissfm_ros.mapping.events import ScanRegistered
from livissfm_ros.mapping.loops.place import Place
from livissfm_ros.mapping.reuse.gazetteer import Gazetteer
from livissfm_ros.mapping.reuse.overlaps import alike
from livissfm_ros.mapping.tracking.odometry import Frame, Odometry
from livissfm_ros.mapping.tracking.stretch import Stretch
from livissfm_ros.sensors.frames import Scan
from livissfm_ros.sensors.rig import Rig

PLACE_LENGTH = 0.6  # of the map's places, in scene distances
SEARCHING, AMBIGUOUS, LOCATED = "searching", "ambiguous", "located"
_SEARCH_SWEEPS, _CHECK_SWEEPS = 20, 5
_SEARCH_S, _CHECK_S, _CHECK_TRAVEL = 0.45, 0.75, 0.25  # the travel is in scene distances
_CANDIDATES, _NEAR, _HINT_M = 8, 1.0, 4.0
# The least agreement and the most contradiction: to be found by, to count as a rival by, and to stay located by.
_FOUND, _RIVAL, _KEPT = (0.5, 0.25), (0.33, 0.4), (0.25, 0.6)
_USUAL_SWEEPS, _USUAL_FIT = 8, 0.75
_LONGEST_STRETCH = 36_000  # sweeps; odometry then begins anew, which keeps memory level


@dataclass(frozen=True)
class _Candidate:
    pose: Array  # in the map, of the place
    information: Array
    score: float
    contradiction: float

    def passes(self, limits: tuple[float, float]) -> bool:
        return self.score >= limits[0] and self.contradiction <= limits[1]


class Locator:
    """Feed it scans in time order. It gives a pose only while its `state` is LOCATED."""

    def __init__(self, known: Gazetteer, rig: Rig) -> None:
        self.state, self.score = SEARCHING, 0.0
        self._map, self._rig, self._odometry = known, _as_mapped(rig, known.result.rig), Odometry(joint=True)
        self._recent: list[Sweep] = []
        self._stretch: Stretch | None = None
        self._map_from_odom, self._covariance = np.eye(4), np.eye(6)
        self._guesses: list[Array] = []  # of `map_from_odom`, from the last look
        self._hint: Array | None = None
        self._looked: tuple[float, Array] = -np.inf, np.zeros(3)
        self._intensity_factor, self._last_ns = 0.0, -1
        self._missed = False  # whether odometry refused the last scan
        self._grids: dict[object, Array] = {}

    def hint(self, position: Array) -> None:
        """The rig is near this x and y of the map. It is still looked for, but only there."""
        self._hint, self.state, self._guesses = np.array(position[:2]), SEARCHING, []

    def add_scan(self, scan: Scan) -> ScanRegistered | None:
        if scan.stamp_ns <= self._last_ns:
            return None
        self._last_ns = scan.stamp_ns
        if len(scan.points):
            self._intensity_factor = self._intensity_factor or intensity_scale(scan)
        scan = self._rig.corrected(scan)
        with on_this_thread():
            for sweep in make_sweeps(scan, self._intensity_factor, 0.0, 0.0):
                self._odometry.add(Frame(sweep, []), self._rig)
                self._recent = [*self._recent[1 - _SEARCH_SWEEPS :], sweep]
            missed, self._missed = self._missed, (stretch := self._tracked(scan.stamp_ns)) is None
            if stretch is None:
                return None
            shaken = self.state == LOCATED and (missed or _is_unusual(stretch.sweeps.rows))
            # The sweeps before would vouch for a pose that odometry has just made up.
            self._recent = self._recent[-1:] if shaken else self._recent
            if shaken or self._look_is_due(stretch):
                self._look(stretch, scan)
        if self.state != LOCATED:
            return None
        covariance = self._covariance + stretch.sweeps["covariance"][-1]
        return ScanRegistered(
            scan.stamp_ns, stretch.trajectory.at_stamps(scan.stamp_ns), self._map_from_odom, covariance
        )

    def _tracked(self, stamp_ns: int) -> Stretch | None:
        """The stretch that ends with this scan. A new one may begin anywhere, as the rig may have been carried off."""
        stretch = self._odometry.tracker.stretch if self._odometry.tracker else None
        if stretch is not self._stretch:
            old, self._stretch, self.state = self._stretch, stretch, SEARCHING
            if old is not None:
                self._guesses = [guess @ old.trajectory.knot_poses()[-1] for guess in self._guesses]
            del self._odometry.stretches[:-1]
        if stretch and len(stretch.sweeps) > _LONGEST_STRETCH:
            self._odometry.end_stretch(self._rig)
        return stretch if stretch and stretch.sweeps["stamp_ns"][-1] == stamp_ns else None

    def _look_is_due(self, stretch: Stretch) -> bool:
        rows, (time, position) = stretch.sweeps.rows[-2:], self._looked
        if self.state != LOCATED:
            return bool(rows["time"][-1] - time > _SEARCH_S)
        moved = np.linalg.norm(stretch.trajectory.positions[-1] - position) > _CHECK_TRAVEL * rows["range_m"][-1]
        return bool(moved or rows["time"][-1] - time > _CHECK_S)

    def _look(self, stretch: Stretch, scan: Scan) -> None:
        rows, located = stretch.sweeps.rows[-_SEARCH_SWEEPS:], self.state == LOCATED
        here = stretch.trajectory.at(rows["time"])
        rows = rows[np.linalg.norm((here - here[-1])[:, :3, 3], axis=1) < rows["range_m"][-1]]
        sweeps = [sweep for sweep in self._recent if sweep.stamp_ns in rows["stamp_ns"]][-_CHECK_SWEEPS * located :]
        place, self._looked = Place.of(stretch, sweeps, float(rows["time"][-1])), (rows["time"][-1], here[-1, :3, 3])
        own = self._sight(scan, stretch.trajectory, "own", self._rig.mounts[0], sweeps[-1], stretch.noise_m)
        expected = [guess @ here[-1] for guess in self._guesses]
        poses = expected if located else self._distinct([*expected, *self._recognised(place)], place)
        found = sorted(
            filter(None, (self._judge(place, pose, own, here[-1]) for pose in poses)), key=lambda one: -one.score
        )
        found = [one for one in found if one.passes(_KEPT if located else _RIVAL)]
        rivals = [one for one in found[1:] if not alike(one.pose, found[0].pose, place.range_m / 10)]
        # A place must be found twice, so that one chance fit is never reported.
        again = bool(found) and any(alike(found[0].pose, pose, place.range_m / 10) for pose in expected)
        sure = again and not rivals and (located or found[0].passes(_FOUND))
        self.state, self.score = (
            LOCATED if sure else AMBIGUOUS if rivals else SEARCHING,
            found[0].score if found else 0.0,
        )
        # Outside the map the last guess stays, and odometry carries it to where the rig comes back.
        self._guesses = [one.pose @ invert(here[-1]) for one in found[: 1 if sure else None]] or self._guesses[:1]
        if sure:
            self._map_from_odom, self._covariance, self._hint = (
                self._guesses[0],
                np.linalg.inv(found[0].information),
                None,
            )

    def _recognised(self, place: Place) -> list[Array]:
        likenesses = self._map.likenesses(self._map.signature_of(place))
        if self._hint is not None:
            likenesses -= np.linalg.norm(self._map.poses[:, :2, 3] - self._hint, axis=1) / self._map.ranges_m
        numbers = np.argsort(-likenesses, kind="stable")[:_CANDIDATES].tolist()
        poses = [pose for number in numbers for pose, _ in self._map.recognise(place, number)]
        return [pose for pose in poses if self._hint is None or np.linalg.norm(pose[:2, 3] - self._hint) < _HINT_M]

    @staticmethod
    def _distinct(poses: list[Array], place: Place) -> list[Array]:
        return [
            pose for k, pose in enumerate(poses) if not any(alike(pose, other, place.blur_m) for other in poses[:k])
        ]

    def _judge(self, place: Place, pose: Array, own: Sight, odom_from_place: Array) -> _Candidate | None:
        """Measured against the map's nearest places, and then held against its nearest scan."""
        known = self._map
        numbers, distances = (column[:2] for column in known.nearest(pose[:3, 3]))
        measured = ((number, known.measure(place, pose, number)) for number in numbers[distances < _NEAR].tolist())
        if not (best := next(((number, overlap) for number, overlap in measured if overlap), None)):
            return None
        pose = known.poses[best[0]] @ best[1].earlier_from_later
        stamp_ns = int(known.stamps_ns[np.argmin(np.linalg.norm(known.positions - pose[:3, 3], axis=1))])
        odom_from_map, store, noise_m = odom_from_place @ invert(pose), known.store.of(stamp_ns), known.result.noise_m
        first = known.piece.trajectory.times.searchsorted(known.piece.trajectory.seconds(stamp_ns))
        part = known.piece.trajectory[max(first - 12, 0) : first + 12]
        part = Trajectory.from_poses(part.origin_ns, part.times, odom_from_map @ part.knot_poses())
        theirs = self._sight(store.scan(stamp_ns), part, store, store.mounts[0], self._recent[-1], noise_m)
        return _Candidate(
            pose,
            best[1].information,
            known.agreement(place, pose, self.state == LOCATED),
            contradiction(own, theirs, noise_m),
        )

    def _sight(self, scan: Scan, path: Trajectory, lidar: object, mount: Array, sweep: Sweep, noise_m: float) -> Sight:
        if lidar not in self._grids:
            self._grids[lidar] = choose_grid([scan.seen_by(0, mount[None]).points])
        return Sight.of(scan, path, self._grids[lidar], sweep.near_m, sweep.range_m, noise_m, mount)


def _as_mapped(rig: Rig, mapped: Rig) -> Rig:
    """A LiDAR in the frame of the map's is taken to be that one, and gets the corrections that mapping found."""
    if rig.lidar_frame == mapped.lidar_frame:
        spin = mapped.spin and replace(mapped.spin, stamped_at=rig.stamped_at)
        rig = replace(rig, spin=spin, elevation_offset_rad=mapped.elevation_offset_rad)
    return replace(rig, cameras=())


def _is_unusual(sweeps: Array) -> bool:
    return bool(sweeps["suspect"][-1] or sweeps["fit"][-1] < _USUAL_FIT * np.median(sweeps["fit"][-_USUAL_SWEEPS:]))
