"""The mapper that the command line and the ROS node both feed."""

import time
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from livissfm_ros.errors import InputError
from livissfm_ros.kernels import on_this_thread
from livissfm_ros.lidar.sweep import FARTHEST_M
from livissfm_ros.mapping.announcer import Announcer
from livissfm_ros.mapping.assembly import Assembly, assemble
from livissfm_ros.mapping.calibration.camera_check import check_cameras, moving_times
from livissfm_ros.mapping.calibration.lidar_check import LidarCheck
from livissfm_ros.mapping.calibration.on_the_way import refine_cameras
from livissfm_ros.mapping.events import Event, MapCorrected, Progress
from livissfm_ros.mapping.final_adjustment import adjust_pieces
from livissfm_ros.mapping.legs.relay import Relay
from livissfm_ros.mapping.loops.closing import join_pieces
from livissfm_ros.mapping.loops.cutting import add_places
from livissfm_ros.mapping.map_result import MapResult
from livissfm_ros.mapping.state import CLASSES, State
from livissfm_ros.mapping.storage.checkpoint import load_state, save_state
from livissfm_ros.mapping.storage.frame_store import FrameStore
from livissfm_ros.mapping.storage.intake import Intake
from livissfm_ros.mapping.storage.prepared import PreparedFrames
from livissfm_ros.mapping.summary import summarise
from livissfm_ros.mapping.tracking.local_map import WINDOW
from livissfm_ros.mapping.tracking.odometry import Odometry
from livissfm_ros.mapping.tracking.tracker import Tracker
from livissfm_ros.mapping.verdict.second_attempt import better_attempt, troubled_spans
from livissfm_ros.mapping.verdict.witness import Witness
from livissfm_ros.sensors.frames import Image, Scan
from livissfm_ros.sensors.rig import Rig
from livissfm_ros.settings.mapping import MappingSettings
from livissfm_ros.tasks import Workers

# A kill should cost at most a small share of the run so far, and checkpoints at most this share of its time.
_CHECKPOINT_S, _LOST_SHARE, _CHECKPOINT_SHARE = 1.0, 0.1, 0.1
_SCANS_PER_CHECK = 5
_CALIBRATION_SCANS = 10  # with the cameras, beyond those that checked them, until their first refinement
_PATIENCE_S = 0.02  # with a leg, between two announcements


