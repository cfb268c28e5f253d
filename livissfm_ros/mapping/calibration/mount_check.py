"""Refines how further LiDARs sit on the first, from what each sees of the places that another sees or saw."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import apply_step, invert, step_between, transform
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.mapping.calibration.scan_pairs import Patches, closeness, match, pose_jacobian, spread_rows
from livissfm_ros.sensors.frames import Scan

_SCANS, _PARTNERS = 16, (1, 3, 7)
_MOST_MATCHES = 2500
_BLURS, _MOST_STEPS = (16, 6, 2.5, 1), 5  # the loss's width at each level, in units of the noise
_SETTLED, _LEAST_NOISE_M = 0.05, 0.015
_PRIOR = np.diag(np.repeat([np.radians(3.0), 0.1], 3) ** -2.0)
_ALIKE = 20  # neighbouring matches share their errors, so this many count as one
_SURE_SIGMAS = 4.0


@dataclass(frozen=True)
class MountCheck:
    mounts: Array  # each LiDAR's `lidar_from_sensor`; as given, unless the scans show that to be wrong
    doubts_m: Array  # how unsure each one leaves a point at the scene's distance
    agreement: Array  # the share of each one's matches with the others that fit, against the first one's with itself


@dataclass(frozen=True)
class _View:
    """A scan's flat places in the rig's frame at its stamp, deskewed, by the given mounts."""

    pose: Array
    centres: Array
    normals: Array
    sensors: Array

    def moved(self, changes: Array) -> tuple[Array, Array]:
        poses = changes[self.sensors]
        return transform(poses, self.centres), np.einsum("nij,nj->ni", poses[:, :3, :3], self.normals)


def check_mounts(
    read: Callable[[int], Scan], stamps_ns: Sequence[int], path: Trajectory, given: Array, sizes_m: Sequence[float]
) -> MountCheck:
    """`sizes_m` are the range within which the rig sees itself, the scene's distance, and the noise."""
    near_m, range_m, noise_m = sizes_m
    # LiDARs that look one way after the other let the path hide a wrong mount in a wobble with each scan. One pose
    # for each scan leaves that out.
    times = path.seconds(np.array(stamps_ns))
    path = Trajectory.from_poses(path.origin_ns, times, path.at(times))
    numbers = np.unique(np.linspace(2, len(stamps_ns) - 3, _SCANS).round().astype(int))
    views = [_view(read(stamps_ns[number]), path, len(given), near_m, range_m) for number in numbers]
    problem, levers = _Problem(views, given, range_m), np.repeat([range_m, 1], 3)
    for blur in _BLURS:
        for _ in range(_MOST_STEPS):
            if np.abs(problem.step(blur * max(noise_m, _LEAST_NOISE_M)) * levers).max() < _SETTLED * blur * noise_m:
                break
    sigmas = np.r_[np.zeros(6), np.sqrt(np.diag(np.linalg.inv(problem.hessian)))].reshape(-1, 6)
    changes = np.abs(step_between(given, problem.mounts))
    wrong = ((changes > _SURE_SIGMAS * sigmas) & (changes * levers > noise_m / 4)).any(1)
    mounts = np.where(wrong[:, None, None], problem.mounts, given)
    alike, across = (problem.fitting + _ALIKE) / (problem.matched + _ALIKE)
    return MountCheck(mounts, (sigmas * levers).max(1), across / alike[0])


