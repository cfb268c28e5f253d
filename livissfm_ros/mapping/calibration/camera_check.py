"""Before the cameras are used, the first seconds of motion give their masks and check their calibration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import angle_of, invert
from livissfm_ros.lidar.degeneracy import open_axis
from livissfm_ros.mapping.calibration.hand_eye import WIDEST_OFFSET_S, Motions, Verdict, fit_camera
from livissfm_ros.mapping.storage.prepared import PreparedFrames
from livissfm_ros.mapping.tracking.stretch import Stretch
from livissfm_ros.sensors.rig import RigCamera
from livissfm_ros.vision.masks import find_mask
from livissfm_ros.vision.matching import match
from livissfm_ros.vision.two_view import relate_views
from livissfm_ros.vision.view import View

_MOVING_M_S, _MOVING_RAD_S = 0.15, 0.1
_PAIR_S, _MOST_PAIRS, _LEAST_PAIRS, _PAIR_MATCHES = 0.19, 60, 8, 300
_CHECKED_NS = 12 * 10**9
_MASK_IMAGES, _MASK_PX = 14, 400
_NOTABLE_OFFSET_S = 0.02


@dataclass(frozen=True)
class CameraCheck:
    camera: RigCamera
    decided: bool  # there were enough images in uneven motion to tell
    usable: bool
    warnings: list[str]


def moving_times(stretch: Stretch) -> Array:
    """The times of the sweeps at which the rig moved, or may have."""
    times = stretch.sweeps["time"]
    moves = invert(stretch.trajectory.at(times - 0.3)) @ stretch.trajectory.at(times)
    moving = (np.linalg.norm(moves[:, :3, 3], axis=1) > 0.3 * _MOVING_M_S) | (angle_of(moves) > 0.3 * _MOVING_RAD_S)
    return times[moving | stretch.sweeps["degenerate"]]


def check_camera(
    number: int, camera: RigCamera, stamps_ns: Sequence[int], stretch: Stretch, frames: PreparedFrames, calibrate: bool
) -> CameraCheck:
    trajectory, moving = stretch.trajectory, moving_times(stretch)
    stamps = np.array(stamps_ns, np.int64)
    times = trajectory.seconds(stamps) + camera.clock_offset_s
    covered = times <= trajectory.times[-1]
    in_motion = covered & (np.searchsorted(moving, times + 0.3) > np.searchsorted(moving, times - 0.3))
    chosen = np.flatnonzero(in_motion if in_motion.any() else covered)
    if not len(chosen):
        return CameraCheck(camera, False, True, [])
    chosen = chosen[np.unique(np.linspace(0, len(chosen) - 1, _MASK_IMAGES).astype(int))]
    poses = trajectory.at(times[chosen])
    greys = [image.grey for stamp in stamps[chosen] if (image := frames.decoded(number, stamp, _MASK_PX))]
    mask = find_mask(greys, float(angle_of(invert(poses)[:, None] @ poses).max()))
    camera = replace(camera, mask=mask if camera.mask is None else _both(camera.mask, mask))

    inside = (times > trajectory.times[0] + WIDEST_OFFSET_S / 2) & (times < trajectory.times[-1] - WIDEST_OFFSET_S)
    motions = _motions(number, camera, stamps[in_motion & inside], stretch, frames)
    if motions is None:
        return CameraCheck(camera, False, True, [])
    verdict = fit_camera(camera, motions, trajectory)
    usable = verdict.usable and (calibrate or not verdict.mistake)
    warnings = _warnings(camera, verdict, usable, calibrate)
    return CameraCheck(verdict.camera if calibrate and usable else camera, verdict.timed, usable, warnings)


def _both(given: Array, found: Array) -> Array:
    size = max(given.shape, found.shape)[::-1]
    masks = [cv2.resize(mask.astype(np.uint8), size, interpolation=cv2.INTER_NEAREST) for mask in (given, found)]
    return np.logical_and(masks[0], masks[1])


def _motions(number: int, camera: RigCamera, stamps: Array, stretch: Stretch, frames: PreparedFrames) -> Motions | None:
    trajectory, sweeps = stretch.trajectory, stretch.sweeps
    pairs: list[tuple[Array, Array, float, Array]] = []
    earlier = None
    # The latest motion is what an earlier, undecided check has not seen.
    for stamp in stamps[stamps > stamps.max(initial=0) - _CHECKED_NS].tolist():
        if len(pairs) == _MOST_PAIRS or (earlier and (stamp - earlier.stamp_ns) * 1e-9 < _PAIR_S):
            continue
        if (features := frames.features(number, stamp)) is None:
            continue
        first, earlier = earlier, View.of(number, camera, stamp, features)
        if first is None or (stamp - first.stamp_ns) * 1e-9 > 1.1:
            continue
        old, new = match(first.descriptors, earlier.descriptors)[:_PAIR_MATCHES].T
        sigma_rad = float(np.median(first.sigmas_rad)) if len(old) else 0.0
        if pair := relate_views(first.bearings[old], earlier.bearings[new], sigma_rad):
            times = trajectory.seconds(np.array([first.stamp_ns, stamp]))
            sweep = sweeps.rows[min(np.searchsorted(sweeps["time"], times[1]), len(sweeps) - 1)]
            travelled_m = np.linalg.norm(np.diff(trajectory.at(times)[:, :3, 3], axis=0))
            weight = 0.0 if sweep["degenerate"] else min(1.0, travelled_m / (0.1 * sweep["range_m"]))
            pairs.append((times, pair.first_from_second, weight, open_axis(sweep["projector"], sweep["range_m"])))
    return Motions(*map(np.array, zip(*pairs, strict=True))) if len(pairs) >= _LEAST_PAIRS else None


def _warnings(given: RigCamera, verdict: Verdict, usable: bool, calibrate: bool) -> list[str]:
    warnings, fitting = [], verdict.camera
    if verdict.mistake:
        pose = fitting.lidar_from_camera
        position, quaternion = (
            v.round(4).tolist() for v in (pose[:3, 3], Rotation.from_matrix(pose[:3, :3]).as_quat())
        )
        outcome = "That was used instead" if usable else "The camera was not used"
        warnings.append(
            f"The extrinsic of camera '{given.name}' disagrees with the LiDAR: {verdict.mistake}. What would fit is "
            f"lidar_from_camera with translation {position} and quaternion (x y z w) {quaternion}. {outcome}; "
            "correct the transform in the bag or in the --calib file."
        )
    if abs(change := fitting.clock_offset_s - given.clock_offset_s) > _NOTABLE_OFFSET_S:
        remedy = (
            "This was corrected; calibration.yaml has the offset" if calibrate else "Turn on mapping.self_calibration"
        )
        side = "behind" if change > 0 else "ahead of"
        warnings.append(
            f"The clock of camera '{given.name}' is {abs(change) * 1e3:.0f} ms {side} the LiDAR's. {remedy}."
        )
    return warnings
