"""Gravity, the robot's base and GNSS fixes, read from a recording into the LiDAR's frame and onto its clock."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.recording.decoding.clocks import OTHER_CLOCK_NS, SECOND_NS
from livissfm_ros.recording.decoding.transforms import TransformTree
from livissfm_ros.recording.planning.plan import Plan
from livissfm_ros.recording.sources.messages import FIX, IMU, BadMessage, frame_name, parse, stamp_of
from livissfm_ros.recording.sources.recording import Recording

_IMU_SPAN_NS, _IMU_STEP_NS, _FIX_STEP_NS = 120 * SECOND_NS, SECOND_NS // 20, SECOND_NS // 11
# What a fix is worth if it states no covariance: plain, with satellite augmentation, and with a base station.
_SIGMAS_M = (3.0, 1.5, 0.05)


def with_base(plan: Plan, tree: TransformTree) -> Plan:
    bases = [frame for frame in tree.frames() if frame.endswith(("base_footprint", "base_link"))]
    poses = [pose for base in bases if (pose := tree.lookup(plan.rig.lidar_frame, base)) is not None]
    return replace(plan, references=replace(plan.references, base_up=poses[0][:3, 2])) if poses else plan


def with_references(plan: Plan, recording: Recording, tree: TransformTree, fixes: bool) -> Plan:
    """Fixes are read only if they are wanted, as that is a pass over the whole recording."""
    plan, counts = with_base(plan, tree), recording.counts()
    topics = {
        kind: [t for t, name in sorted(recording.types.items()) if name == kind and counts.get(t)]
        for kind in (IMU, FIX)
    }
    found, warnings = plan.references, plan.warnings
    for topic in topics[IMU]:
        if gravity := _gravity(plan, recording, tree, topic):
            found = replace(found, imu_stamps_ns=gravity[0], accelerations=gravity[1])
            break
    receivers = [own for topic in topics[FIX] * fixes if len((own := _fixes(plan, recording, topic))[0])]
    if receivers:
        stamps_ns, rows, frame = min(receivers, key=lambda receiver: float(np.median(receiver[1][:, 3])))
        if (pose := _lidar_from(plan, tree, frame)) is None:
            text = f"tf does not place the GNSS antenna's frame '{frame}', so it is taken to be at the LiDAR."
            pose, warnings = np.eye(4), (*warnings, text)
        found = replace(found, fix_stamps_ns=stamps_ns, fixes=rows, antenna=pose[:3, 3])
    return replace(plan, references=found, warnings=warnings)


def _lidar_from(plan: Plan, tree: TransformTree, frame: str) -> Array | None:
    return np.eye(4) if frame == plan.rig.lidar_frame else tree.lookup(plan.rig.lidar_frame, frame)


def _stamped(plan: Plan, recording: Recording, topic: str) -> Iterator[tuple[int, Any]]:
    clock = plan.lidar.clock
    for message in recording.messages([topic], plan.seek_ns):
        with suppress(BadMessage):
            stamp_ns = stamp_of(parsed := parse(message))
            by_record_ns = stamp_ns if clock.lag_ns is None else message.time_ns - clock.lag_ns
            yield (by_record_ns if abs(by_record_ns - stamp_ns) > OTHER_CLOCK_NS else stamp_ns) + clock.shift_ns, parsed


def _gravity(plan: Plan, recording: Recording, tree: TransformTree, topic: str) -> tuple[Array, Array] | None:
    """Means over short steps, for the first minutes. None if the IMU's place on the rig is unknown."""
    messages = _stamped(plan, recording, topic)
    if (first := next(messages, None)) is None or (
        pose := _lidar_from(plan, tree, frame_name(first[1].header.frame_id))
    ) is None:
        return None
    early = takewhile(lambda each: each[0] < first[0] + _IMU_SPAN_NS, messages)
    rows = np.array([(ns - first[0], (a := imu.linear_acceleration).x, a.y, a.z) for ns, imu in early]).reshape(-1, 4)
    rows = rows[(np.abs(rows[:, 1:]) < 1e4).all(1) & rows[:, 1:].any(1)]
    if not len(rows):
        return None
    _, steps, counts = np.unique(rows[:, 0] // _IMU_STEP_NS, return_inverse=True, return_counts=True)
    means = np.column_stack([np.bincount(steps, column) / counts for column in rows.T])
    return first[0] + means[:, 0].astype(np.int64), means[:, 1:] @ pose[:3, :3].T


def _fixes(plan: Plan, recording: Recording, topic: str) -> tuple[Array, Array, str]:
    stamps_ns: list[int] = []
    rows, frame = [], ""
    for stamp_ns, fix in _stamped(plan, recording, topic):
        placed = abs(fix.latitude) <= 90 and abs(fix.longitude) <= 360 and abs(fix.altitude) < 1e5
        if fix.status.status < 0 or not placed or not (fix.latitude or fix.longitude):
            continue
        if not stamps_ns or stamp_ns >= stamps_ns[-1] + _FIX_STEP_NS:
            variances = np.array([np.max(fix.position_covariance[[0, 4]]), fix.position_covariance[8]])
            stated = fix.position_covariance_type and (variances > 0).all() and (variances < 1e12).all()
            sigmas = np.sqrt(variances) if stated else _SIGMAS_M[min(fix.status.status, 2)] * np.array([1, 2])
            stamps_ns.append(stamp_ns)
            rows.append((fix.latitude, fix.longitude, fix.altitude, *sigmas))
            frame = frame_name(fix.header.frame_id)
    return np.array(stamps_ns, np.int64), np.array(rows), frame