class Mapper:
    """Feed it scans and images from one thread, each sensor's in time order, and then call `finish`.

    It keeps its frames and a checkpoint in `folder`. A new mapper on the same folder, fed the same frames from the
    start, skips the work that was done. Given how many scans to expect, it has the `workers` track legs side by side,
    and lags behind the frames; otherwise it tracks each as it comes.
    """

    def __init__(
        self,
        rig: Rig,
        folder: Path,
        settings: MappingSettings | None = None,
        workers: Workers | None = None,
        expected_scans: int = 0,
    ) -> None:
        rig = replace(rig, elevation_offset_rad=0.0, spin=None)
        self.store = FrameStore(folder / "frames", rig)
        self._rig, self._folder, self._settings = rig, folder, settings or MappingSettings()
        self._intake = Intake(rig)
        self._frames = PreparedFrames(folder / "prepared", self.store, self._intake.batch, rig, self._settings)
        self._announcer = Announcer()
        self._seconds: dict[str, float] = defaultdict(float)
        self._started = time.monotonic()
        self._checkpoint_due = self._started + 2 * _CHECKPOINT_S
        self._lidar_check = LidarCheck(rig, self._settings.self_calibration)
        self._state: State = load_state(folder / "checkpoint.npz", CLASSES) or self._new_state(rig)
        self._lidar_check = self._state.lidar_check
        self._frames.correct(self._state.rig)
        self.resumed_scans, self._workers = self._state.next_scan, workers or Workers()
        # A seam between legs has a slight kink, which only the joint adjustment takes out.
        scans_for_legs = expected_scans if self._settings.adjustment == "joint" else 0
        self._relay = Relay(self._intake, self._frames, folder / "legs", self._workers, scans_for_legs)

    @property
    def scans_done(self) -> int:
        """Of those that were added, about how many are behind it."""
        tracked = [] if self._state.baton else self._intake.scans[self._state.next_scan - 1 : self._state.next_scan]
        return bisect_right(self._intake.all_scans, max([self._announcer.announced_ns, *tracked]))

    def subscribe(self, observer: Callable[[Event], None]) -> None:
        self._announcer.observers.append(observer)

    def add_scan(self, scan: Scan) -> None:
        if self._intake.is_new(self._intake.all_scans, scan.stamp_ns):
            self._frames.begin_with(scan)
            self.store.put_scan(scan)
            if self._intake.add_scan(scan.stamp_ns) and len(self._intake.scans) > 1 and not self._state.baton:
                self._frames.expect_scan(self._intake.scans[-2])
            self._advance()

    def add_image(self, image: Image) -> None:
        camera = self._intake.camera_number(image.camera)
        if self._intake.is_new(self._intake.images[camera], image.stamp_ns):
            self.store.put_image(image)
            if self._intake.add_image(camera, image.stamp_ns) and not self._state.baton:
                self._frames.expect_image(camera, image.stamp_ns)
            self._advance()

    def snapshot(self) -> MapResult:
        """The map so far, corrected by its loops."""
        return self._result(assemble(self._state.odometry.stretches, self._state.atlas), final=False)

    def catch_up(self) -> Iterator[None]:
        """Once all frames are added: track what is left, and yield often. `finish` does whatever this has not."""
        while self._can_map(self._state, ended=True):
            self._map_next(self._state)
            yield
        while self._state.odometry.handed_over:
            self._follow_legs(self._state, ended=True)
            yield
        self._announcer.scans(self._state)

    def finish(self) -> MapResult:
        """Map what is left, adjust everything together, and return the map in the frame of its first scan."""
        self._track_the_rest()
        self._reconsider()
        state = self._state
        if not state.odometry.stretches:
            raise InputError(
                f"None of the {len(self._intake.all_scans)} scans has enough points to map. Check the LiDAR topic, and "
                "the settings mapping.min_range_m and mapping.max_range_m."
            )
        if state.pieces is None:
            with self._stage("loops"):
                join_pieces(state.atlas, last_chance=True)
                state.atlas.graph.optimise()
            state.pieces, state.rounds = assemble(state.odometry.stretches, state.atlas), 0
        with self._stage("final adjustment"):
            read = self._frames.for_task(self._intake.batch).sweeps
            adjust_pieces(state, state.pieces, read, self._settings, self._workers, self._adjusted)
        with self._stage("verdict"):
            for piece in state.pieces:
                witness = Witness.review(state.witnesses, piece.trajectory, piece.sweeps, self._frames.scan)
                piece.objections = witness.objections()
        self._announcer.emit(MapCorrected("final adjustment"))
        return self._result(state.pieces, final=True)

    def _new_state(self, rig: Rig, wary: Sequence[tuple[int, int]] = ()) -> State:
        odometry = Odometry(self._settings.adjustment == "joint", wary)
        rig = self._lidar_check.corrected(rig)
        return State(
            rig=rig,
            believed=rig,
            odometry=odometry,
            cameras_in_use=None if rig.cameras else [],
            lidar_check=self._lidar_check,
        )

    def _advance(self) -> None:
        while self._can_map(self._state, ended=False):
            self._map_next(self._state)
        if (state := self._state).odometry.handed_over and state.next_scan < len(self._intake.scans):
            self._follow_legs(state, ended=False)

    def _can_map(self, state: State, ended: bool) -> bool:
        if state.baton or state.next_scan >= len(self._intake.scans):
            return False
        return ended or self._intake.ready(state.next_scan + self._relay.lead(state.next_scan), state.rig)

    def _map_next(self, state: State) -> None:
        self._map_scan(state, self._intake.scans[state.next_scan])
        if state.next_scan % _SCANS_PER_CHECK == 0 and self._check_lidars(state, last_chance=False):
            return
        if self._camera_check_due(state):
            self._check_cameras(state, state.odometry.tracker, last_chance=False)
        else:
            self._calibrate_if_due(state)
            self._relay.take_over(state)
        self._report_progress(state)
        self._checkpoint(now=state.baton is not None)

    @staticmethod
    def _camera_check_due(state: State) -> bool:
        return state.cameras_in_use is None and state.next_scan % _SCANS_PER_CHECK == 0

    def _track_the_rest(self) -> None:
        for _ in self.catch_up():
            pass
        state = self._state
        tracker = state.odometry.end_stretch(state.rig)
        if self._check_lidars(state, last_chance=True):
            self._track_the_rest()
        elif state.cameras_in_use is None and state.odometry.stretches:
            self._check_cameras(state, tracker, last_chance=True)
            self._track_the_rest()
        else:
            self._follow_odometry(state)
            self._announcer.scans(state)

    def _reconsider(self) -> None:
        """Where the witnesses object, track again another way, and keep the attempt that they contradict less."""
        state = self._state
        if state.first_attempt is None and not state.reconsidered and (spans := troubled_spans(state)):
            self._state = self._new_state(self._rig, spans)
            self._state.first_attempt = state
            self._checkpoint(now=True)
            self._track_the_rest()
        if (first := self._state.first_attempt) is not None:
            self._state.first_attempt = None
            self._state = better_attempt(first, self._state, len(self._intake.scans))
            self._announcer.emit(MapCorrected("mapped again"))
        self._state.reconsidered = True

    def _map_scan(self, state: State, stamp_ns: int) -> None:
        with self._stage("registration"):
            state.track(stamp_ns, self._intake.key_images, self._frames)
        state.next_scan, state.pieces = state.next_scan + 1, None
        self._follow_odometry(state)
        self._announcer.scans(state)

    def _follow_legs(self, state: State, ended: bool) -> None:
        """While it waits, it announces the last leg's scans one by one, so that the map is seen to grow."""
        tracked_ns = self._intake.scans[state.next_scan - 1]
        with self._stage("registration"):
            grown = self._relay.advance(state, ended, _PATIENCE_S * ended)
        if grown:
            self._announcer.scans(state, until_ns=tracked_ns)
            state.pieces = None
            self._follow_odometry(state)
            self._calibrate_if_due(state)
            self._checkpoint()
        self._announcer.one_scan(state)
        self._report_progress(state)

    def _follow_odometry(self, state: State) -> None:
        if self._settings.loop_closure and state.cameras_in_use is not None:
            with self._stage("loops"), on_this_thread():
                corrected = add_places(state, self._frames, self._folder / "places")
            if corrected:
                self._announcer.emit(MapCorrected("loop"))
        if state.odometry.tracker and state.next_scan % _SCANS_PER_CHECK:
            return
        with self._stage("verdict"):
            state.hear(self._frames)
            self._announcer.doubts(state, self._intake.scans[0])

    def _report_progress(self, state: State) -> None:
        if state.first_attempt:
            self._announcer.emit(Progress("mapping again", state.next_scan, len(self._intake.scans)))

    def _check_lidars(self, state: State, last_chance: bool) -> bool:
        """Returns whether all begins again, as the scans turn out to be other than they were taken for."""
        with self._stage("LiDAR check"):
            changed = self._lidar_check.changes_rig(state.odometry.stretches, self._frames.scan, last_chance)
        if changed:
            self._state = self._new_state(self._rig)
            self._frames.correct(self._state.rig)
            self._checkpoint(now=True)
            self._announcer.emit(MapCorrected("mapped again"))
        return changed

    def _check_cameras(self, state: State, tracker: Tracker | None, last_chance: bool) -> None:
        """The LiDAR goes alone until the rig has moved enough to check the cameras; then they join."""
        stretch = max(state.odometry.stretches, key=lambda stretch: len(stretch.sweeps), default=None)
        if stretch is None or not (last_chance or stretch.duration_of(moving_times(stretch)) >= state.next_check_s):
            return
        self._announcer.emit(Progress("checking the cameras", 0, 1))
        with self._stage("camera check"):
            checks = check_cameras(
                state.rig.cameras, self._intake.key_images, stretch, self._frames, self._settings.self_calibration
            )
        self._announcer.emit(Progress("checking the cameras", 1, 1))
        if not (last_chance or all(check.decided or state.next_check_s >= check.patience_s for check in checks)):
            state.next_check_s *= 2
            return
        rig = replace(state.rig, cameras=tuple(check.camera for check in checks))
        in_use, tracked = [number for number, check in enumerate(checks) if check.usable], state.next_scan
        if in_use and not (tracker and tracker.can_take_views() and self._went_well(state)):
            self._state, tracker = self._new_state(rig, state.odometry.wary), None
            self._state.first_attempt, state = state.first_attempt, self._state
        state.rig, state.believed, state.cameras_in_use = rig, rig, in_use
        state.warnings = [warning for check in checks for warning in check.warnings]
        if self._settings.self_calibration and in_use:
            state.next_calibration = tracked + _CALIBRATION_SCANS
        if tracker and in_use:
            self._add_views(state, tracker)
        while state.next_scan < tracked - WINDOW:
            self._map_scan(state, self._intake.scans[state.next_scan])
            self._announcer.emit(Progress("adding the cameras", state.next_scan, tracked - WINDOW))
            self._checkpoint()
        self._announcer.emit(MapCorrected("cameras joined"))

    def _went_well(self, state: State) -> bool:
        """Whether every scan so far is in one stretch, to which no witness objects."""
        state.hear(self._frames)
        tracked = (state.odometry.stretches[0].sweeps["part"] == 0).sum()
        return tracked == state.next_scan and not state.witnesses[0].objections()

    def _add_views(self, state: State, tracker: Tracker) -> None:
        rows = tracker.stretch.sweeps.rows[["stamp_ns", "part"]].tolist()
        for done, (stamp_ns, part) in enumerate(rows, 1):
            with self._stage("registration"):
                sweep = self._frames.sweeps(stamp_ns)[part]
                tracker.take_views(state.views_until(sweep, self._intake.key_images, self._frames))
            self._announcer.emit(Progress("adding the cameras", done, len(rows)))

    def _calibrate_if_due(self, state: State) -> None:
        if 0 < state.next_calibration <= state.next_scan:
            with self._stage("camera check"):
                refine_cameras(state, self._frames, self._settings)

    def _adjusted(self, done: int, total: int) -> None:
        self._checkpoint()
        self._announcer.emit(Progress("final adjustment", done, total))

    def _result(self, pieces: list[Assembly], final: bool) -> MapResult:
        result = summarise(self._state, pieces, self._intake, self._rig, final)
        result.seconds, result.intensity_scale = dict(self._seconds), self._frames.intensity_factor
        result.max_range_m = self._settings.max_range_m or FARTHEST_M
        return result

    def _checkpoint(self, now: bool = False) -> None:
        """On beginning again it cannot wait: the last one names places that are about to be written anew."""
        if (start := time.monotonic()) >= self._checkpoint_due or now:
            with self._stage("checkpoints"):
                save_state(self._state, self._folder / "checkpoint.npz")
            affordable_s = (time.monotonic() - start) / _CHECKPOINT_SHARE
            self._checkpoint_due = start + max(_CHECKPOINT_S, affordable_s, _LOST_SHARE * (start - self._started))

    @contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._seconds[name] += time.perf_counter() - start
