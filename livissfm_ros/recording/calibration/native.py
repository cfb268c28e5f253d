"""Our own calibration file. Every key of a camera is optional, so that it can also complete other tools' files."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import yaml

from livissfm_ros.files import whole_file
from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.camera import COEFFICIENTS
from livissfm_ros.geometry.poses import invert, make_pose
from livissfm_ros.recording.calibration.facts import (
    IMU,
    LIDAR,
    NATIVE,
    Calibration,
    CameraFacts,
    LidarFacts,
    Link,
    View,
)
from livissfm_ros.recording.calibration.masks import mask_to_text, read_mask
from livissfm_ros.recording.calibration.values import Values
from livissfm_ros.sensors.rig import CLOCK, LENS, POSE, Rig, RigCamera

FORMAT_VERSION = 1
KEYS = ("format_version", "lidar_frame", "imu_from_lidar", "cameras", "lidars")
_LENS_KEYS = ("model", "size", "intrinsics", "distortion")
_CAMERA_KEYS = (
    "name",
    "topic",
    "frame",
    *_LENS_KEYS,
    "lidar_from_camera",
    "camera_from_lidar",
    "clock_offset_s",
    "clock_drift_ppm",
    "readout_s",
    "vignetting",
    "unknown",
    "mask",
)
_HEADER = """\
# intrinsics: fx, fy, cx, cy. lidar_from_camera takes points from the optical frame to the LiDAR's, in metres.
# clock_offset_s, added to an image's stamp, gives the LiDAR's time.
"""


def read_native(file: Values) -> Calibration:
    if file.number("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise file.refuse(
            "format_version", f"is not {FORMAT_VERSION}, the one that this version reads. Upgrade livissfm"
        )
    file.only(KEYS)
    links = [Link(IMU, LIDAR, _pose(file, "imu_from_lidar"))] if "imu_from_lidar" in file else []
    cameras = []
    for index, entry in enumerate(file.parts("cameras")):
        node = f"{file.source}#{index}"
        entry.only(_CAMERA_KEYS)
        if "lidar_from_camera" in entry and "camera_from_lidar" in entry:
            raise entry.refuse("camera_from_lidar", "says the same as 'lidar_from_camera'. Keep one")
        if "lidar_from_camera" in entry:
            links.append(Link(LIDAR, node, _pose(entry, "lidar_from_camera")))
        if "camera_from_lidar" in entry:
            links.append(Link(LIDAR, node, invert(_pose(entry, "camera_from_lidar"))))
        facts = CameraFacts(
            file.source,
            NATIVE,
            node,
            names=(entry.text("name"),) if "name" in entry else (),
            topic=entry.text("topic", ""),
            frame=entry.text("frame", ""),
            views=(_view(entry),) if any(key in entry for key in _LENS_KEYS) else (),
            clock_offset_s=entry.number("clock_offset_s") if "clock_offset_s" in entry else None,
            mask=read_mask(entry.text("mask"), file.source) if "mask" in entry else None,
            details=_details(entry),
        )
        cameras.append(facts)
    lidars = tuple(map(_lidar, file.parts("lidars")))
    return Calibration(tuple(cameras), tuple(links), lidar_frame=file.text("lidar_frame", ""), lidars=lidars)


def _details(entry: Values) -> dict[str, Any]:
    details: dict[str, Any] = {}
    for key, count, largest in (("readout_s", 2, 0.2), ("vignetting", 3, 100)):
        if key in entry:
            details[key] = tuple(entry.numbers(key, count).tolist())
            if max(map(abs, details[key])) > largest:
                raise entry.refuse(key, f"has a number beyond {largest}. Check its unit")
    if "clock_drift_ppm" in entry:
        details["clock_drift"] = entry.number("clock_drift_ppm") / 1e6
        if abs(details["clock_drift"]) > 0.1:
            raise entry.refuse("clock_drift_ppm", "is over a tenth of the clock's rate. Check its unit")
    if "unknown" in entry:
        details["unknown"] = tuple(entry.text("unknown").split())
        if not set(details["unknown"]) <= {LENS, POSE, CLOCK}:
            raise entry.refuse("unknown", f"may name only {LENS}, {POSE} and {CLOCK}")
    return details


def _lidar(entry: Values) -> LidarFacts:
    entry.only(("topic", "frame", "lidar_from_sensor", "clock_offset_s"))
    topic, frame = entry.text("topic", ""), entry.text("frame", "").lstrip("/")
    if not (topic or frame):
        raise entry.refuse("", "names no LiDAR. Give its 'topic' or its 'frame'")
    pose = _pose(entry, "lidar_from_sensor") if "lidar_from_sensor" in entry else None
    return LidarFacts(topic, frame, pose, entry.number("clock_offset_s", 0.0))


def _view(entry: Values) -> View:
    size = entry.numbers("size", 2) if "size" in entry else None
    distortion = entry.numbers("distortion") if "distortion" in entry else ()
    return entry.view(entry.choice("model", COEFFICIENTS), size, entry.numbers("intrinsics", 4), distortion)


def _pose(owner: Values, key: str) -> Array:
    if not isinstance(owner.content[key], dict):
        return owner.pose(key)
    pose = owner.part(key)
    pose.only(("translation_m", "quaternion_xyzw"))
    rotation = pose.quaternion("quaternion_xyzw", pose.numbers("quaternion_xyzw", 4))
    return make_pose(rotation, pose.translation("translation_m"))


def rig_to_text(rig: Rig) -> str:
    """Exact, and complete in itself: masks are written into it."""
    content = {"format_version": FORMAT_VERSION, "lidar_frame": rig.lidar_frame, "cameras": [*map(_entry, rig.cameras)]}
    if rig.lidars:
        content["lidars"] = [asdict(one) | {"lidar_from_sensor": one.lidar_from_sensor.tolist()} for one in rig.lidars]
    return _HEADER + yaml.safe_dump(content, sort_keys=False, default_flow_style=None, width=120)


def write_calibration(rig: Rig, path: Path) -> None:
    """Without the cameras that could not be calibrated, whose stand-ins another tool might believe."""
    cameras = (replace(camera, unknown=()) for camera in rig.cameras if not {LENS, POSE} & set(camera.unknown))
    with whole_file(path) as stream:
        stream.write(rig_to_text(replace(rig, cameras=tuple(cameras))).encode())


def _entry(camera: RigCamera) -> dict[str, Any]:
    lens = camera.lens
    details = {
        "clock_drift_ppm": camera.clock_drift * 1e6,
        "readout_s": list(camera.readout_s) * any(camera.readout_s),
        "vignetting": list(camera.vignetting),
        "unknown": " ".join(camera.unknown),
    }
    return {
        "name": camera.name,
        "topic": camera.topic,
        "frame": camera.frame,
        "model": lens.model,
        "size": [int(lens.width), int(lens.height)],
        "intrinsics": [float(value) for value in (lens.fx, lens.fy, lens.cx, lens.cy)],
        "distortion": [float(value) for value in lens.distortion],
        "lidar_from_camera": camera.lidar_from_camera.tolist(),
        "clock_offset_s": float(camera.clock_offset_s) or 0.0,
        **{key: value for key, value in details.items() if value},
        **({} if camera.mask is None else {"mask": mask_to_text(camera.mask)}),
    }
