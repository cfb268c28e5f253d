"""One image topic per camera, each with the calibration that was recorded beside it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from livissfm_ros.errors import InputError
from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import invert, make_pose
from livissfm_ros.recording.calibration import Calibration, ImageStream
from livissfm_ros.recording.decoding.camera_info import baseline_m, camera_from_rectified, is_calibrated, lens_of
from livissfm_ros.recording.planning.observations import Observations, Seen
from livissfm_ros.recording.planning.topic_names import (
    camera_names,
    is_rectified,
    sensor_of,
    split_image_topic,
    words_of,
)
from livissfm_ros.recording.sources.messages import IMAGE, frame_name
from livissfm_ros.recording.sources.source import absolute_topic
from livissfm_ros.sensors.rig import Rig, RigCamera

# Images that are computed rather than taken: by depth cameras, by LiDARs (Ouster's panoramas), and for viewing.
_NOT_A_CAMERA = {
    *("depth", "disparity", "confidence", "range", "reflec", "reflectivity", "nearir", "signal"),
    *("debug", "annotated", "overlay", "detections", "mask", "segmentation", "semantic"),
}


def choose_cameras(seen: Observations, wanted: Sequence[str], calibration: Calibration) -> tuple[list[str], list[str]]:
    """Image topics and warnings."""
    images = seen.topics("image")
    if wanted:
        return [_named(seen, topic) for topic in dict.fromkeys(map(absolute_topic, wanted))], []
    hints = {absolute_topic(topic) for topic in calibration.image_topics}
    sensors: dict[str, list[str]] = {}
    for topic in images:
        if topic in hints or not (_is_computed(seen, topic) or seen.streams.get(topic, Seen()).depth):
            sensors.setdefault(sensor_of(topic), []).append(topic)
    chosen, problems = [], []
    for topics in sensors.values():
        if usable := [topic for topic in topics if seen.streams.get(topic, Seen()).image]:
            chosen.append(_best(seen, usable, hints))
        else:
            problems.append(_unreadable(seen, topics[0]))
    if problems and not chosen:
        raise InputError(" ".join([*problems, "Use --no-cameras to map with the LiDAR alone."]))
    kept = _one_per_place(seen, chosen, calibration)
    return kept, problems + [
        f"{topic} is not used, as another image topic has its frame '{seen.streams[topic].frame}'."
        for topic in chosen
        if topic not in kept
    ]


def describe_streams(
    seen: Observations, topics: Sequence[str], lidar_frame: str, calibration: Calibration
) -> list[ImageStream]:
    streams = []
    for name, topic in zip(camera_names(topics), topics, strict=True):
        image, info, rectified = seen.streams[topic].image, info_of(seen, topic), is_rectified(topic)
        assert image is not None
        try:
            lens = lens_of(info, topic, rectified, image.width, image.height) if info else None
        except InputError:
            if not calibration.cameras:
                raise
            lens = None
        frame = frame_of(seen, topic, lidar_frame)
        # An image stamped with the LiDAR's own frame says nothing about where the camera is.
        pose = seen.tree.lookup(lidar_frame, frame) if frame != lidar_frame else None
        if pose is not None and lens is not None:
            pose = pose @ _frame_from_image(seen, info, frame, rectified)
        if (moving := seen.tree.moving_between(lidar_frame, frame)) and not calibration.links:
            raise InputError(
                f"The camera on {topic} moves against the LiDAR: on /tf, the frame '{moving[0]}' changes. Cameras must "
                "be fixed. Give its extrinsic with --calib, leave it out of input.image_topics, or use --no-cameras."
            )
        streams.append(
            ImageStream(name, topic, frame, image.width, image.height, lens, pose, rectified, topic in seen.own_clocks)
        )
    return streams


def with_rectified_lenses(rig: Rig, seen: Observations) -> Rig:
    """Some drivers and converters put rectified images on a raw topic. Only the images can tell, so P is kept."""

    def completed(camera: RigCamera) -> RigCamera:
        info, (width, height) = info_of(seen, camera.topic), (camera.lens.width, camera.lens.height)
        if info is None or not any(camera.lens.distortion):
            return camera
        with suppress(InputError):
            lens = lens_of(info, camera.topic, True, width, height)
            return replace(camera, rectified_lens=lens and lens.resized(width, height))
        return camera

    return replace(rig, cameras=tuple(map(completed, rig.cameras)))


def info_of(seen: Observations, topic: str) -> Any:
    """The CameraInfo that belongs to an image topic, or None."""
    namespace, leaf = split_image_topic(topic)
    sensor, frame = sensor_of(topic), seen.streams[topic].frame
    others = [other for other, stream in seen.streams.items() if stream.image and sensor_of(other) != sensor]
    free = [name for name in seen.infos if sensor_of(name) not in map(sensor_of, others)]
    alone = all(split_image_topic(other)[0] != namespace for other in others)
    for names in (
        [name for name in seen.infos if name == f"{namespace}/{leaf}/camera_info"],
        [name for name in seen.infos if sensor_of(name) == sensor and is_rectified(name) == is_rectified(topic)],
        [name for name in seen.infos if sensor_of(name) == sensor],
        [name for name in seen.infos if name == f"{namespace}/camera_info" and alone],
        [name for name in free if frame and frame_name(seen.infos[name].header.frame_id) == frame],
    ):
        if len(names) == 1:
            return seen.infos[names[0]]
    return None


def frame_of(seen: Observations, topic: str, lidar_frame: str) -> str:
    """An image and its CameraInfo should name the same optical frame. Where they differ, take the likelier."""
    info = info_of(seen, topic)
    frames = [seen.streams[topic].frame, frame_name(info.header.frame_id) if info else ""]
    return max(
        frames, key=lambda name: (seen.tree.lookup(lidar_frame, name) is not None, "optical" in name, bool(name))
    )


def _frame_from_image(seen: Observations, info: Any, frame: str, rectified: bool) -> Array:
    camera_from_image = camera_from_rectified(info) if rectified else np.eye(4)
    # Both cameras of a ROS stereo pair may name the first one's frame, and leave the baseline to P. RealSense's
    # driver does so in the CameraInfo only, and the image's own frame already lies a baseline away.
    if baseline_m(info).any() and frame == frame_name(info.header.frame_id):
        for first in seen.infos.values():
            if frame_name(first.header.frame_id) == frame and is_calibrated(first) and not baseline_m(first).any():
                frame_from_rectified = camera_from_rectified(first) @ make_pose(np.eye(3), baseline_m(info))
                return frame_from_rectified @ invert(camera_from_rectified(info)) @ camera_from_image
    return camera_from_image


def _is_computed(seen: Observations, topic: str) -> bool:
    """By the topic's own name. A colour camera may well live in a namespace such as /depth_camera."""
    namespace, leaf = split_image_topic(topic)
    image = seen.streams.get(topic, Seen()).image
    parent = namespace.rpartition("/")[2]
    # Ouster's driver names its colour panorama like a camera's images, but gives it the LiDAR's frame.
    lidars = {frame for stream in seen.streams.values() for frame in stream.by_frame} | {"os_lidar"}
    if image and leaf == "rgb_image" and seen.streams[topic].frame in lidars and not info_of(seen, topic):
        return True
    return bool((words_of(leaf) | ({parent} if image and image.colour else words_of(parent))) & _NOT_A_CAMERA)


