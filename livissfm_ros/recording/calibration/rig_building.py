"""The Rig, from what the recording says and what files add or override."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from livissfm_ros.errors import InputError
from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.camera import Camera
from livissfm_ros.geometry.poses import invert, make_pose
from livissfm_ros.recording.calibration.facts import IMU, LIDAR, Calibration, CameraFacts, ImageStream, Link, View
from livissfm_ros.recording.calibration.matching import Matches, match_cameras, plain_topic
from livissfm_ros.sensors.rig import CLOCK, LENS, POSE, Rig, RigCamera


def assemble_rig(
    streams: Sequence[ImageStream], calibration: Calibration | None = None, lidar_frame: str = "", whole: bool = True
) -> tuple[Rig, list[str]]:
    """The rig and warnings. Where files describe some cameras, others that lack a calibration are left out.

    If it must be `whole`, a missing lens or extrinsic is an error. Otherwise it is `unknown`, for the mapper to find.
    """
    calibration = calibration or Calibration()
    if not streams:
        return Rig((), lidar_frame), []
    matches = match_cameras(calibration.cameras, streams)
    warnings = [*calibration.warnings, *_doubts(calibration, streams, matches, lidar_frame)]
    facts = {stream: [one for one in calibration.cameras if matches.get(one) is stream] for stream in streams}
    views = {one: _choose_view(one, stream) for one, stream in matches.items() if one.views}

    links = [Link(one.node, _node(matches[one]), view.camera_from_view) for one, view in views.items()]
    links += [Link(one.node, _node(stream), np.eye(4)) for one, stream in matches.items() if not one.views]
    links += [*reversed(calibration.links), *calibration.guesses]
    for stream in (stream for stream in streams if stream.lidar_from_camera is not None):
        links.append(_recorded_link(stream, streams, [views[one] for one in facts[stream] if one in views]))
    lidar_from = _place(links)

    cameras, incomplete = [], []
    for stream in streams:
        lens, pose = _lens(stream, facts[stream], views), lidar_from.get(_node(stream))
        lacking = lens is None or pose is None
        if lacking and matches and not (facts[stream] or stream.own_clock):
            warnings.append(f"{stream.topic} is not used: neither the recording nor --calib fully calibrates it.")
        elif lacking and whole:
            incomplete.append((stream, lens is None, pose is None))
        else:
            cameras.append(_camera(stream, lens, pose, facts[stream]))
    if incomplete:
        raise InputError(_what_is_missing(incomplete, calibration, lidar_frame))
    return Rig(tuple(cameras), lidar_frame), warnings


def _camera(stream: ImageStream, lens: Camera | None, pose: Array | None, facts: list[CameraFacts]) -> RigCamera:
    offset_s = next((one.clock_offset_s for one in facts[::-1] if one.clock_offset_s is not None), 0.0)
    mask = next((one.mask for one in facts[::-1] if one.mask is not None), None)
    details = {key: value for one in facts for key, value in one.details.items()}
    lacks = {LENS: lens is None, POSE: pose is None, CLOCK: stream.own_clock}
    details["unknown"] = tuple(part for part, lacking in lacks.items() if lacking or part in details.get("unknown", ()))
    width, height = stream.width, stream.height
    lens = lens or Camera("equidistant", width, height, max(width, 10) / 2, max(width, 10) / 2, width / 2, height / 2)
    pose = np.eye(4) if pose is None else pose
    return RigCamera(stream.name, lens, pose, offset_s, stream.topic, stream.frame, mask, **details)


def _node(stream: ImageStream) -> str:
    return f"stream {stream.name}"


def _doubts(calibration: Calibration, streams: Sequence[ImageStream], matches: Matches, lidar_frame: str) -> list[str]:
    topics = ", ".join(stream.topic for stream in streams)
    used = {facts.source for facts in matches}
    # KITTI's LiDAR file is about camera 0, yet places the others.
    used |= {facts.source for facts in calibration.cameras if matches and facts.format == "KITTI" and not facts.views}
    unused = [facts for facts in calibration.cameras if facts.source not in used]
    if unused and not matches:
        known = ", ".join(dict.fromkeys(facts.topic or next(iter(facts.names), facts.source) for facts in unused))
        name = next((name for facts in unused for name in facts.names), "")
        remedy = (
            f"Say which is which in a further --calib file, with one entry per camera:\n\n"
            f"cameras:\n  - name: {json.dumps(name)}\n    topic: {json.dumps(streams[0].topic)}"
        )
        raise InputError(
            f"Cannot tell which of the image topics ({topics}) are the cameras in --calib ({known}). "
            + (remedy if name else "Write the right topic into the file.")
        )
    doubts = [
        f"{source} is not used: it names none of the image topics ({topics})."
        for source in dict.fromkeys(facts.source for facts in unused)
    ]
    doubts += [
        f"The calibration of {facts.topic} in {facts.source} is used for {stream.topic}. Check that it is that camera."
        for facts, stream in matches.items()
        if facts.topic and plain_topic(facts.topic) != plain_topic(stream.topic)
    ]
    if lidar_frame and calibration.lidar_frame.lstrip("/") not in ("", lidar_frame.lstrip("/")):
        doubts.append(
            f"The calibration is for the LiDAR frame '{calibration.lidar_frame}', but the scans are in "
            f"'{lidar_frame}'. They are taken to be the same; if they are not, correct the file."
        )
    return doubts


def _same_shape(lens: Camera, stream: ImageStream) -> bool:
    """Whether one size is the other scaled, with both sides rounded to whole pixels."""
    (small_width, small_height), (width, height) = sorted([(lens.width, lens.height), (stream.width, stream.height)])
    return abs(small_width * height - small_height * width) <= max(width, height)


def _choose_view(facts: CameraFacts, stream: ImageStream) -> View:
    return max(facts.views, key=lambda view: (_same_shape(view.lens, stream), view.rectified == stream.rectified))


def _lens(stream: ImageStream, facts: list[CameraFacts], views: dict[CameraFacts, View]) -> Camera | None:
    given = [one for one in facts if one in views]
    if given:
        view, source = views[given[-1]], given[-1].source
    elif stream.lens is not None:
        view, source = View(stream.lens), "its CameraInfo"
    else:
        return None
    lens, size = view.lens, f"{stream.width} x {stream.height}"
    vouched = any(plain_topic(one.topic) == plain_topic(stream.topic) for one in facts)
    if given and stream.rectified and not vouched and (lens.model != "pinhole" or any(lens.distortion)):
        raise InputError(
            f"{source} describes a lens with distortion, but {stream.topic} is rectified. Use the raw topic, or if "
            f"the file was made from these very images, say so in a further --calib file:\n\n"
            f"cameras:\n  - topic: {json.dumps(stream.topic)}"
        )
    if not view.sized:
        if not (0.33 < lens.cx / stream.width < 0.67 and 0.33 < lens.cy / stream.height < 0.67):
            raise InputError(
                f"{source} states no image size, and its principal point ({lens.cx:.0f}, {lens.cy:.0f}) is far from "
                f"the middle of the {size} images of {stream.topic}. Give the lens with the 'size' it was made for."
            )
        return replace(lens, width=stream.width, height=stream.height)
    if not _same_shape(lens, stream):
        raise InputError(
            f"The images of {stream.topic} are {size}, but {source} is for {lens.width} x {lens.height}, another "
            "aspect ratio. Give a calibration for this size with --calib, or use --no-cameras."
        )
    same_size = (lens.width, lens.height) == (stream.width, stream.height)
    return lens if same_size else lens.resized(stream.width, stream.height)


def _recorded_link(stream: ImageStream, streams: Sequence[ImageStream], views: list[View]) -> Link:
    """Without CameraInfo, the recording placed the camera's frame and knew nothing of rectification."""
    pose = np.array(stream.lidar_from_camera)
    if stream.lens is None and views and views[-1].rectified:
        # A stereo pair that stamps both images with the left frame has its baseline only in P.
        if Counter(other.frame for other in streams)[stream.frame] > 1:
            pose = pose @ make_pose(np.eye(3), views[-1].baseline_m)
        else:
            pose = pose @ views[-1].camera_from_view
    return Link(LIDAR, _node(stream), pose)


