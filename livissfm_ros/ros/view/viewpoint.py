"""The frames that RViz looks from, and the caption that floats above the sensor."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from rclpy.node import Node
from visualization_msgs.msg import MarkerArray

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import invert, make_pose
from livissfm_ros.ros.markers import text_markers
from livissfm_ros.ros.messages import transform_message
from livissfm_ros.ros.odometry import TFMessage
from livissfm_ros.ros.process import LATCHED, every
from livissfm_ros.settings.ros import RosSettings

_CAPTION_ABOVE_M, _LETTER_M = 7.5, 0.8  # clear of a room, and within the nearest saved view


class Viewpoint:
    """A timer repeats all of it, so the caption goes on while the mapper's thread is busy."""

    def __init__(self, node: Node, settings: RosSettings, caption: Callable[[], str]) -> None:
        self._node, self._settings, self._caption = node, settings, caption
        self._level: Array | None = None
        self._focus, self._stamp_ns, self._lock = np.zeros(3), 0, threading.RLock()
        self._captions = node.create_publisher(MarkerArray, "~/view/caption", 10)
        self._tf: Any = None
        self._tf_static: Any = None
        every(node, 0.5, self._repeat)

    def look_at(self, position: Array, level_from_map: Array) -> None:
        """`position` is in the map."""
        names = self._settings
        with self._lock:
            self._focus = level_from_map[:3, :3] @ position
            if self._tf is None and names.publish_tf and TFMessage:
                self._tf = self._node.create_publisher(TFMessage, "/tf", 10)
                self._tf_static = self._node.create_publisher(TFMessage, "/tf_static", LATCHED)
            if self._tf_static and level_from_map is not self._level:
                # Below the map, which may have a parent already.
                edge = transform_message(names.map_frame, names.level_frame, 0, invert(level_from_map))
                self._tf_static.publish(TFMessage(transforms=[edge]))
            self._level = level_from_map
            self._send_focus()

    def _send_focus(self) -> None:
        if self._tf:
            # Not the scans' stamps: an RViz that is still open from an earlier run would refuse them as old.
            self._stamp_ns = max(self._node.get_clock().now().nanoseconds, self._stamp_ns + 1000)
            pose, names = make_pose(np.eye(3), self._focus), self._settings
            edge = transform_message(names.level_frame, names.view_frame, self._stamp_ns, pose)
            self._tf.publish(TFMessage(transforms=[edge]))

    def _repeat(self) -> None:
        if self._captions.get_subscription_count():
            with self._lock:
                if self._level is None:  # RViz reports an error for as long as its fixed frame is unknown
                    self.look_at(np.zeros(3), np.eye(4))
                self._send_focus()
                names = self._settings
                frame, origin = (names.view_frame, np.zeros(3)) if self._tf else (names.level_frame, self._focus)
            position = origin + np.array([0, 0, _CAPTION_ABOVE_M])
            self._captions.publish(text_markers(frame, self._caption(), position, _LETTER_M))
