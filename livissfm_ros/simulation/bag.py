"""Simulated frames as the messages that real drivers publish."""

from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.rosbag2 import Reader, StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.camera import Camera
from livissfm_ros.sensors.frames import Image, Scan
from livissfm_ros.sensors.rig import Rig
from livissfm_ros.simulation.lidar import START_NS

LIDAR_TOPIC = "/lidar/points"
_XYZI = [("x", "<f4"), ("y", "<f4"), ("z", "<f4"), ("intensity", "<f4")]
_LIVOX = np.dtype([*_XYZI, ("tag", "u1"), ("line", "u1"), ("timestamp", "<f8")])
_VELODYNE = np.dtype([*_XYZI, ("ring", "<u2"), ("time", "<f4")])
_FIELD_TYPES = {"u1": 2, "u2": 4, "f4": 7, "f8": 8}
_LATENCY_NS = 5_000_000


def has_camera_info(lens: Camera) -> bool:
    """ROS has no name for the unified and double-sphere models."""
    return lens.model in ("pinhole", "equidistant")


def write_bag(path: Path, frames: Iterable[Scan | Image], rig: Rig, velodyne: bool, calibrated: bool = True) -> None:
    """`frames` come in the order in which they are complete."""
    cameras, arrival_ns = {camera.name: camera for camera in rig.cameras}, START_NS
    with Writer(path, version=8, storage_plugin=StoragePlugin.MCAP) as writer:
        connections: dict[str, Any] = {}

        def write(topic: str, message: Any) -> None:
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=types())
            writer.write(connections[topic], arrival_ns, types().serialize_cdr(message, message.__msgtype__))

        if cameras and calibrated:
            write(
                "/tf_static",
                make(
                    "tf2_msgs/TFMessage",
                    [transform_message(rig.lidar_frame, c.frame, c.lidar_from_camera) for c in rig.cameras],
                ),
            )
        for frame in frames:
            lasts_s = float(np.max(np.asarray(frame.offsets_s), initial=0)) if isinstance(frame, Scan) else 0.0
            arrival_ns = max(arrival_ns + 1, frame.stamp_ns + round(lasts_s * 1e9) + _LATENCY_NS)
            if isinstance(frame, Scan):
                write(LIDAR_TOPIC, _cloud(frame, rig.lidar_frame, velodyne))
                continue
            camera = cameras[frame.camera]
            head, data = header(frame.stamp_ns, camera.frame), np.frombuffer(frame.encoded, np.uint8)
            if calibrated and has_camera_info(camera.lens):
                write(f"/{camera.name}/camera_info", _camera_info(head, camera.lens))
            write(camera.topic, make("sensor_msgs/CompressedImage", head, "bgr8; jpeg compressed bgr8", data))


def read_bag(path: Path) -> Iterator[Scan | Image]:
    """The frames of a bag that `write_bag` wrote."""
    with Reader(path) as reader:
        wanted = [each for each in reader.connections if each.msgtype.endswith(("PointCloud2", "CompressedImage"))]
        for connection, _, raw in reader.messages(wanted):
            message = types().deserialize_cdr(raw, connection.msgtype)
            stamp_ns = message.header.stamp.sec * 10**9 + message.header.stamp.nanosec
            if connection.topic != LIDAR_TOPIC:
                yield Image(connection.topic.split("/")[1], stamp_ns, message.data.tobytes())
                continue
            velodyne = message.point_step == _VELODYNE.itemsize
            rows = message.data.view(_VELODYNE if velodyne else _LIVOX)
            offsets_s = rows["time"] if velodyne else (rows["timestamp"] - stamp_ns) * 1e-9
            points = np.column_stack([rows[axis] for axis in "xyz"])
            yield Scan(stamp_ns, points, rows["intensity"].copy(), offsets_s.astype(np.float32))


@cache
def types() -> Any:
    return get_typestore(Stores.ROS2_HUMBLE)


def make(name: str, *fields: Any) -> Any:
    return types().types[name.replace("/", "/msg/")](*fields)


def header(stamp_ns: int, frame: str) -> Any:
    return make("std_msgs/Header", make("builtin_interfaces/Time", *divmod(stamp_ns, 10**9)), frame)


def transform_message(parent: str, child: str, pose: Array) -> Any:
    rotation = make("geometry_msgs/Quaternion", *Rotation.from_matrix(pose[:3, :3]).as_quat())
    transform = make("geometry_msgs/Transform", make("geometry_msgs/Vector3", *pose[:3, 3]), rotation)
    return make("geometry_msgs/TransformStamped", header(START_NS, parent), child, transform)


def _cloud(scan: Scan, frame: str, velodyne: bool) -> Any:
    layout = _VELODYNE if velodyne else _LIVOX
    rows = np.zeros(len(scan.points), layout)
    (rows["x"], rows["y"], rows["z"]), rows["intensity"] = scan.points.T, scan.intensity
    if velodyne:
        rows["time"] = scan.offsets_s
    else:
        rows["timestamp"] = scan.stamp_ns + np.asarray(scan.offsets_s, float) * 1e9
    fields = [
        make("sensor_msgs/PointField", name, offset, _FIELD_TYPES[kind.str[1:]], 1)
        for name, (kind, offset, *_) in (layout.fields or {}).items()
    ]
    head, data = header(scan.stamp_ns, frame), rows.view(np.uint8)
    return make("sensor_msgs/PointCloud2", head, 1, len(rows), fields, False, layout.itemsize, len(data), data, True)


def _camera_info(head: Any, lens: Camera) -> Any:
    pinhole = "plumb_bob" if len(lens.distortion) <= 5 else "rational_polynomial"
    model = pinhole if lens.model == "pinhole" else lens.model
    k = np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1]])
    matrices = np.array(lens.distortion), k.ravel(), np.eye(3).ravel(), np.c_[k, np.zeros(3)].ravel()
    whole = make("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False)
    return make("sensor_msgs/CameraInfo", head, lens.height, lens.width, model, *matrices, 0, 0, whole)
