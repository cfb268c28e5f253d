"""From what was observed to a Plan, or to the error that says what is missing."""

from dataclasses import replace
from math import ceil
from pathlib import Path

import cv2
import numpy as np

from livissfm_ros.errors import InputError
from livissfm_ros.geometry.arrays import Array
from livissfm_ros.recording.calibration import Calibration, assemble_rig
from livissfm_ros.recording.decoding.clocks import (
    OTHER_CLOCK_NS,
    SECOND_NS,
    Clock,
    Tick,
    Timeline,
    align_camera,
    timeline_of,
)
from livissfm_ros.recording.decoding.image_headers import read_header
from livissfm_ros.recording.decoding.point_times import PointTimes, infer_point_times
from livissfm_ros.recording.planning.camera_choice import choose_cameras, describe_streams, with_rectified_lenses
from livissfm_ros.recording.planning.lidar_choice import choose_lidar
from livissfm_ros.recording.planning.observations import Observations, Seen
from livissfm_ros.recording.planning.plan import Plan, Stream
from livissfm_ros.recording.sources.limits import MAX_UNPACKED_BYTES
from livissfm_ros.recording.sources.messages import BadMessage
from livissfm_ros.recording.sources.source import absolute_topic
from livissfm_ros.sensors.rig import Rig
from livissfm_ros.settings.input import InputSettings


def make_plan(seen: Observations, settings: InputSettings, calibration: Calibration) -> Plan:
    topic, warnings = choose_lidar(seen, settings.lidar_topic, calibration.lidar_topic)
    rig = _rig(seen, seen.streams[topic].frame, settings, calibration, warnings)
    lidar, clock, point_times = lidar_timing(topic, seen.streams[topic], warnings)
    first_ns = lidar.first.stamp_ns + clock.shift_ns
    share = _selected_share(lidar, settings)

    def stream(topic: str, timeline: Timeline, clock: Clock) -> Stream:
        return Stream(topic, clock, timeline.period_s, ceil(seen.counts[topic] * share / settings.stride))

    cameras, timelines, lags_ns = [], [lidar], [lidar.lag_ns - clock.shift_ns]
    sweep_end_ns = round(point_times.end_s * 1e9) if point_times else 0
    for camera in rig.cameras:
        timeline = timeline_of(seen.streams[camera.topic].head, list(seen.streams[camera.topic].tail))
        aligned, doubts = align_camera(camera.topic, timeline, camera.clock_offset_s, lidar, clock, sweep_end_ns)
        shift_ns = aligned.shift_ns + round(camera.clock_offset_s * 1e9)
        _check_overlap(camera.topic, timeline, shift_ns - clock.shift_ns, lidar)
        warnings += doubts
        cameras.append(stream(camera.topic, timeline, aligned))
        timelines.append(timeline)
        lags_ns.append(timeline.lag_ns - shift_ns)

    # Record time can stand in for the stamps only if the two run together from start to end.
    steady = all(each.keeps_pace and abs(each.drift_ns) < OTHER_CLOCK_NS for each in timelines)
    start_ns = first_ns + round(settings.start_s * 1e9) if settings.start_s else None
    return Plan(
        rig,
        stream(topic, lidar, clock),
        tuple(cameras),
        point_times,
        start_ns,
        None if settings.end_s is None else first_ns + round(settings.end_s * 1e9),
        settings.stride,
        seek_ns=max(0, start_ns + min(lags_ns) - 2 * OTHER_CLOCK_NS) if start_ns is not None and steady else 0,
        interleaved=steady and max(lags_ns) - min(lags_ns) <= OTHER_CLOCK_NS,
        warnings=tuple(warnings),
    )


def lidar_timing(topic: str, seen: Seen, warnings: list[str]) -> tuple[Timeline, Clock, PointTimes | None]:
    timeline = timeline_of(seen.head, list(seen.tail))
    times = infer_point_times(list(seen.sweeps.values()), timeline.period_s) if seen.sweeps else None
    if seen.sweeps and times is None and seen.cloud:
        warnings.append(f"The field '{seen.cloud.time_field}' of {topic} fits no unit of time, and is ignored.")
    if timeline.source == "header":
        return timeline, timeline.clock(), times
    warning = f"The stamps of {topic} are zero or stand still."
    if times and times.origin != "header":
        ticks = [Tick(record_ns, round(sweep.first * times.unit_s * 1e9)) for record_ns, sweep in seen.sweeps.items()]
        if timeline_of(ticks, []).source == "header":
            warnings.append(f"{warning} Scans are timed by their points, and clocks aligned by record time.")
            timeline = Timeline("points", ticks, [])
            return timeline, timeline.clock(), replace(times, origin="own", end_s=times.sweep_s)
    warnings.append(f"{warning} Its clock is aligned by record time.")
    return timeline, timeline.clock(-round(times.end_s * 1e9) if times else 0), times