def _place(links: Sequence[Link]) -> dict[str, Array]:
    """Every frame's pose in the LiDAR's. A link between frames that earlier links already join is overridden."""
    groups: dict[str, dict[str, Array]] = {LIDAR: {LIDAR: np.eye(4)}}
    for link in links:
        kept, joined = (groups.setdefault(node, {node: np.eye(4)}) for node in (link.a, link.b))
        if kept is joined:
            continue
        kept_from_joined = kept[link.a] @ link.a_from_b @ invert(joined[link.b])
        if LIDAR in joined:
            kept, joined, kept_from_joined = joined, kept, invert(kept_from_joined)
        for node, pose in joined.items():
            kept[node], groups[node] = kept_from_joined @ pose, kept
    return groups[LIDAR]


def _what_is_missing(
    incomplete: list[tuple[ImageStream, bool, bool]], calibration: Calibration, lidar_frame: str
) -> str:
    causes, lines = [], ["cameras:"]
    for stream, no_lens, no_pose in incomplete:
        lines.append(f"  - topic: {json.dumps(stream.topic)}")
        if no_lens:
            causes.append(f"The camera on {stream.topic} is uncalibrated: no CameraInfo or file gives its intrinsics.")
            lines += [
                "    model: pinhole  # or equidistant, unified, double_sphere",
                f"    size: [{stream.width}, {stream.height}]",
                "    intrinsics: [FX, FY, CX, CY]",
                "    distortion: [K1, K2, P1, P2]",
            ]
        if no_pose:
            causes.append(
                f"The extrinsic of {stream.topic} is missing: neither /tf_static nor a file joins its frame "
                f"'{stream.frame}' to the LiDAR's, '{lidar_frame}'."
            )
            lines += [
                "    lidar_from_camera:  # the optical frame (x right, y down, z forward) in the LiDAR's frame",
                "      translation_m: [X, Y, Z]",
                "      quaternion_xyzw: [QX, QY, QZ, QW]",
            ]
    if any(no_pose for *_, no_pose in incomplete):
        formats = {facts.format for facts in calibration.cameras}
        for tool in sorted(formats & {"Kalibr", "Basalt"}):
            imu = ", or 'imu_from_lidar'," if any(IMU in (link.a, link.b) for link in calibration.links) else ""
            causes.append(f"{tool} knows no LiDAR; one camera's extrinsic{imu} places its whole chain.")
        if "KITTI" in formats:
            causes.append(
                "KITTI keeps it in calib_velo_to_cam.txt, calib_cam_to_velo.txt or the 'Tr' line of calib.txt."
            )
    remedy = "Use --no-cameras to map with the LiDAR alone, or fill in these lines and add the file with --calib:"
    return "\n".join([" ".join([*causes, remedy]), "", *lines])
