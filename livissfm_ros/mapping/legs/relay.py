"""Where legs begin, who tracks them, and the order in which they join the path.

Every choice rests on the recording alone, so the path does not depend on the number of workers or on timing.
"""

from bisect import bisect_left
from collections import deque
from concurrent.futures import Future, wait
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np

from livissfm_ros.lidar.point_factors import point_factors
from livissfm_ros.lidar.voxel_map import VoxelMap
from livissfm_ros.mapping.adjustment.whole_piece import tracks_per_image
from livissfm_ros.mapping.course import Course
from livissfm_ros.mapping.legs.leg import Leg, load_leg, save_leg, track_leg
from livissfm_ros.mapping.legs.splicing import agrees, splice
from livissfm_ros.mapping.state import Baton, State
from livissfm_ros.mapping.storage.checkpoint import digest
from livissfm_ros.mapping.storage.intake import Intake
from livissfm_ros.mapping.storage.prepared import PreparedFrames
from livissfm_ros.mapping.tracking.prediction import PAUSE_S
from livissfm_ros.tasks import Workers

_LEG_SCANS, _LEAST_LEG_SCANS, _OVERLAP_SCANS = 250, 90, 14
_CUTS = (0, -5, 5, -10, 10)  # the scans round an even cut among which the best is taken
_MOST_REFINEMENTS = 3
_FORESIGHT = 4  # a camera's clock that is known over some time is trusted for so many times as long


@dataclass(frozen=True)
class _Running:
    leg: Leg
    end_scan: int
    name: Future[str]


class Relay:
    """Once the first seconds have settled the calibration, it takes the tracking over from the mapper."""

    def __init__(
        self, intake: Intake, frames: PreparedFrames, folder: Path, workers: Workers, expected_scans: int
    ) -> None:
        self._intake, self._frames, self._folder = intake, frames, folder
        self._workers, self._expected_scans = workers, expected_scans
        self._running: deque[_Running] = deque()
        self._likely = expected_scans > 2.5 * _LEAST_LEG_SCANS
        if self._likely:
            workers.start(-(-expected_scans // _LEAST_LEG_SCANS))

    def lead(self, scan: int) -> int:
        """How many more scans to read before this one is tracked, so that a second core prepares them meanwhile."""
        return min(2 * scan, _LEG_SCANS) * self._likely

    def take_over(self, state: State) -> None:
        """If the calibration is settled, and enough is left."""
        calibrated = not state.next_calibration or state.calibration_rests or len(state.rigs) >= _MOST_REFINEMENTS
        if not (state.lidar_check.decided and state.cameras_in_use is not None and calibrated):
            return
        # A second attempt cuts as the first did, and so finds most of its legs done.
        before = state.first_attempt and state.first_attempt.baton
        if not state.odometry.tracker or (before and state.next_scan < before.first_scan):
            return
        left = self._expected_batches(state.next_scan) - state.next_scan
        if left < 2 * _LEAST_LEG_SCANS:
            return
        state.hear(self._frames, to_the_end=True)
        name = digest([state.rig, state.next_scan, [stretch.trajectory for stretch in state.odometry.stretches]])
        save_leg(Course(**{each.name: getattr(state, each.name) for each in fields(Course)}), self._folder, name)
        legs = 2 * -(-left // (2 * _LEG_SCANS))  # an even number keeps two cores busy to the end
        state.baton, state.calibration_rests = Baton(state.next_scan, -(-left // legs), name), True
        state.odometry.hand_over()
        self._frames.stop_expecting()

    def advance(self, state: State, ended: bool, patience_s: float) -> bool:
        """Start the legs that can be. Returns whether one was added to the path. `ended` says that all has arrived."""
        baton = state.baton
        assert baton is not None
        while sum(not each.name.done() for each in self._running) <= self._workers.count:
            if not self._start_next(state, baton, ended):
                break
        if not self._running or not wait([self._running[0].name], patience_s).done:
            return False
        running = self._running.popleft()
        course = load_leg(self._folder, name := running.name.result(), to_go_on=False)
        if not running.leg.after and not agrees(state, course):
            self._running.appendleft(self._start(replace(running.leg, after=baton.last_leg), running.end_scan))
            return False
        images = sum(map(len, running.leg.intake.key_images)) * self._expected_scans / len(running.leg.intake.all_scans)
        splice(state, course, tracks_per_image(int(images)))
        baton.last_leg, baton.legs, state.next_scan = name, baton.legs + 1, running.end_scan
        state.odometry.handed_over = not running.leg.last
        return True

    def _expected_batches(self, known: int) -> int:
        """Judged by the first, so many of which are known."""
        scans = bisect_left(self._intake.all_scans, self._intake.scans[known - 1])
        return self._expected_scans * max(known - 1, 1) // max(scans, 1)

    def _start_next(self, state: State, baton: Baton, ended: bool) -> bool:
        if self._running and self._running[-1].leg.last:
            return False
        number = baton.legs + len(self._running)
        first = self._running[-1].end_scan if self._running else state.next_scan
        end = baton.first_scan + (number + 1) * baton.leg_scans
        last = end + baton.leg_scans // 4 >= len(self._intake.scans)
        if not ended and (last or not self._intake.ready(end + max(_CUTS), state.rig)):
            return False
        rigs = (rig for scans, rig in state.rigs if _FORESIGHT * scans >= first and 2 * scans > baton.first_scan)
        if (rig := next(rigs, None) if state.next_calibration else state.rig) is None:
            return False
        end = len(self._intake.scans) if last else max((end + shift for shift in _CUTS), key=self._ease)
        intake = self._intake.part(max(first - _OVERLAP_SCANS, 0), end, rig)
        wary = [span for span in state.odometry.wary if span[0] <= intake.scans[-1] and span[1] >= intake.scans[0]]
        known = state.cameras_in_use or [], wary, state.odometry.origin_ns, last
        leg = Leg(intake, min(first, _OVERLAP_SCANS), rig, *known, after="" if number else baton.last_leg)
        self._running.append(self._start(leg, end))
        return True

    def _start(self, leg: Leg, end_scan: int) -> _Running:
        frames = self._frames.for_task(leg.intake.batch)
        return _Running(leg, end_scan, self._workers.submit(track_leg, leg, frames, self._folder))

    def _ease(self, cut: int) -> float:
        """Of starting from nothing before this scan: surfaces should face all ways, and the scans not pause."""
        stamps_ns = self._intake.scans[cut - _OVERLAP_SCANS : cut]
        sweeps = self._frames.sweeps(stamps_ns[0])
        if not sweeps or np.diff(stamps_ns).max() > PAUSE_S * 1e9:
            return 0.0
        voxels, sweep = VoxelMap(), sweeps[0]
        voxels.add_from(points := sweep.points.astype(float), np.eye(4), sweep.column_rad)
        return point_factors(voxels, points, sweep.weights, np.zeros(len(points), np.int32), np.zeros((1, 3))).support