def _rig(
    seen: Observations, lidar_frame: str, settings: InputSettings, calibration: Calibration, warnings: list[str]
) -> Rig:
    if not settings.use_cameras:
        return Rig((), lidar_frame)
    topics, doubts = choose_cameras(seen, settings.image_topics, calibration)
    try:
        rig, more = assemble_rig(describe_streams(seen, topics, lidar_frame, calibration), calibration, lidar_frame)
    except InputError as error:
        if len(topics) < 2 or settings.image_topics:
            raise
        raise InputError(f"{error}\n\nTo use only some of {', '.join(topics)}, set input.image_topics.") from None
    if left_out := sorted(set(topics) - {camera.topic for camera in rig.cameras}) if settings.image_topics else []:
        raise InputError(f"input.image_topics names {left_out[0]}, which is uncalibrated. Add it to --calib.")
    warnings += doubts + more
    if not topics and (seen.topics("image") or calibration.cameras or _has_video(seen)):
        warnings.append("No topic holds a camera's raw, JPEG or PNG images, so the LiDAR is mapped alone.")
    return _with_masks(with_rectified_lenses(rig, seen), settings.masks)


def _has_video(seen: Observations) -> bool:
    return any(word in name.lower() for name in seen.types.values() for word in ("ffmpeg", "video", "theora"))


def _with_masks(rig: Rig, masks: tuple[str, ...]) -> Rig:
    cameras = list(rig.cameras)
    for name, _, file in (mask.partition("=") for mask in masks):
        places = [i for i, camera in enumerate(cameras) if name == camera.name or absolute_topic(name) == camera.topic]
        if not places:
            known = ", ".join(camera.name for camera in cameras) or "none"
            raise InputError(f"input.masks names the camera '{name}'. The cameras are: {known}.")
        cameras[places[0]] = replace(cameras[places[0]], mask=_read_mask(Path(file).expanduser()))
    return replace(rig, cameras=tuple(cameras))


def _read_mask(path: Path) -> Array:
    try:
        if not path.is_file() or path.stat().st_size > MAX_UNPACKED_BYTES:
            raise BadMessage("there is no such image")
        read_header(encoded := path.read_bytes())
    except (OSError, BadMessage) as error:
        raise InputError(f"The mask {path} cannot be read: {error}. Give a PNG or JPEG file.") from None
    pixels = cv2.imdecode(np.frombuffer(encoded, np.uint8), cv2.IMREAD_GRAYSCALE)
    if pixels is None or not pixels.any():
        raise InputError(f"The mask {path} is damaged or all black. Paint it white where the image may be used.")
    return pixels > pixels.max() / 2


def _selected_share(lidar: Timeline, settings: InputSettings) -> float:
    if lidar.last is None:
        return 1.0
    jumped = lidar.keeps_pace and abs(lidar.drift_ns) > OTHER_CLOCK_NS
    span_ns = lidar.last.record_ns - lidar.first.record_ns if jumped else lidar.last.stamp_ns - lidar.first.stamp_ns
    duration_s = span_ns * 1e-9
    if settings.start_s > max(duration_s, 0):
        raise InputError(f"--start is {settings.start_s:g} s, but the scans last {duration_s:.1f} s. Start earlier.")
    end_s = duration_s if settings.end_s is None else min(settings.end_s, duration_s)
    return (end_s - settings.start_s) / duration_s if duration_s > 0 else 1.0


def _check_overlap(topic: str, camera: Timeline, shift_ns: int, lidar: Timeline) -> None:
    if camera.last is None or lidar.last is None or max(abs(camera.drift_ns), abs(lidar.drift_ns)) > OTHER_CLOCK_NS:
        return
    gap_ns = max(
        camera.first.stamp_ns + shift_ns - lidar.last.stamp_ns, lidar.first.stamp_ns - camera.last.stamp_ns - shift_ns
    )
    if gap_ns > SECOND_NS:
        raise InputError(
            f"The images on {topic} and the scans are {gap_ns * 1e-9:,.0f} s apart, by stamp and by record time. Give "
            "only bags of one recording, give the camera's clock_offset_s with --calib, or use --no-cameras."
        )