class _Problem:
    """The mounts of all LiDARs but the first, and a pose for each pair of views."""

    def __init__(self, views: Sequence[_View], given: Array, range_m: float) -> None:
        self._views, self._given, self._range_m, self.mounts = views, given, range_m, given.copy()
        pairs = [(a, a + apart)[:: (-1) ** a] for apart in _PARTNERS for a in range(len(views) - apart)]
        self._b_from_a = {(a, b): invert(views[b].pose) @ views[a].pose for a, b in pairs}
        self.hessian = self._prior = np.kron(np.eye(len(given) - 1), _PRIOR)
        # Matches of each LiDAR: with itself in the first row, and with others in the second.
        self.fitting, self.matched = np.zeros((2, 2, len(given)))

    def step(self, noise_m: float) -> Array:
        """Match anew, and take one step of Gauss-Newton. Returns the mounts' part of it."""
        moved = [view.moved(self.mounts @ invert(self._given)) for view in self._views]
        trees, reach_m = [cKDTree(centres) for centres, _ in moved], max(self._range_m / 15, 3 * noise_m)
        self.hessian, self.fitting[:], self.matched[:] = self._prior.copy(), 0, 0
        gradient, own_steps = self._prior @ step_between(self._given, self.mounts)[1:].ravel(), {}
        for (a, b), pose in self._b_from_a.items():
            some = slice(None, None, len(moved[a][0]) // _MOST_MATCHES + 1)
            centres, normals = (part[some] for part in moved[a])
            rows, nearest = match(trees[b], moved[b][1], transform(pose, centres), normals @ pose[:3, :3].T, reach_m)
            sensors = self._views[a].sensors[some][rows], self._views[b].sensors[nearest]
            planes = moved[b][0][nearest], moved[b][1][nearest]
            distances, jacobian = linearise(pose, self.mounts, centres[rows], *planes, sensors)
            weights = closeness(distances, 2 * noise_m)
            weighted = jacobian.T * weights / (_ALIKE * noise_m**2)
            joint, slope = weighted @ jacobian, weighted @ distances
            # The pair's own pose is solved for and taken out, by the Schur complement.
            own = own_steps[a, b] = np.linalg.solve(joint[:6, :6] + _PRIOR, np.c_[joint[:6, 6:], slope[:6]])
            self.hessian += joint[6:, 6:] - joint[6:, :6] @ own[:, :-1]
            gradient += slope[6:] - joint[6:, :6] @ own[:, -1]
            for side in sensors:
                places = (sensors[0] != sensors[1]).astype(int), side
                np.add.at(self.fitting, places, weights)
                np.add.at(self.matched, places, 1)
        step = -np.linalg.solve(self.hessian, gradient)
        self.mounts[1:] = apply_step(self.mounts[1:], step.reshape(-1, 6))
        for pair, own in own_steps.items():
            self._b_from_a[pair] = apply_step(self._b_from_a[pair], -own @ np.r_[step, 1])
        return step.reshape(-1, 6)


def linearise(
    b_from_a: Array, mounts: Array, points: Array, centres: Array, normals: Array, sensors: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Distances of a's points from b's planes, and their Jacobian by `b_from_a` and all mounts but the first."""
    places, rows = transform(b_from_a, points), np.arange(len(points))
    jacobian = np.zeros((len(points), len(mounts) + 1, 6))
    jacobian[rows, sensors[0] + 1] = pose_jacobian(points - mounts[sensors[0], :3, 3], normals @ b_from_a[:3, :3])
    jacobian[rows, sensors[1] + 1] -= pose_jacobian(places - mounts[sensors[1], :3, 3], normals)
    jacobian[:, 1] = pose_jacobian(places - b_from_a[:3, 3], normals)
    return np.einsum("ij,ij->i", places - centres, normals), jacobian[:, 1:].reshape(len(points), 6 * len(mounts))


def _view(scan: Scan, trajectory: Trajectory, lidars: int, near_m: float, range_m: float) -> _View:
    pose = trajectory.at_stamps(scan.stamp_ns)
    points = transform(invert(pose), trajectory.place(scan.stamp_ns, scan.points, scan.offsets_s))
    sensors = np.zeros(len(points), int) if scan.sensors is None else scan.sensors.astype(int)
    groups = [np.flatnonzero(sensors == number) for number in range(lidars)]
    patches = [Patches.of(points, rows[spread_rows(points[rows], near_m, range_m)]) for rows in groups]
    centres, normals, rows = (
        np.concatenate([getattr(each, name) for each in patches]) for name in ("centres", "normals", "rows")
    )
    return _View(pose, centres, normals, sensors[rows])
