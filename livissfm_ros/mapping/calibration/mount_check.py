"""Refines how further LiDARs sit on the first, from what each sees of the places that another sees or saw."""

from __future__ import annotations

from collections.abc import Callable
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
_WIDTHS = (16, 8, 4, 2, 1.5, 1, 1, 1)  # of the loss in each round, in units of the last
_PRIOR = np.diag(np.repeat([np.radians(3.0), 0.1], 3) ** -2.0)
_ALIKE = 20  # neighbouring matches share their errors, so this many count as one
_SURE_SIGMAS = 4.0


@dataclass(frozen=True)
class MountCheck:
    mounts: Array  # each LiDAR's `lidar_from_sensor`; as given, unless the scans show that to be wrong
    doubts_m: Array  # how unsure each one leaves a point at the scene's distance
    agreement: Array  # the share of each one's matches with the others that fit, against that with itself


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
    scan_of: Callable[[int], Scan],
    count: int,
    trajectory: Trajectory,
    given: Array,
    sizes_m: tuple[float, float, float],
) -> MountCheck:
    """From `count` scans. `sizes_m` are the range below which the rig sees itself, the scene's, and the noise."""
    near_m, range_m, noise_m = sizes_m
    numbers = np.unique(np.linspace(0, count - 1, _SCANS).round().astype(int)).tolist()
    views = [_view(scan_of(number), trajectory, len(given), near_m, range_m) for number in numbers]
    pairs = [(a, a + apart) for apart in _PARTNERS for a in range(len(views) - apart)]
    pairs = [pair[:: 1 if number % 2 else -1] for number, pair in enumerate(pairs)]
    relative = {(a, b): invert(views[b].pose) @ views[a].pose for a, b in pairs}
    mounts, prior, width_m = given.copy(), np.kron(np.eye(len(given) - 1), _PRIOR), max(2 * noise_m, 0.03)
    for width in _WIDTHS:
        moved = [view.moved(mounts @ invert(given)) for view in views]
        trees = [cKDTree(centres) for centres, _ in moved]
        hessian, gradient = prior.copy(), prior @ step_between(given, mounts)[1:].ravel()
        fitting, own_steps = np.zeros((2, 2, len(given))), {}
        for (a, b), pose in relative.items():
            every = len(moved[a][0]) // _MOST_MATCHES + 1
            centres, normals = (part[::every] for part in moved[a])
            places = transform(pose, centres)
            reach_m = max(range_m / 15, 1.5 * width * width_m)
            rows, nearest = match(trees[b], moved[b][1], places, normals @ pose[:3, :3].T, reach_m)
            sensors = views[a].sensors[::every][rows], views[b].sensors[nearest]
            distances, jacobian = linearise(pose, mounts, centres[rows], *(part[nearest] for part in moved[b]), sensors)
            weights = closeness(distances, width * width_m)
            weighted = jacobian.T * weights / (_ALIKE * (width * noise_m) ** 2)
            joint, slope = weighted @ jacobian, weighted @ distances
            # The pair's own pose is solved for and taken out, by the Schur complement.
            own = np.linalg.solve(joint[:6, :6] + _PRIOR, np.c_[joint[:6, 6:], slope[:6]])
            hessian += joint[6:, 6:] - joint[6:, :6] @ own[:, :-1]
            gradient += slope[6:] - joint[6:, :6] @ own[:, -1]
            own_steps[a, b] = own
            for side in sensors:
                np.add.at(
                    fitting, (slice(None), (sensors[0] != sensors[1]) * 1, side), np.stack([weights, 1 + 0 * weights])
                )
        step = -np.linalg.solve(hessian, gradient)
        mounts[1:] = apply_step(mounts[1:], step.reshape(-1, 6))
        relative = {pair: apply_step(pose, -own_steps[pair] @ np.r_[step, 1]) for pair, pose in relative.items()}

    levers = np.repeat([range_m, 1], 3)
    sigmas = np.r_[np.zeros(6), np.sqrt(np.diag(np.linalg.inv(hessian)))].reshape(-1, 6)
    changes = np.abs(step_between(given, mounts))
    wrong = ((changes > _SURE_SIGMAS * sigmas) & (changes * levers > noise_m / 4)).any(1)
    shares = (fitting[0] + _ALIKE) / (fitting[1] + _ALIKE)
    return MountCheck(np.where(wrong[:, None, None], mounts, given), (sigmas * levers).max(1), shares[1] / shares[0])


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
