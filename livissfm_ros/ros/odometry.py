"""Each registered scan's pose, on the `odometry` topic and on TF."""

import threading
from collections import deque
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import invert, skew, step_between
from livissfm_ros.mapping.events import ScanRegistered
from livissfm_ros.mapping.map_result import Piece
from livissfm_ros.ros.messages import header, odometry_message, stamp_of, transform_message, transform_row
from livissfm_ros.ros.process import every
from livissfm_ros.ros.tf_tree import Role, TfTree
from livissfm_ros.settings.ros import RosSettings

try:
    from tf2_msgs.msg import TFMessage
except ImportError:
    TFMessage = None

TF_STATIC = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_TF = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)
# As AMCL does, a correction to the robot's odometry is dated ahead, so that lookups at the newest stamp succeed.
_AHEAD_NS = 300_000_000
_MOMENT_NS = 1000
_TF_MEMORY_NS = 10 * 10**9  # listeners refuse what is older


class PoseOutput:
    def __init__(self, node: Node, settings: RosSettings, with_pose: bool = False) -> None:
        self.lidar_frame = ""
        self.objection = ""
        self._node, self._settings = node, settings
        self._tree, self._lock = TfTree(), threading.Lock()
        self._own: deque[tuple[Any, ...]] = deque(maxlen=1000)
        self._previous: ScanRegistered | None = None
        self._map_from_robot_odom: Array | None = None
        self._final: ScanRegistered | None = None
        self._body, self._map_from_own_odom = "", np.eye(4)  # as last sent, while the odom frame is ours
        self._repeated_ns = 0
        self._odometry = node.create_publisher(Odometry, "~/odometry", 100)
        self._pose = node.create_publisher(PoseWithCovarianceStamped, "~/pose", 10) if with_pose else None
        self._tf = None
        if TFMessage is None:
            node.get_logger().warning(
                "tf2_msgs is not installed, so TF is neither read nor published. Live cameras need a `calib` file."
            )
            return
        node.create_subscription(TFMessage, "/tf_static", partial(self._on_tf, static=True), TF_STATIC)
        if settings.publish_tf:
            node.create_subscription(TFMessage, "/tf", partial(self._on_tf, static=False), _TF)
            self._tf = node.create_publisher(TFMessage, "/tf", 100)
            every(node, 0.1, self._repeat_correction)
            every(node, 1.0, self._repeat_final)

    def publish(self, event: ScanRegistered) -> None:
        with self._lock:
            role = self._role()
            if self._odometry.get_subscription_count():
                self._odometry.publish(self._odometry_message(event, role))
            if self._pose:
                in_map = self._odometry_message(event, Role())
                self._pose.publish(PoseWithCovarianceStamped(header=in_map.header, pose=in_map.pose))
            self._previous = event
            if self._tf and role.correction:
                self._publish_tf(event, role)

    def show_final(self, piece: Piece) -> None:
        """Keep the last pose on TF, where the finished map has it, for listeners that start late or are reset."""
        with self._lock:
            last, stamps_ns = self._previous, piece.scans["stamp_ns"]
            if last is None:  # mapped by an earlier run
                pose = piece.trajectory.at_stamps(stamps_ns[-1])
                last = ScanRegistered(int(stamps_ns[-1]), pose, np.eye(4), np.eye(6))
            elif last.stamp_ns in stamps_ns:
                map_from_odom = piece.trajectory.at_stamps(last.stamp_ns) @ invert(last.odom_from_lidar)
                last = replace(last, stamp_ns=last.stamp_ns + _MOMENT_NS, map_from_odom=map_from_odom)
            self._final = last

    def _role(self) -> Role:
        role = self._tree.role(self.lidar_frame, self._settings)
        if self._tf and role.objection and role.objection != self.objection:
            self._node.get_logger().warning(f"Not publishing TF. {role.objection}")
        self.objection = role.objection if self._tf else ""
        if role != Role(correction=True):
            self._map_from_robot_odom = None
        return role

    def _publish_tf(self, event: ScanRegistered, role: Role) -> None:
        if role.body:
            self._send_own_odometry(event, role.body)
            return
        odom = self._settings.odom_frame
        begun_ns = self._tree.first_ns(odom, self.lidar_frame)
        if event.stamp_ns < begun_ns:
            # The mapper lags, and the time before the robot's odometry began is still its own to fill.
            if self._shares_body() and begun_ns - event.stamp_ns < _TF_MEMORY_NS:
                self._send_own_odometry(event, self._body)
        elif (odom_from_lidar := self._tree.lookup(odom, self.lidar_frame, event.stamp_ns)) is not None:
            self._map_from_robot_odom = event.map_from_odom @ event.odom_from_lidar @ invert(odom_from_lidar)
            if self._body:
                self._hand_over(begun_ns, self._map_from_robot_odom)

    def _send_own_odometry(self, event: ScanRegistered, body: str) -> None:
        map_frame, odom = self._settings.map_frame, self._settings.odom_frame
        if (body_from_lidar := self._tree.lookup(body, self.lidar_frame, event.stamp_ns)) is not None:
            self._body, self._map_from_own_odom = body, event.map_from_odom
            odom_from_body = event.odom_from_lidar @ invert(body_from_lidar)
            self._send(event.stamp_ns, (map_frame, odom, event.map_from_odom), (odom, body, odom_from_body))

    def _shares_body(self) -> bool:
        """Whether the robot's odometry is the very edge that was ours."""
        return self._tree.chain(self._body)[1:2] == [self._settings.odom_frame]

    def _hand_over(self, begun_ns: int, map_from_robot_odom: Array) -> None:
        """tf2 interpolates each edge by itself, so both must step from our odom frame to the robot's at one moment."""
        map_frame, odom = self._settings.map_frame, self._settings.odom_frame
        last = [(map_frame, odom, self._map_from_own_odom)]
        if self._shares_body() and (odom_from_body := self._tree.lookup(odom, self._body, begun_ns)) is not None:
            last.append((odom, self._body, invert(self._map_from_own_odom) @ map_from_robot_odom @ odom_from_body))
        self._send(begun_ns - _MOMENT_NS, *last)
        self._send(begun_ns, (map_frame, odom, map_from_robot_odom))
        self._body = ""

    def _repeat_correction(self) -> None:
        with self._lock:
            if self._map_from_robot_odom is not None and self._role() == Role(correction=True):
                newest_ns = self._tree.newest_ns(self.lidar_frame)
                if newest_ns != self._repeated_ns:
                    self._repeated_ns, names = newest_ns, self._settings
                    self._send(newest_ns + _AHEAD_NS, (names.map_frame, names.odom_frame, self._map_from_robot_odom))

    def _repeat_final(self) -> None:
        with self._lock:
            if self._final and (role := self._role()).correction:
                self._publish_tf(self._final, role)
                self._repeated_ns = 0  # the robot's odometry may have ended too

    def _send(self, stamp_ns: int, *edges: tuple[str, str, Any]) -> None:
        transforms = [transform_message(parent, child, stamp_ns, pose) for parent, child, pose in edges]
        self._own.extend(map(_identity, transforms))
        if self._tf:
            self._tf.publish(TFMessage(transforms=transforms))

    def _on_tf(self, message: Any, static: bool) -> None:
        with self._lock:
            for identity in map(_identity, message.transforms):
                # rclpy does not say who sent a message, so our own are known by their content.
                if identity in self._own:
                    self._own.remove(identity)
                else:
                    self._tree.add(*identity, static)

    def _odometry_message(self, event: ScanRegistered, role: Role) -> Odometry:
        """Of the body where TF knows it. In the map if the odom frame is another node's, which our poses are not in."""
        child = self._settings.base_frame
        child_from_lidar = self._tree.lookup(child, self.lidar_frame, event.stamp_ns)
        if child_from_lidar is None:
            child, child_from_lidar = self.lidar_frame, np.eye(4)
        pose = event.odom_from_lidar @ invert(child_from_lidar)
        lever = np.eye(6)
        lever[3:, :3] = -skew(pose[:3, 3] - event.odom_from_lidar[:3, 3])
        covariance = lever @ event.covariance @ lever.T
        velocity, velocity_covariance = np.zeros(6), 1e6 * np.eye(6)
        if self._previous and event.stamp_ns > self._previous.stamp_ns:
            per_second = _turning(invert(pose)) / ((event.stamp_ns - self._previous.stamp_ns) * 1e-9)
            velocity = per_second @ step_between(self._previous.odom_from_lidar @ invert(child_from_lidar), pose)
            velocity_covariance = 2 * per_second @ covariance @ per_second.T
        frame, frame_from_odom = self._settings.odom_frame, np.eye(4)
        if not role.body:
            frame, frame_from_odom = self._settings.map_frame, event.map_from_odom
        covariance = _turning(frame_from_odom) @ covariance @ _turning(frame_from_odom).T
        head = header(frame, event.stamp_ns)
        return odometry_message(head, child, frame_from_odom @ pose, covariance, velocity, velocity_covariance)


def _identity(transform: Any) -> tuple[str, str, int, tuple[float, ...]]:
    return transform.header.frame_id, transform.child_frame_id, stamp_of(transform), transform_row(transform)


def _turning(pose: Array) -> Array:
    """Takes a step into the axes of the pose's outer frame."""
    return np.kron(np.eye(2), pose[:3, :3])
