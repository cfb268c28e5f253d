"""A camera's clock offset and orientation, from how it and the LiDAR each saw the rig move."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import angle_of, apply_step, invert, make_pose, rotation_vector
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.mapping.adjustment.calibration import reveals_calibration
from livissfm_ros.mapping.calibration.readings import FAR_OFF, wrong_extrinsics
from livissfm_ros.sensors.rig import RigCamera

WIDEST_OFFSET_S = 0.6
_GRID_S = 0.01
_LEAST_TURN_ERROR_RAD, _DIRECTION_ERROR_RAD = 3e-4, 0.02
# A change must remove this share of the disagreement. Without sway much of what it could remove is chance.
_LEAST_GAIN, _LEAST_GAIN_SWAYING = 0.3, 0.04
_OFFSET_SIGMA_S, _TURN_SIGMA_RAD, _DRIFT_SIGMA = 0.3, 0.1, 0.01
_WORST_FIT_RAD = 0.015
_GROSS_RAD = np.radians(15)


@dataclass(frozen=True)
class Motions:
    """Between pairs of a camera's images, by two-view geometry."""

    times: Array  # (N, 2), on the camera's clock
    poses: Array  # first_from_second, with unit baselines
    direction_weights: Array  # 0 where the direction of travel is not to be trusted
    open_axes: Array  # (N, 3), in the trajectory's frame: about which the LiDAR cannot tell how it turned; or zero


@dataclass(frozen=True)
class Verdict:
    camera: RigCamera  # as it fits the motion
    mistake: str = ""  # what is wrong with the given extrinsic, if it is grossly so
    timed: bool = False  # the motion was uneven enough to tell the clock offset


def fit_camera(camera: RigCamera, motions: Motions, trajectory: Trajectory) -> Verdict:
    fit = _Fit(camera, motions, trajectory)
    mistake, extrinsic, fitted = fit.read_extrinsic()
    if np.median(np.linalg.norm(fit.turn_errors(fitted), axis=1)) > _WORST_FIT_RAD:
        return Verdict(camera)  # nothing fits, which says more about these measurements than about the calibration
    camera = replace(camera, lidar_from_camera=extrinsic)
    clocked = fit.refine(replace(camera, clock_offset_s=fit.offset_s), turn=False)
    camera = fit.better(clocked, camera, _LEAST_GAIN)
    least_gain = _LEAST_GAIN_SWAYING if reveals_calibration(trajectory) else _LEAST_GAIN
    camera = fit.better(fit.refine(camera), camera, least_gain)
    camera = fit.better(fit.refine(clocked), camera, _LEAST_GAIN)
    camera = fit.better(fit.refine(camera, drift=True), camera, _LEAST_GAIN)
    others = min(fit.cost(replace(camera, clock_offset_s=camera.clock_offset_s + shift)) for shift in (-0.2, 0.2))
    return Verdict(camera, mistake, others > 1.3 * fit.cost(camera))


