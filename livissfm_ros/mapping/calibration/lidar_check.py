"""What the first stretch of motion shows about the LiDARs: how several sit together, or how one without times spins."""

from dataclasses import dataclass, replace

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import angle_of, invert
from livissfm_ros.mapping.calibration.mount_check import check_mounts
from livissfm_ros.mapping.calibration.spin_check import check_spin
from livissfm_ros.mapping.storage.frame_store import FrameStore
from livissfm_ros.mapping.tracking.stretch import Stretch
from livissfm_ros.sensors.rig import Rig

_LEAST_SCANS = 10
_SHORTEST_TURN_S = 0.04
_NOTABLE_DEG, _NOTABLE_M = 1.0, 0.05
_LEAST_AGREEMENT = 0.4


@dataclass(frozen=True)
class LidarCheck:
    rig: Rig  # the very same object if nothing is to change
    decided: bool = True
    warnings: tuple[str, ...] = ()


def check_lidars(rig: Rig, stretch: Stretch, store: FrameStore, calibrate: bool, last_chance: bool) -> LidarCheck:
    stamps_ns, trajectory = np.unique(stretch.sweeps["stamp_ns"]), stretch.trajectory
    if len(stamps_ns) < _LEAST_SCANS:
        return LidarCheck(rig, last_chance)
    near_m, range_m = (float(np.median(stretch.sweeps[name])) for name in ("near_m", "range_m"))
    sizes_m = near_m, range_m, stretch.noise_m
    if len(rig.lidars) > 1:
        return _check_mounts(rig, stretch, store, stamps_ns, sizes_m, last_chance) if calibrate else LidarCheck(rig)
    times = trajectory.seconds(stamps_ns)
    if (
        store.scan(stamps_ns[0]).offsets_s is not None
        or np.median(np.diff(store.scan_stamps())) < _SHORTEST_TURN_S * 1e9
    ):
        return LidarCheck(rig)

    def points_of(number: int) -> Array:
        return store.scan(stamps_ns[number]).seen_by(0, rig.mounts).points

    check = check_spin(points_of, times, trajectory.at(times) @ rig.mounts[0], *sizes_m)
    if check.spin is None:
        return LidarCheck(rig, check.decided or last_chance)
    spin = replace(check.spin, stamped_at=rig.stamped_at)
    start = "its first point" if spin.start_rad is None else f"{np.degrees(spin.start_rad):.0f} degrees from the x axis"
    text = (
        "The scans have no point times, so they were deskewed by azimuth: the LiDAR was found to turn "
        f"{'clockwise' if spin.clockwise else 'anticlockwise'} in {spin.period_s:.2f} s, with each scan beginning at "
        f"{start}. A time for each point from the driver is more exact."
    )
    return LidarCheck(replace(rig, spin=spin), warnings=(text,))


def _check_mounts(
    rig: Rig, stretch: Stretch, store: FrameStore, stamps_ns: Array, sizes_m: tuple[float, float, float], last: bool
) -> LidarCheck:
    check = check_mounts(lambda k: store.scan(stamps_ns[k]), len(stamps_ns), stretch.trajectory, rig.mounts, sizes_m)
    if not last and check.doubts_m.max() > stretch.noise_m / 2:
        return LidarCheck(rig, decided=False)
    lidars, warnings = list(rig.lidars), []
    for number, lidar in enumerate(rig.lidars[1:], 1):
        name, change = (
            f"The LiDAR on {lidar.topic} ('{lidar.frame}')",
            invert(rig.mounts[number]) @ check.mounts[number],
        )
        angle_deg, shift_m = np.degrees(angle_of(change)), np.linalg.norm(change[:3, 3])
        if check.agreement[number] < _LEAST_AGREEMENT:
            warnings.append(
                f"{name} disagrees with the others by more than refining can mend, so surfaces may be doubled. "
                "Correct its pose on tf or in --calib, or choose one LiDAR with input.lidar_topic."
            )
        elif not np.array_equal(check.mounts[number], rig.mounts[number]):
            lidars[number] = replace(lidar, lidar_from_sensor=check.mounts[number])
            if angle_deg > _NOTABLE_DEG or shift_m > _NOTABLE_M:
                warnings.append(
                    f"{name} sits {angle_deg:.1f} degrees and {shift_m:.2f} m from where it was said to. The refined "
                    "pose is used, and is in calibration.yaml."
                )
    changed = any(new is not old for new, old in zip(lidars, rig.lidars))
    return LidarCheck(replace(rig, lidars=tuple(lidars)) if changed else rig, warnings=tuple(warnings))