def _named(seen: Observations, topic: str) -> str:
    if topic not in seen.topics("image"):
        raise InputError(
            f"input.image_topics names {topic}, but no images are on it. The topics are:\n{seen.listing()}"
        )
    if not seen.streams.get(topic, Seen()).image:
        raise InputError(f"{_unreadable(seen, topic)} Take it out of input.image_topics.")
    return topic


def _unreadable(seen: Observations, topic: str) -> str:
    return f"{topic} cannot be used: {seen.streams.get(topic, Seen()).problem or 'none of its messages can be read'}."


def _best(seen: Observations, topics: Sequence[str], hints: set[str]) -> str:
    most = max(seen.counts[topic] for topic in topics)

    def merit(topic: str) -> tuple[bool | int, ...]:
        image, info = seen.streams[topic].image, info_of(seen, topic)
        assert image is not None
        named = any(split_image_topic(hint) == split_image_topic(topic) for hint in hints)
        complete, calibrated = seen.counts[topic] >= 0.7 * most, info is not None and is_calibrated(info)
        # Rectifying loses the edges of the view and blurs, as compressing does.
        original = (not is_rectified(topic), image.width, seen.types[topic] == IMAGE)
        return named, calibrated, complete, image.colour, *original

    return max(topics, key=merit)


def _one_per_place(seen: Observations, topics: list[str], calibration: Calibration) -> list[str]:
    """Topics in different namespaces that tf would put in the same place are one camera, or a mistake."""
    if not all(camera.topic for camera in calibration.cameras):
        return topics  # files that go by name may tell them apart
    named = {sensor_of(absolute_topic(topic)) for topic in calibration.image_topics}
    places: dict[tuple[str, float], list[str]] = {}
    for topic in topics:
        info = info_of(seen, topic)
        baseline = round(float(np.linalg.norm(baseline_m(info))), 3) if info else 0.0
        places.setdefault((seen.streams[topic].frame or topic, baseline), []).append(topic)
    chosen = []
    for (frame, _), group in places.items():
        described = [topic for topic in group if info_of(seen, topic)]
        stamps = [{tick.stamp_ns for tick in seen.streams[topic].head} for topic in described]
        if vouched := [topic for topic in group if sensor_of(topic) in named]:
            chosen += vouched
        elif not described or calibration.cameras or not all(is_calibrated(info_of(seen, one)) for one in described):
            chosen += group
        elif set.intersection(*stamps) and not _is_left_and_right(described):
            chosen.append(_best(seen, described, set()))
        else:
            raise InputError(
                f"These image topics all name the frame '{frame}', so they cannot be told apart: {', '.join(group)}. "
                f"Choose with --set input.image_topics=[{group[0]}], or give each its extrinsic with --calib."
            )
    return sorted(chosen)


def _is_left_and_right(topics: Sequence[str]) -> bool:
    return len(topics) > 1 and all(any(side in words_of(topic) for topic in topics) for side in ("left", "right"))
