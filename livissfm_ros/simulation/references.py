"""A second bag for a recording, with what an IMU and a GNSS receiver would have said."""

from pathlib import Path

import numpy as np
from rosbags.rosbag2 import StoragePlugin, Writer

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.earth import earth_centred, earth_from_local
from livissfm_ros.geometry.poses import invert, make_pose, rotation_matrix
from livissfm_ros.simulation.bag import header, make, transform_message, types
from livissfm_ros.simulation.lidar import START_NS
from livissfm_ros.simulation.truth import Truth

ORIGIN = np.array([48.1, 11.6, 560.0])  # of the world, whose axes point east, north and up
_LIDAR_FROM = {
    "imu": make_pose(rotation_matrix(np.array([2.0, 0, 1])), np.zeros(3)),
    "gnss": make_pose(np.eye(3), np.array([-0.4, 0.1, 0.3])),
}


def write_references(
    truth: Truth, path: Path, up: Array | None = None, fix_sigma_m: float = 0.0, outliers: float = 0.0
) -> None:
    """An IMU at 100 Hz if `up` is given, which need not be the world's z; fixes at 5 Hz if they have a sigma.

    That share of the fixes is 5 m off.
    """
    random, messages = np.random.default_rng([truth.seed, 16]), []
    for time_s in np.arange(0.005, truth.duration_s, 0.01) if up is not None else ():
        rotation = (truth.motion.at(time_s) @ _LIDAR_FROM["imu"])[:3, :3]
        felt = (truth.motion.spline(time_s, 2)[:3] + 9.81 * np.asarray(up)) @ rotation + random.normal(0, 0.05, 3)
        none, unit = np.zeros(9), make("geometry_msgs/Quaternion", 0, 0, 0, 1)
        vectors = [make("geometry_msgs/Vector3", *vector) for vector in (np.zeros(3), felt)]
        stamp_ns = START_NS + round(time_s * 1e9)
        messages.append(
            (
                stamp_ns,
                "/imu",
                make("sensor_msgs/Imu", header(stamp_ns, "imu"), unit, none, vectors[0], none, vectors[1], none),
            )
        )
    per_unit = (
        invert(earth_from_local(ORIGIN))[:3, :3] @ (earth_centred(ORIGIN + 1e-4 * np.eye(3)) - earth_centred(ORIGIN)).T
    ) / 1e-4
    for time_s in np.arange(0.03, truth.duration_s, 0.2) if fix_sigma_m else ():
        place = (truth.motion.at(time_s) @ _LIDAR_FROM["gnss"])[:3, 3] + random.normal(0, fix_sigma_m, 3)
        direction = random.normal(size=3)
        place += 5 * direction / np.linalg.norm(direction) * (random.random() < outliers)
        fix, stamp_ns = ORIGIN.copy(), START_NS + round(time_s * 1e9)
        for _ in range(3):
            fix += np.linalg.solve(
                per_unit, place - (invert(earth_from_local(ORIGIN)) @ np.r_[earth_centred(fix), 1])[:3]
            )
        quality = make("sensor_msgs/NavSatStatus", 2, 1), *fix, (fix_sigma_m**2 * np.eye(3)).ravel(), 2
        messages.append((stamp_ns, "/fix", make("sensor_msgs/NavSatFix", header(stamp_ns, "gnss"), *quality)))
    links = [transform_message(truth.rig.lidar_frame, frame, pose) for frame, pose in _LIDAR_FROM.items()]
    messages.append((START_NS, "/tf_static", make("tf2_msgs/TFMessage", links)))
    with Writer(path, version=8, storage_plugin=StoragePlugin.MCAP) as writer:
        kinds = {topic: message.__msgtype__ for _, topic, message in messages}
        connections = {topic: writer.add_connection(topic, kind, typestore=types()) for topic, kind in kinds.items()}
        for stamp_ns, topic, message in sorted(messages, key=lambda entry: entry[0]):
            writer.write(connections[topic], stamp_ns, types().serialize_cdr(message, kinds[topic]))
