"""Alternating registration: cameras seed a sweep, and the sweep's surfaces give depth to the cameras."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import angle_of, apply_step, invert, step_between
from livissfm_ros.geometry.trajectory import STENCIL, Trajectory
from livissfm_ros.lidar.sweep import Sweep
from livissfm_ros.mapping.adjustment.priors import PosePriors
from livissfm_ros.mapping.tracking.breaks import images_break, scans_break
from livissfm_ros.mapping.tracking.local_map import LocalMap
from livissfm_ros.mapping.tracking.prediction import GATE_RAD, coasting, guesses, joined, knot_times
from livissfm_ros.mapping.tracking.registration import Registrar, Registration
from livissfm_ros.mapping.tracking.search import Search, doubt_m
from livissfm_ros.mapping.tracking.stretch import Stretch
from livissfm_ros.vision.view import View

_TAIL, _FREE_TAIL = 7, 3  # knots before a sweep that its registration reads, and that it may move
_SIMULTANEOUS_NS = 2_000_000
# Shares of the usual fit: one that ends a search, one below which a search begins, and the least that are kept.
_SURE_FIT, _DOUBTFUL_FIT = 0.9, 0.75
_LEAST_FIT, _LEAST_FIT_PAST_GATE = 0.45, 0.6
_CLEARLY, _SILENCE_S = 1.03, 1.2
_WEAK_CONSTRAINT, _LONG_STEP_S = 0.05, 0.25
_FARTHEST_DEPTH = 6.0  # in scene distances
_BLUR_RANGE_M = (0.12, 1.0)
# A camera pose is only as good as the calibration and the landmarks behind it.
_CAMERA_COVARIANCE = np.diag([0.005] * 3 + [0.01] * 3) ** 2
_UNKNOWN_INFORMATION = np.diag([100.0] * 3 + [4.0] * 3)


@dataclass(frozen=True)
class Attempt:
    registration: Registration
    cameras: PosePriors | None
    suspect: bool
    surprise_m: float  # how far the sweep's points lay from where they were expected
    good: bool


class Tracker:
    def __init__(self, origin_ns: int, first: Sweep, views: Sequence[View], velocity: Array, noise_m: float) -> None:
        times = knot_times(Trajectory(origin_ns, np.zeros(0), np.zeros((0, 4)), np.zeros((0, 3))), first, [])
        poses = apply_step(np.eye(4), (times - times.mean())[:, None] * velocity)
        self.stretch = Stretch(Trajectory.from_poses(origin_ns, times, poses), noise_m)
        self.local = LocalMap(noise_m)
        self._first_velocity, self._surprise_m = velocity, 0.2
        self._known_times, self._known_hessians = np.zeros(0), np.zeros((0, 6, 6))  # of the last sweeps and images
        self._record(first, np.eye(6), fit=1.0, constraint=1 / 3)
        self._add_views(views, first)

    def attempt(self, sweep: Sweep, views: Sequence[View], hint: Trajectory | None = None) -> Attempt:
        """Register a sweep without keeping it. `views` are the images up to its end; `hint` is a better guess."""
        trajectory, sweeps = self.stretch.trajectory, self.stretch.sweeps
        tail = trajectory[-_TAIL:]
        times = knot_times(tail, sweep, [float(tail.seconds(view.lidar_stamp_ns)) for view in views])
        predicted = coasting(tail, times)
        if len(trajectory) == 1:
            predicted[1:].step((times - tail.times[0])[:, None] * self._first_velocity)
        if hint is not None:
            predicted[len(tail) :].step(step_between(predicted.at(times), hint.at(times)))
        # Only a sweep that was taken over time says anything about the knots before it.
        timed = len(times) > 1 and len(self._known_times) > 0
        known = [PosePriors(self._known_times, tail.at(self._known_times), self._known_hessians)] if timed else []
        held = max(1, len(tail) - _FREE_TAIL) if timed else len(tail)
        alone = Registrar(sweep, self.local.voxels, held, known, int(min(sweeps["open"][1:][-5:], default=3)))
        blur_m = float(np.clip(self._surprise_m, *_BLUR_RANGE_M))

        cameras, start, best = self._register(alone, predicted, self._locate(views), blur_m)
        since, usual_fit = tail.times[-1], self._usual("fit", 0.2)
        # The priors on the last knots would pull every guess back to coasting.
        search = Search(replace(alone, held=len(tail), priors=()), start, len(tail), doubt_m(times[-1] - since))
        rival = best
        broken = not best.degeneracy.open and scans_break(start, best.trajectory, since)
        if not self._as_usual(best, _SURE_FIT if broken else _DOUBTFUL_FIT):
            found = search.among(guesses(tail, times, sweep.range_m), partial(self._as_usual, share=_SURE_FIT))
            rival = search.slide(found)
        elif best.degeneracy.constraint < _WEAK_CONSTRAINT and not cameras and times[-1] - since > _LONG_STEP_S:
            rival = search.slide(best)
        if search.merit(rival) > search.merit(best) + np.log(_CLEARLY):
            best, cameras = rival, None
        turn = angle_of(invert(tail.at(since)) @ best.trajectory.at(times[-1]))
        good = best.factors.fit > (_LEAST_FIT if turn < GATE_RAD else _LEAST_FIT_PAST_GATE) * usual_fit
        # After a long silence a middling fit is as likely a wrong place as the right one.
        good = good and (times[-1] - since < _SILENCE_S or self._as_usual(best, _DOUBTFUL_FIT))
        suspect = scans_break(start, best.trajectory, since)
        return Attempt(best, cameras, suspect, _distance(start, best.trajectory, sweep), bool(good))

    @staticmethod
    def _register(
        alone: Registrar, predicted: Trajectory, cameras: PosePriors | None, blur_m: float
    ) -> tuple[PosePriors | None, Trajectory, Registration]:
        """From the cameras' seed if there is one. Returns the cameras unless they misled, the seed and the result."""
        if cameras is None:
            return None, predicted, alone.register(predicted, blur_m)
        registrar = replace(alone, priors=[*alone.priors, cameras])
        seed = registrar.follow_priors(predicted)
        seeded = registrar.register(seed, blur_m)
        if _distance(seed, predicted, alone.sweep) > 2 * blur_m and not seeded.degeneracy.open:
            # The cameras may be following something that moves.
            rival = alone.register(predicted, blur_m)
            if rival.factors.support > _CLEARLY * seeded.factors.support:
                return None, predicted, rival
        return cameras, seed, seeded

    def _as_usual(self, registration: Registration, share: float) -> bool:
        """Whether it has this share of the usual fit. Where geometry is open, support comes and goes by chance."""
        factors, by_chance = registration.factors, self.stretch.sweeps["degenerate"][-3:].any()
        supported = by_chance or factors.support >= share**1.5 * self._usual("support", 0.0)
        return supported and factors.fit >= share * self._usual("fit", 0.2)

    def accept(self, sweep: Sweep, views: Sequence[View], attempt: Attempt) -> None:
        stretch, registration = self.stretch, attempt.registration
        stretch.trajectory = joined(stretch.trajectory[:-_TAIL], registration.trajectory)
        self._surprise_m += 0.2 * (attempt.surprise_m - self._surprise_m)
        times, hessians = sweep.slice_times(stretch.trajectory), registration.hessians
        if attempt.cameras:
            times, hessians = np.r_[times, attempt.cameras.times], np.r_[hessians, attempt.cameras.hessians]
        movable = stretch.trajectory.times[-STENCIL - 1 :][0]
        known_times, known_hessians = np.r_[self._known_times, times], np.r_[self._known_hessians, hessians]
        recent = known_times >= movable
        self._known_times, self._known_hessians = known_times[recent], known_hessians[recent]
        degeneracy = registration.degeneracy
        self._record(
            sweep,
            degeneracy.projector,
            fit=registration.factors.fit,
            support=registration.factors.support,
            constraint=degeneracy.constraint,
            open=degeneracy.open,
            degenerate=degeneracy.open > 0,
            located=attempt.cameras is not None,
            suspect=attempt.suspect,
            covariance=np.linalg.inv(hessians.sum(0) + _UNKNOWN_INFORMATION),
        )
        self._add_views(views, sweep)

    def _add_views(self, views: Sequence[View], sweep: Sweep) -> None:
        depths = partial(self.local.voxels.depths, range_m=_FARTHEST_DEPTH * sweep.range_m)
        for view in views:
            self.stretch.visual.add(view, self.stretch.trajectory, depths)

    def _record(self, sweep: Sweep, projector: Array, **quality: object) -> None:
        trajectory, sweeps = self.stretch.trajectory, self.stretch.sweeps
        self.local.add(sweep, len(sweeps), projector, trajectory)
        time = sweep.slice_times(trajectory).mean()
        shape = {"part": sweep.part, "range_m": sweep.range_m, "near_m": sweep.near_m, "noise_m": self.stretch.noise_m}
        sweeps.append(stamp_ns=sweep.stamp_ns, time=time, projector=projector, **shape, **quality)

    def _usual(self, quality: str, at_first: float) -> float:
        values = self.stretch.sweeps[quality][1:][-7:]
        return float(np.median(values)) if len(values) else at_first

    def _locate(self, views: Sequence[View]) -> PosePriors | None:
        trajectory, located = self.stretch.trajectory, []
        for _, group in groupby(views, lambda view: round(view.lidar_stamp_ns / _SIMULTANEOUS_NS)):
            together = list(group)
            if (pose := self.stretch.visual.locate(together, trajectory)) and not images_break(pose):
                covariance = np.linalg.inv(pose.hessian + _UNKNOWN_INFORMATION) + _CAMERA_COVARIANCE
                located.append(
                    (trajectory.seconds(together[0].lidar_stamp_ns), pose.map_from_rig, np.linalg.inv(covariance))
                )
        return PosePriors(*map(np.array, zip(*located, strict=True))) if located else None


def _distance(one: Trajectory, other: Trajectory, sweep: Sweep) -> float:
    """About how far apart the sweep's points lie by the two trajectories' last poses."""
    motion = invert(one.at(one.times[-1])) @ other.at(other.times[-1])
    return float(np.linalg.norm(motion[:3, 3]) + angle_of(motion) * sweep.range_m)
