"""How the chosen LiDARs sit together, from tf and calibration files."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from livissfm_ros.errors import InputError
from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import invert
from livissfm_ros.recording.calibration import Calibration
from livissfm_ros.recording.calibration.facts import LidarFacts
from livissfm_ros.recording.planning.observations import Observations, Seen
from livissfm_ros.recording.planning.ray_origins import find_sensor, is_body_frame
from livissfm_ros.recording.sources.source import absolute_topic
from livissfm_ros.sensors.rig import RigLidar


@dataclass(eq=False)
class Lidar:
    """The clouds of one topic in one frame."""

    topic: str
    seen: Seen
    sensor: str  # the frame in which its rays begin
    cloud_from_sensor: Array
    reference_from_cloud: Array | None  # if a file places it
    clock_offset_s: float
    lidar_from_cloud: Array | None = None  # once it is joined to the first

    @property
    def frame(self) -> str:
        return self.seen.frame

    def for_rig(self) -> RigLidar:
        assert self.lidar_from_cloud is not None
        return RigLidar(self.lidar_from_cloud @ self.cloud_from_sensor, self.topic, self.sensor, self.clock_offset_s)


def mount_lidars(
    seen: Observations, topics: Sequence[str], named: bool, calibration: Calibration, warnings: list[str]
) -> tuple[list[Lidar], Calibration]:
    """The LiDARs, and the calibration with its extrinsics referred to the first one's clouds.

    `named` says that the user chose these topics, in this order.
    """
    lidars = [
        _describe(seen, topic, part, calibration, warnings)
        for topic in topics
        for part in seen.streams[topic].by_frame.values()
    ]
    first = _leader(seen, [one for one in lidars if not named or one.topic == topics[0]], calibration)
    first_from_reference = _reference(seen, first, calibration)
    for lidar in lidars:
        if lidar is first:
            lidar.lidar_from_cloud = np.eye(4)
        elif lidar.reference_from_cloud is not None:
            reference = np.eye(4) if first_from_reference is None else first_from_reference
            lidar.lidar_from_cloud = reference @ lidar.reference_from_cloud
        elif lidar.frame != first.frame:
            lidar.lidar_from_cloud = seen.tree.lookup(first.frame, lidar.frame)
        elif named or is_body_frame(lidar.frame):  # drivers give every LiDAR the same frame name by default
            lidar.lidar_from_cloud = np.eye(4)
    joined = [first, *(one for one in lidars if one is not first and one.lidar_from_cloud is not None)]
    for lidar in (one for one in lidars if one not in joined):
        if all(one.topic != lidar.topic for one in joined):
            raise InputError(_not_joined(seen, topics, named, first, lidar))
        warnings.append(
            f"The clouds on {lidar.topic} in the frame '{lidar.frame}' are not used: nothing joins it to "
            f"'{first.frame}'. Record /tf_static, or give its pose under 'lidars' with --calib."
        )
    if len(joined) > 1 and calibration.links and not (calibration.lidar_frame or calibration.lidar_topic):
        warnings.append(
            f"The extrinsics in --calib are taken to refer to the LiDAR in the frame '{first.frame}'. If they were "
            "made for another, add a file with 'lidar_frame: NAME'."
        )
    warnings += _unused(seen, calibration)
    if first_from_reference is not None:
        calibration = calibration.referred_to(first.frame, first_from_reference)
    return joined, calibration


def _unused(seen: Observations, calibration: Calibration) -> list[str]:
    """What files say of frames and LiDARs that the recording lacks is most likely misspelt."""
    frames = {frame for stream in seen.streams.values() for frame in (stream.frame, *stream.by_frame)}
    warnings = [
        f"The LiDAR '{facts.topic or facts.frame}' in --calib is not used: the recording has no such clouds."
        for facts in calibration.lidars
        if not (
            absolute_topic(facts.topic) in seen.types if facts.topic else facts.frame in {*frames, *seen.tree.frames()}
        )
    ]
    linked = {end for link in calibration.frames for end in (link.a, link.b)}
    if linked and not any(linked.intersection(seen.tree.ancestors(frame)) for frame in frames):
        listed = ", ".join(sorted(frames - {""}))
        warnings.append(f"The joints in --calib are not used: they name none of the sensors' frames ({listed}).")
    return warnings


def _describe(seen: Observations, topic: str, part: Seen, calibration: Calibration, warnings: list[str]) -> Lidar:
    assert part.cloud is not None
    sensor, others = find_sensor(seen.tree, part.frame, part.cloud.points)
    cloud_from_sensor = seen.tree.lookup(part.frame, sensor) if sensor != part.frame else np.eye(4)
    assert cloud_from_sensor is not None
    facts = _facts(calibration, topic, {part.frame, sensor}, len(seen.streams[topic].by_frame) == 1)
    pose = facts.lidar_from_sensor
    if pose is not None and sensor == part.frame and is_body_frame(sensor):  # the file alone says where rays begin
        return Lidar(topic, part, facts.frame, pose, np.eye(4), facts.clock_offset_s)
    if others and len(seen.topics("cloud")) == 1:
        warnings.append(
            f"The clouds on {topic} are in '{part.frame}', and their rays are taken to begin at '{sensor}'. If they "
            f"also hold points of {', '.join(others[:4])}, record each LiDAR's own topic for a cleaner cloud."
        )
    placed = None if pose is None else pose @ invert(cloud_from_sensor)
    return Lidar(topic, part, sensor, cloud_from_sensor, placed, facts.clock_offset_s)


def _facts(calibration: Calibration, topic: str, frames: set[str], alone_on_topic: bool) -> LidarFacts:
    for facts in reversed(calibration.lidars):
        on_topic = bool(facts.topic) and absolute_topic(facts.topic) == topic
        if (on_topic and alone_on_topic) or (facts.frame in frames and (on_topic or not facts.topic)):
            return facts
    return LidarFacts()


def _leader(seen: Observations, lidars: list[Lidar], calibration: Calibration) -> Lidar:
    """The one whose frame the results are in: that which the files, or else tf, place the others by."""
    most = max(len(one.seen.cloud.points) for one in lidars if one.seen.cloud)

    def merit(one: Lidar) -> tuple[bool | int, ...]:
        placed = one.reference_from_cloud
        return (
            one.seen.from_the_start,
            placed is None or np.allclose(placed, np.eye(4)),
            one.frame == calibration.lidar_frame.lstrip("/"),
            one.topic == absolute_topic(calibration.lidar_topic),
            sum(one.frame in seen.tree.ancestors(other.frame) for other in lidars),
            one.seen.cloud is not None and len(one.seen.cloud.points) > most / 2,
        )

    return max(sorted(lidars, key=lambda one: (one.topic, one.frame)), key=merit)


def _reference(seen: Observations, first: Lidar, calibration: Calibration) -> Array | None:
    """The pose of the frame that files refer to, where it is known to be another than the first LiDAR's."""
    if first.reference_from_cloud is not None:
        return invert(first.reference_from_cloud)
    frame = calibration.lidar_frame.lstrip("/")
    return seen.tree.lookup(first.frame, frame) if frame and frame != first.frame else None


def _not_joined(seen: Observations, topics: Sequence[str], named: bool, first: Lidar, other: Lidar) -> str:
    if other.frame == first.frame:
        both = f"If their points are truly in one frame, name all: --set input.lidar_topic={','.join(topics)}"
    else:
        both = f"To use all, record the /tf_static that joins '{other.frame}' to '{first.frame}'"
    cause = f"Nothing joins {other.topic} to {first.topic}." if named else "Several topics could be the LiDAR."
    lines = [f"  {topic}  frame '{seen.streams[topic].frame}', {seen.counts[topic]} messages" for topic in topics]
    advice = f"Choose one, as with --set input.lidar_topic={first.topic}. {both}, or give 'lidars' with --calib."
    return "\n".join([f"{cause} {advice}", *lines])