class _Fit:
    """How well trial calibrations of one camera explain its motions."""

    def __init__(self, camera: RigCamera, motions: Motions, trajectory: Trajectory) -> None:
        self._camera, self._motions, self._trajectory = camera, motions, trajectory
        self._turns, self._blind = rotation_vector(motions.poses), motions.open_axes.any(1)
        # How far the rig turned does not depend on the extrinsic, so the clock can be searched first.
        offsets = camera.clock_offset_s + np.arange(-WIDEST_OFFSET_S, WIDEST_OFFSET_S + _GRID_S / 2, _GRID_S)
        turned = np.array([np.linalg.norm(rotation_vector(_moves(trajectory, motions, t)), axis=1) for t in offsets])
        misfits = np.abs(turned - np.linalg.norm(self._turns, axis=1))
        if self._blind.any():
            errors = np.array([self.turn_errors(replace(camera, clock_offset_s=t)) for t in offsets])
            misfits[:, self._blind] = np.linalg.norm(errors[:, self._blind], axis=2) / 1.5
        best = int(np.argmin(np.sqrt(misfits).mean(1)))
        self.offset_s = float(offsets[best])
        self._sigma_rad = max(1.5 * float(np.median(misfits[best])), _LEAST_TURN_ERROR_RAD)

    def read_extrinsic(self) -> tuple[str, Array, RigCamera]:
        """The mistake in the given extrinsic, if any; the extrinsic without it; and the camera fitted from there."""
        given, moves = self._camera.lidar_from_camera, _moves(self._trajectory, self._motions, self.offset_s)
        readings = {
            "": given,
            **wrong_extrinsics(given),
            FAR_OFF: make_pose(_free_orientation(self._motions, moves, self._sigma_rad), given[:3, 3]),
        }
        fitted, costs = {}, {}
        for mistake, pose in readings.items():
            start = replace(self._camera, clock_offset_s=self.offset_s, lidar_from_camera=pose)
            refined = self.refine(start)
            near = mistake == FAR_OFF or angle_of(invert(pose) @ refined.lidar_from_camera) < _GROSS_RAD
            fitted[mistake] = refined if near else start
            # On a straight drive a free rotation always fits a little better, so the simpler readings get a start.
            costs[mistake] = self.cost(fitted[mistake]) * {"": 0.4, FAR_OFF: 1.5}.get(mistake, 1.0)
        mistake = min(costs, key=costs.__getitem__)
        return mistake, readings[mistake], fitted[mistake]

    def turn_errors(self, trial: RigCamera) -> Array:
        motions = self._motions
        poses = self._trajectory.at(motions.times + self._lags_s(trial)) @ trial.lidar_from_camera
        errors = rotation_vector(invert(poses[:, 0]) @ poses[:, 1]) - self._turns
        # The LiDAR still knows where its open axis points, as an accelerometer knows down.
        before, after = np.einsum("nkij,ni->knj", poses[:, :, :3, :3], motions.open_axes)
        errors[self._blind] = (np.einsum("nij,nj->ni", motions.poses[:, :3, :3], after) - before)[self._blind]
        return errors

    def _lags_s(self, trial: RigCamera) -> Array:
        return trial.lag_s(self._trajectory.origin_ns + (self._motions.times * 1e9).astype(np.int64))

    def cost(self, trial: RigCamera) -> float:
        return float(np.sqrt(1 + self._errors(trial) ** 2).mean() - 0.8)

    def better(self, new: RigCamera, old: RigCamera, least_gain: float) -> RigCamera:
        return new if self.cost(new) < (1 - least_gain) * self.cost(old) else old

    def refine(self, start: RigCamera, turn: bool = True, drift: bool = False) -> RigCamera:
        """Its clock offset; with `turn` its orientation, and with `drift` also its clock's rate."""

        def moved(values: Array) -> RigCamera:
            step = np.r_[values[1:4] * _TURN_SIGMA_RAD if turn else np.zeros(3), np.zeros(3)]
            offset_s = start.clock_offset_s + float(values[0]) * _OFFSET_SIGMA_S
            rate, pose = (
                start.clock_drift + float(values[4:].sum()) * _DRIFT_SIGMA,
                apply_step(start.lidar_from_camera, step),
            )
            return replace(start, clock_offset_s=offset_s, clock_drift=rate, lidar_from_camera=pose)

        def residuals(values: Array) -> Array:
            return np.r_[self._errors(moved(values)), values]

        return moved(least_squares(residuals, np.zeros(4 + drift if turn else 1), loss="soft_l1", max_nfev=10).x)

    def _errors(self, trial: RigCamera) -> Array:
        motions, extrinsic = self._motions, trial.lidar_from_camera
        shifts = (invert(extrinsic) @ _moves(self._trajectory, motions, self._lags_s(trial)) @ extrinsic)[:, :3, 3]
        directions = shifts / (np.linalg.norm(shifts, axis=1, keepdims=True) + 1e-9)
        aside = (directions - motions.poses[:, :3, 3]) * motions.direction_weights[:, None] / _DIRECTION_ERROR_RAD
        return np.r_[self.turn_errors(trial).ravel() / self._sigma_rad, aside.ravel()]


def _moves(trajectory: Trajectory, motions: Motions, offset_s: Array | float) -> Array:
    poses = trajectory.at(motions.times + offset_s)
    return invert(poses[:, 0]) @ poses[:, 1]


def _free_orientation(motions: Motions, moves: Array, sigma_rad: float) -> Array:
    """The rotation that best takes the camera's axes of turn and directions of travel onto the LiDAR's."""
    directions = moves[:, :3, 3] / (np.linalg.norm(moves[:, :3, 3], axis=1, keepdims=True) + 1e-9)
    weights = motions.direction_weights[:, None] / _DIRECTION_ERROR_RAD
    lidar = np.r_[rotation_vector(moves) / sigma_rad, directions * weights]
    camera = np.r_[rotation_vector(motions.poses) / sigma_rad, motions.poses[:, :3, 3] * weights]
    left, _, right = np.linalg.svd(lidar.T @ camera)
    return Rotation.from_matrix(left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right).as_matrix()
