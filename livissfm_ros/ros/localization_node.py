"""The localization node: live scans found and followed in a finished map."""

import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2

from livissfm_ros.errors import InputError
from livissfm_ros.jobs.locate import saved_map
from livissfm_ros.mapping.events import ScanRegistered
from livissfm_ros.mapping.reuse.locator import AMBIGUOUS, LOCATED, Locator
from livissfm_ros.products.cloud_file import read_cloud
from livissfm_ros.recording.calibration import calibration_for
from livissfm_ros.recording.planning.decoder import Decoder
from livissfm_ros.recording.planning.plan import Plan
from livissfm_ros.recording.planning.survey import LiveSurvey
from livissfm_ros.recording.sources.messages import kind_of
from livissfm_ros.recording.sources.source import Message
from livissfm_ros.ros.messages import XYZ, cloud_message, header
from livissfm_ros.ros.odometry import PoseOutput
from livissfm_ros.ros.parameters import declare_parameters
from livissfm_ros.ros.preview import coloured_rows
from livissfm_ros.ros.process import LATCHED
from livissfm_ros.ros.sensors import Sensors, resolve_topics
from livissfm_ros.ros.status import Status
from livissfm_ros.runtime import compile_notice
from livissfm_ros.sensors.frames import Scan

_POLL_S, _SILENT_S = 0.1, 5.0
_HELD_MESSAGES = 200
_MOST_BEHIND_NS = 150_000_000  # a scan that a newer one has overtaken by this much is skipped


class LocalizationNode:
    def __init__(self, node: Node) -> None:
        parameters = declare_parameters(node, ("map", "calib"))
        if not (folders := parameters.paths("map")):
            raise InputError("Give the output folder of a finished run, as in map:=my_map.")
        self._node, self._folder, self._settings = node, Path(folders[0]), parameters.settings.ros
        topics = resolve_topics(node, parameters.settings.input).model_copy(update={"use_cameras": False})
        self._survey = LiveSurvey(topics, calibration_for(parameters.paths("calib"), False))
        self._messages: deque[Message] = deque(maxlen=_HELD_MESSAGES)
        self._hints: deque[tuple[float, float]] = deque(maxlen=1)
        self._arrived, self._interrupted, self._heard_s = Event(), False, time.monotonic()
        self._figures: dict[str, Any] = {"state": "starting", "scans": 0, "scans_located": 0, "scans_skipped": 0}
        self._cloud = node.create_publisher(PointCloud2, "~/map", LATCHED)
        self._poses, self._status = PoseOutput(node, self._settings, with_pose=True), Status(node, self._measure)
        node.create_subscription(PoseWithCovarianceStamped, "initialpose", self._on_hint, 1)
        self._sensors = Sensors(node, topics, self._on_message)

    def run(self) -> None:
        with compile_notice(self._status.working), saved_map(self._folder) as known:
            rows = coloured_rows(read_cloud(self._folder / "cloud.ply", self._settings.display_points))
            self._cloud.publish(cloud_message(header(self._settings.map_frame, 0), rows, (*XYZ, "rgb")))
            if plan := self._discover():
                self._sensors.narrow(plan.topics)
                self._poses.lidar_frame = plan.rig.lidar_frame
                self._follow(Decoder(plan), Locator(known, plan.rig))

    def interrupt(self) -> bool:
        self._interrupted = True
        return True

    def failed(self, message: str, status: int) -> None:
        self._status.failed(message)

    def _discover(self) -> Plan | None:
        while not self._interrupted:
            self._survey.announce(self._sensors.types)
            for message in self._take():
                self._survey.add(message)
            if not (missing := self._survey.missing()):
                with suppress(InputError):
                    return self._survey.plan()
            self._status.waiting(f"Waiting for: {missing}", at_once=False)
        return None

    def _follow(self, decoder: Decoder, locator: Locator) -> None:
        while not self._interrupted:
            frames = [frame for message in self._take() for frame in decoder.gathered(decoder.decode(message))]
            scans = [frame for frame in frames if isinstance(frame, Scan)]
            fresh = [scan for scan in scans if scans[-1].stamp_ns - scan.stamp_ns < _MOST_BEHIND_NS]
            self._figures["scans"] += len(scans)
            self._figures["scans_skipped"] += len(scans) - len(fresh)
            if self._hints:
                locator.hint(np.array(self._hints.pop()))
            for scan in fresh:
                self._tell(locator, locator.add_scan(scan))

    def _tell(self, locator: Locator, found: ScanRegistered | None) -> None:
        if found:
            self._poses.publish(found)
            self._figures["scans_located"] += 1
        self._figures["state"] = locator.state
        if locator.state == LOCATED:
            self._status.working("Located in the map.")
        elif locator.state == AMBIGUOUS:
            self._status.waiting("Several places look alike. Move on, or give a 2D Pose Estimate.", at_once=False)
        else:
            self._status.waiting("Looking for the rig in the map.", at_once=False)

    def _take(self) -> list[Message]:
        self._arrived.wait(_POLL_S)
        self._arrived.clear()
        return [self._messages.popleft() for _ in range(len(self._messages))]

    def _on_message(self, message: Message) -> None:
        if kind_of(message.type) == "cloud":
            self._heard_s = time.monotonic()
        self._messages.append(message)
        self._arrived.set()

    def _on_hint(self, message: PoseWithCovarianceStamped) -> None:
        position = message.pose.pose.position
        if message.header.frame_id.lstrip("/") in ("", self._settings.map_frame) and np.isfinite(
            position.x + position.y
        ):
            self._hints.append((position.x, position.y))
        else:
            self._node.get_logger().warning(
                f"A pose estimate must be in '{self._settings.map_frame}'; this is ignored."
            )

    def _measure(self) -> tuple[dict[str, Any], list[str]]:
        silent = self._figures["scans"] and time.monotonic() - self._heard_s > _SILENT_S and "No scans arrive."
        return dict(self._figures), [trouble for trouble in (silent, self._poses.objection) if trouble]
