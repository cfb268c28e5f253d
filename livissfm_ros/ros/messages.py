"""Arrays to ROS messages, and back."""

import array
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import PoseStamped, TransformStamped
from nav_msgs.msg import Odometry, Path
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import CompressedImage, PointCloud2, PointField
from std_msgs.msg import Header

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.sensors.frames import Image, Scan

XYZ = ("x", "y", "z")


def header(frame: str, stamp_ns: int) -> Header:
    sec, nanosec = divmod(int(stamp_ns), 10**9)
    return Header(frame_id=frame, stamp=Time(sec=sec, nanosec=nanosec))


def stamp_of(message: Any) -> int:
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


def cloud_message(head: Header, rows: Array, names: tuple[str, ...] = XYZ) -> PointCloud2:
    """From a table with one float32 column for each name."""
    step = 4 * len(names)
    message = PointCloud2(header=head, height=1, width=len(rows), point_step=step, row_step=step * len(rows))
    message.fields = [
        PointField(name=name, offset=4 * k, datatype=PointField.FLOAT32, count=1) for k, name in enumerate(names)
    ]
    message.is_dense = True
    message.data = _bytes(np.asarray(rows, "<f4").tobytes())
    return message


def scan_table(points: Array, **columns: Array | None) -> tuple[Array, tuple[str, ...]]:
    """Points and those of the columns that exist, as `cloud_message` takes them."""
    present = {name: column for name, column in columns.items() if column is not None}
    return np.column_stack([points, *present.values()]), (*XYZ, *present)


def frame_message(frame: Scan | Image) -> PointCloud2 | CompressedImage:
    """A decoded frame, in the one layout that `frame_from_message` restores bit for bit."""
    if isinstance(frame, Scan):
        table = scan_table(frame.points, intensity=frame.intensity, time=frame.offsets_s, sensor=frame.sensors)
        return cloud_message(header("", frame.stamp_ns), *table)
    kind = "png" if frame.encoded.startswith(b"\x89PNG") else "jpeg"
    return CompressedImage(header=header(frame.camera, frame.stamp_ns), format=kind, data=_bytes(frame.encoded))


def frame_from_message(message: PointCloud2 | CompressedImage) -> Scan | Image:
    if isinstance(message, CompressedImage):
        return Image(message.header.frame_id, stamp_of(message), message.data.tobytes())
    rows = np.frombuffer(message.data, "<f4").reshape(-1, len(message.fields))
    columns = {field.name: rows[:, k].copy() for k, field in enumerate(message.fields) if k >= 3}
    sensors = columns["sensor"].astype(np.uint8) if "sensor" in columns else None
    return Scan(stamp_of(message), rows[:, :3].copy(), columns.get("intensity"), columns.get("time"), sensors)


def path_message(frame: str, stamps_ns: Array, poses: Array) -> Path:
    path = Path(header=header(frame, stamps_ns[-1] if len(stamps_ns) else 0))
    for stamp_ns, row in zip(stamps_ns.tolist(), _rows(poses) if len(poses) else ()):
        pose = PoseStamped(header=header(frame, stamp_ns))
        _fill(pose.pose.position, pose.pose.orientation, row)
        path.poses.append(pose)
    return path


def transform_message(parent: str, child: str, stamp_ns: int, parent_from_child: Array) -> TransformStamped:
    message = TransformStamped(header=header(parent, stamp_ns), child_frame_id=child)
    _fill(message.transform.translation, message.transform.rotation, _rows(parent_from_child))
    return message


def transform_row(message: TransformStamped) -> tuple[float, ...]:
    """x y z, then the quaternion x y z w."""
    shift, turn = message.transform.translation, message.transform.rotation
    return shift.x, shift.y, shift.z, turn.x, turn.y, turn.z, turn.w


def odometry_message(
    head: Header, child: str, pose: Array, covariance: Array, velocity: Array, velocity_covariance: Array
) -> Odometry:
    """The six-vectors and covariances come rotation first, as the mapper has them. ROS has translation first."""
    message = Odometry(header=head, child_frame_id=child)
    _fill(message.pose.pose.position, message.pose.pose.orientation, _rows(pose))
    message.pose.covariance = np.roll(covariance, 3, (0, 1)).astype(float).ravel()
    angular, linear = message.twist.twist.angular, message.twist.twist.linear
    angular.x, angular.y, angular.z, linear.x, linear.y, linear.z = velocity.tolist()
    message.twist.covariance = np.roll(velocity_covariance, 3, (0, 1)).astype(float).ravel()
    return message


def _rows(poses: Array) -> Any:
    quaternions = Rotation.from_matrix(np.array(poses[..., :3, :3])).as_quat()
    return np.concatenate([poses[..., :3, 3], quaternions], axis=-1).tolist()


def _fill(position: Any, quaternion: Any, row: list[float]) -> None:
    position.x, position.y, position.z, quaternion.x, quaternion.y, quaternion.z, quaternion.w = row


def _bytes(content: bytes) -> Any:
    # rclpy checks any other type byte by byte.
    return array.array("B", content)
