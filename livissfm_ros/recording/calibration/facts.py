"""What calibration files and bags say about cameras. Each knows only a part.

Extrinsics are links between named frames, because tools measure different pairs: Kalibr gives camera to camera and
camera to IMU, others camera to LiDAR. Any chain that reaches the LiDAR places a camera.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.camera import Camera

LIDAR, IMU = "lidar", "imu"
NATIVE = "livissfm"


@dataclass(frozen=True, eq=False)
class ImageStream:
    """One camera's images in a recording, with whatever calibration came with them."""

    name: str
    topic: str
    frame: str
    width: int
    height: int
    lens: Camera | None = None
    lidar_from_camera: Array | None = None
    rectified: bool = False
    own_clock: bool = False  # as a video file has, whose stamps say nothing of the LiDAR's time


@dataclass(frozen=True, eq=False)
class View:
    """A camera's raw or rectified images."""

    lens: Camera
    rectified: bool = False
    sized: bool = True  # false where the file states no image size, and the lens carries a stand-in
    camera_from_view: Array = field(default_factory=lambda: np.eye(4))
    baseline_m: Array = field(default_factory=lambda: np.zeros(3))  # from the first camera of a ROS stereo pair


@dataclass(frozen=True, eq=False)
class CameraFacts:
    source: str  # the file
    format: str
    node: str  # its optical frame among the links
    names: tuple[str, ...] = ()  # what it may be called in a topic, the best first
    topic: str = ""
    frame: str = ""
    views: tuple[View, ...] = ()
    clock_offset_s: float | None = None
    mask: Array | None = None
    details: Mapping[str, Any] = field(default_factory=dict)  # further fields of a RigCamera


@dataclass(frozen=True, eq=False)
class LidarFacts:
    topic: str = ""
    frame: str = ""
    lidar_from_sensor: Array | None = None  # its pose in the frame that the file's extrinsics refer to
    clock_offset_s: float = 0.0


@dataclass(frozen=True, eq=False)
class Link:
    a: str
    b: str
    a_from_b: Array


@dataclass(frozen=True, eq=False)
class Calibration:
    """The facts of any number of files. Later ones win."""

    cameras: tuple[CameraFacts, ...] = ()
    links: tuple[Link, ...] = ()
    lidar_topic: str = ""
    lidar_frame: str = ""
    warnings: tuple[str, ...] = ()
    lidars: tuple[LidarFacts, ...] = ()
    frames: tuple[Link, ...] = ()  # between tf frames, the parent first
    guesses: tuple[Link, ...] = ()  # links that hold only where no file says otherwise

    def __add__(self, later: Calibration) -> Calibration:
        return Calibration(
            self.cameras + later.cameras,
            self.links + later.links,
            later.lidar_topic or self.lidar_topic,
            later.lidar_frame or self.lidar_frame,
            self.warnings + later.warnings,
            self.lidars + later.lidars,
            self.frames + later.frames,
            self.guesses + later.guesses,
        )

    def referred_to(self, frame: str, new_from_old: Array) -> Calibration:
        """The same facts, with extrinsics that refer to another frame."""

        def moved(links: tuple[Link, ...]) -> tuple[Link, ...]:
            names = {LIDAR: "former reference"}
            return tuple(Link(names.get(link.a, link.a), names.get(link.b, link.b), link.a_from_b) for link in links)

        links = (*moved(self.links), Link(LIDAR, "former reference", new_from_old)) if self.links else ()
        return replace(self, links=links, guesses=moved(self.guesses), lidar_frame=frame)

    @property
    def image_topics(self) -> list[str]:
        return list(dict.fromkeys(camera.topic for camera in self.cameras if camera.topic))
