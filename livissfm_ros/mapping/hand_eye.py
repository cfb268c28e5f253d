"""A camera's clock offset and orientation, from how it and the LiDAR each saw the rig move."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import apply_step, invert, make_pose, rotation_vector
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.mapping.adjustment.calibration import reveals_calibration
from livissfm_ros.recording.rig import RigCamera

WIDEST_OFFSET_S = 0.6
_GRID_S = 0.01
_LEAST_TURN_ERROR_RAD, _DIRECTION_ERROR_RAD = 3e-4, 0.02
# A change must remove this share of the disagreement. Without sway much of what it could remove is chance.
_LEAST_GAIN, _LEAST_GAIN_SWAYING = 0.3, 0.04
_OFFSET_SIGMA_S, _TURN_SIGMA_RAD = 0.3, 0.1
_WORST_FIT_RAD = 0.015
_GROSS_RAD, _FAR_OFF = np.radians(15), "its rotation is far off"
_BODY_FROM_OPTICAL = make_pose(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]), np.zeros(3))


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
    usable: bool = True
    timed: bool = False  # the motion was uneven enough to tell the clock offset


def fit_camera(camera: RigCamera, motions: Motions, trajectory: Trajectory) -> Verdict:
    offsets = camera.clock_offset_s + np.arange(-WIDEST_OFFSET_S, WIDEST_OFFSET_S + _GRID_S / 2, _GRID_S)
    seen, blind = rotation_vector(motions.poses), motions.open_axes.any(1)

    def turn_errors(trial: RigCamera) -> Array:
        first, second = np.swapaxes(trajectory.at(motions.times + trial.clock_offset_s) @ trial.lidar_from_camera, 0, 1)
        errors = rotation_vector(invert(first) @ second) - seen
        # The LiDAR still knows where its open axis points, as an accelerometer knows down.
        before, after = (np.einsum("nij,ni->nj", pose[:, :3, :3], motions.open_axes) for pose in (first, second))
        errors[blind] = (np.einsum("nij,nj->ni", motions.poses[:, :3, :3], after) - before)[blind]
        return errors

    # How far the rig turned does not depend on the extrinsic, so the clock can be searched first.
    turned = np.array([np.linalg.norm(rotation_vector(_moves(trajectory, motions, t)), axis=1) for t in offsets])
    misfits = np.abs(turned - np.linalg.norm(seen, axis=1))
    if blind.any():
        errors_by_offset = np.array([turn_errors(replace(camera, clock_offset_s=t)) for t in offsets])
        misfits[:, blind] = np.linalg.norm(errors_by_offset[:, blind], axis=2) / 1.5
    best = int(np.argmin(np.sqrt(misfits).mean(1)))
    sigma_rad = max(1.5 * float(np.median(misfits[best])), _LEAST_TURN_ERROR_RAD)

    def errors(trial: RigCamera) -> Array:
        extrinsic = trial.lidar_from_camera
        expected = invert(extrinsic) @ _moves(trajectory, motions, trial.clock_offset_s) @ extrinsic
        directions = expected[:, :3, 3] / (np.linalg.norm(expected[:, :3, 3], axis=1, keepdims=True) + 1e-9)
        aside = (directions - motions.poses[:, :3, 3]) * motions.direction_weights[:, None] / _DIRECTION_ERROR_RAD
        return np.r_[turn_errors(trial).ravel() / sigma_rad, aside.ravel()]

    def cost(trial: RigCamera) -> float:
        return float(np.sqrt(1 + errors(trial) ** 2).mean() - 0.8)

    def refine(start: RigCamera, free: list[int]) -> RigCamera:
        sigmas = np.array([_OFFSET_SIGMA_S, *[_TURN_SIGMA_RAD] * 3])

        def moved(values: Array) -> RigCamera:
            change = np.bincount(free, values, 4) * sigmas
            extrinsic = apply_step(start.lidar_from_camera, np.r_[change[1:], 0, 0, 0])
            return replace(start, clock_offset_s=start.clock_offset_s + float(change[0]), lidar_from_camera=extrinsic)

        return moved(
            least_squares(lambda v: np.r_[errors(moved(v)), v], np.zeros(len(free)), loss="soft_l1", max_nfev=15).x
        )

    def better(new: RigCamera, old: RigCamera, least_gain: float) -> RigCamera:
        return new if cost(new) < (1 - least_gain) * cost(old) else old

    given = camera.lidar_from_camera
    free = _free_orientation(motions, _moves(trajectory, motions, offsets[best]), sigma_rad)
    readings = {
        "": given,
        "it is given the wrong way round": invert(given),
        "it is given for a body frame (x forward), not the optical frame (z forward)": given @ _BODY_FROM_OPTICAL,
        "it is given the wrong way round, and for a body frame": invert(given) @ _BODY_FROM_OPTICAL,
        _FAR_OFF: make_pose(free, given[:3, 3]),
    }
    timed = replace(camera, clock_offset_s=float(offsets[best]))
    costs = {mistake: cost(replace(timed, lidar_from_camera=pose)) for mistake, pose in readings.items()}
    fitted = refine(replace(timed, lidar_from_camera=readings[min(costs, key=costs.__getitem__)]), [0, 1, 2, 3])
    angles = {
        mistake: np.linalg.norm(rotation_vector(invert(pose) @ fitted.lidar_from_camera))
        for mistake, pose in readings.items()
    }
    mistake = next((m for m, angle in angles.items() if angle < _GROSS_RAD), _FAR_OFF)
    if np.median(np.linalg.norm(turn_errors(fitted), axis=1)) > _WORST_FIT_RAD:
        return Verdict(camera)  # nothing fits, which says more about these measurements than about the calibration
    if mistake and cost(fitted) < 0.3 * costs[""]:
        camera = replace(camera, lidar_from_camera=readings[mistake])
    else:
        mistake = ""
    clocked = refine(replace(camera, clock_offset_s=timed.clock_offset_s), [0])
    camera = better(clocked, camera, _LEAST_GAIN)
    camera = better(
        refine(camera, [0, 1, 2, 3]), camera, _LEAST_GAIN_SWAYING if reveals_calibration(trajectory) else _LEAST_GAIN
    )
    camera = better(refine(clocked, [0, 1, 2, 3]), camera, _LEAST_GAIN)
    others = min(cost(replace(camera, clock_offset_s=camera.clock_offset_s + shift)) for shift in (-0.2, 0.2))
    return Verdict(camera, mistake, mistake != _FAR_OFF, others > 1.3 * cost(camera))


def _moves(trajectory: Trajectory, motions: Motions, offset_s: float) -> Array:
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
