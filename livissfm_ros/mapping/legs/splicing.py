"""A leg joined to the path, by the sweeps that both have tracked."""

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import angle_of, apply_step, invert, step_between, transform
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.mapping.course import Course
from livissfm_ros.mapping.tracking.prediction import joined
from livissfm_ros.mapping.tracking.stretch import Stretch, turned
from livissfm_ros.mapping.verdict.witness import Witness
from livissfm_ros.vision.visual_map import VisualMap, longest_tracks

_COMPARED, _ALIGNED = 10, 4  # of the path's last sweeps
_SLACK_NOISES, _SLACK_SHARE = 3.0, 0.02  # the share is of the way
_LEAST_SPACING_S = 0.01


def agrees(path: Course, leg: Course) -> bool:
    """Whether a leg that started from nothing found the motion that the path has."""
    old, number = path.odometry.stretches[-1], _continuing(path, leg)
    if number is None:
        return False
    new, rows = leg.odometry.stretches[number], old.sweeps.rows[-_COMPARED:]
    if len(rows) < _COMPARED or not np.isin(rows["time"], new.sweeps["time"]).all():
        return False
    poses = old.trajectory.at(rows["time"])
    errors = invert(poses) @ _old_from_new(old, new) @ new.trajectory.at(rows["time"])
    errors_m = np.linalg.norm(errors[:, :3, 3], axis=1) + angle_of(errors) * rows["range_m"]
    way_m = np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1).sum()
    return bool(errors_m.max() < _SLACK_NOISES * old.noise_m + _SLACK_SHARE * way_m)


def splice(path: Course, leg: Course, tracks_per_image: int) -> None:
    """For a leg that `agrees`, or took over the path's tracker."""
    stretches, number = path.odometry.stretches, _continuing(path, leg)
    assert number is not None
    change = _old_from_new(stretches[-1], leg.odometry.stretches[number])
    for index, (new, witness) in enumerate(zip(leg.odometry.stretches[number:], leg.witnesses[number:], strict=True)):
        if index:
            change = np.eye(4)
            stretches.append(Stretch(new.trajectory[:0], new.noise_m))
            path.witnesses.append(Witness(path.rig.mounts))
        _extend(stretches[-1], new, change)
        _extend_tracks(stretches[-1].visual, new.visual, change, tracks_per_image)
        path.witnesses[-1].adopt(witness, stretches[-1].sweeps.rows)
    path.undecodable, path.untimed = path.undecodable + leg.undecodable, path.untimed + leg.untimed


def _continuing(path: Course, leg: Course) -> int | None:
    """The leg's stretch that has the path's last sweep."""
    end = path.odometry.stretches[-1].sweeps["time"][-1]
    return next((k for k, stretch in enumerate(leg.odometry.stretches) if end in stretch.sweeps["time"]), None)


def _old_from_new(old: Stretch, new: Stretch) -> Array:
    times = old.sweeps["time"][-_ALIGNED:]
    times = times[times >= new.sweeps["time"][0]]
    poses = new.trajectory.at(times)
    ends = old.trajectory.at(times) @ invert(poses) @ poses[-1]
    return apply_step(ends[-1], step_between(ends[-1], ends).mean(0)) @ invert(poses[-1])


def _extend(old: Stretch, new: Stretch, change: Array) -> None:
    end = old.sweeps["time"][-1] if len(old.sweeps) else -np.inf
    # The knots after the middle of the last sweep are the least sure, and the leg has seen what follows them.
    kept = old.trajectory[: int(old.trajectory.times.searchsorted(end + _LEAST_SPACING_S))]
    added = new.trajectory[int(new.trajectory.times.searchsorted(kept.times.max(initial=-np.inf) + _LEAST_SPACING_S)) :]
    if len(added):
        old.trajectory = joined(kept, Trajectory.from_poses(kept.origin_ns, added.times, change @ added.knot_poses()))
    old.sweeps.extend(turned(new.sweeps.rows[new.sweeps["time"] > end], change))
    old.noise_m = new.noise_m


def _extend_tracks(old: VisualMap, new: VisualMap, change: Array, per_image: int) -> None:
    """A landmark that both have seen at one pixel of one image is the same, which ties the seam in a tunnel."""
    names = [each["stamp_ns"] >> 8 << 8 | each["camera"] for each in (old.images.rows, new.images.rows)]
    _, shared, own = np.intersect1d(names[0], names[1], return_indices=True)
    added = np.flatnonzero(np.arange(len(new.images)) > own.max(initial=-1))
    images = np.full(len(new.images), -1)
    images[own], images[added] = shared, len(old.images) + np.arange(len(added))
    seen, landmarks = new.observations.rows.copy(), np.full(len(new.landmarks), -1)
    seen["image"] = images[seen["image"]]
    if len(shared):
        before = old.observations.rows[old.images["observed"][shared.min()] :]
        _, known, same = np.intersect1d(_spots(before), _spots(seen), return_indices=True)
        landmarks[seen["landmark"][same]] = before["landmark"][known]

    seen = longest_tracks(seen[seen["image"] >= len(old.images)], per_image)
    fresh = np.flatnonzero((np.bincount(seen["landmark"], minlength=len(landmarks)) > 1) & (landmarks < 0))
    rows = new.landmarks.rows[fresh]
    rows["position"] = transform(change, rows["position"])
    landmarks[fresh] = old.landmarks.extend(rows)
    seen["landmark"] = landmarks[seen["landmark"]]
    seen = seen[seen["landmark"] >= 0]
    seen = seen[np.argsort(seen["image"], kind="stable")]
    rows = new.images.rows[added]
    rows["observed"] = len(old.observations) + np.searchsorted(seen["image"], images[added])
    old.images.extend(rows)
    old.observations.extend(seen)


def _spots(observations: Array) -> Array:
    column, row = np.rint(8 * observations["pixel"].T).astype(np.int64) & (1 << 20) - 1
    return observations["image"].astype(np.int64) << 40 | row << 20 | column
