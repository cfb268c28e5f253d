"""Runs one peer on one bag: `peers.py NAME BAG OUT_DIR [RANGE_M]`.

This file does not import the product, so that it runs in any interpreter that has the peers and `rosbags`. LiDAR peers
write `OUT_DIR/trajectory.tum`. They run through their Python classes, without their own plots and map files.
"""

import json
import os
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.highlevel import AnyReader

Scans = Iterable[tuple[Any, Any]]  # points, and their times from 0 to 1 (empty if unknown)
_FIELD_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8"}
_KEY_SCANS = 15


def kiss_icp(scans: Scans, range_m: float) -> list[Any]:
    from kiss_icp.config import load_config
    from kiss_icp.kiss_icp import KissICP

    config = load_config(None)
    config.data.max_range, config.mapping.voxel_size = range_m, range_m / 100
    odometry, poses = KissICP(config), []
    for points, times in scans:
        odometry.register_frame(points, times)
        poses.append(odometry.last_pose)
    return poses


def kiss_slam(scans: Scans, range_m: float) -> list[Any]:
    from kiss_slam.config import load_config
    from kiss_slam.slam import KissSLAM

    config = load_config(None)
    config.odometry.preprocessing.max_range, config.odometry.mapping.voxel_size = range_m, range_m / 100
    config.local_mapper.splitting_distance, config.local_mapper.voxel_size = range_m, range_m / 200
    config.loop_closer.detector.density_map_resolution = range_m / 200
    slam = KissSLAM(config)
    for points, times in scans:
        slam.process_scan(points, times)
    slam.generate_new_node()
    slam.local_map_graph.erase_last_local_map()
    return list(slam.fine_grained_optimization()[0])


def small_gicp(scans: Scans, range_m: float) -> list[Any]:
    """GICP against the last key scans, from a constant-velocity guess."""
    import small_gicp

    threads, voxel_m = len(os.sched_getaffinity(0)), range_m / 400
    keys: deque[Any] = deque(maxlen=_KEY_SCANS)
    poses, target, tree, key_pose = [np.eye(4)], None, None, np.eye(4)
    for points, _ in scans:
        source = small_gicp.preprocess_points(points, voxel_m, num_threads=threads)[0]
        if keys:
            guess = poses[-1] @ np.linalg.inv(poses[max(len(poses) - 2, 0)]) @ poses[-1]
            # Rounding errors in the rotation would grow with each prediction.
            left, _, right = np.linalg.svd(guess[:3, :3])
            guess[:3, :3] = left @ right
            reach = {"max_correspondence_distance": 8 * voxel_m, "num_threads": threads}
            poses.append(np.array(small_gicp.align(target, source, tree, guess, **reach).T_target_source))
        if not keys or np.linalg.norm(poses[-1][:3, 3] - key_pose[:3, 3]) > range_m / 100:
            key_pose = poses[-1]
            keys.append((source.points() @ key_pose.T)[:, :3])
            target, tree = small_gicp.preprocess_points(np.vstack(keys), voxel_m, num_threads=threads)
    return poses


def pycolmap(bag: Path, out: Path) -> None:
    """SIFT, sequential matching and incremental mapping, given the pinhole intrinsics that all cameras share."""
    import pycolmap

    images, database = out / "images", out / "database.db"
    images.mkdir()
    # Named by time, the images of a stereo pair are neighbours for the sequential matcher.
    for index, (stamp_ns, message) in enumerate(_messages(bag, "CompressedImage")):
        (images / f"{stamp_ns}_{index}.jpg").write_bytes(message.data.tobytes())
    k = next(_messages(bag, "CameraInfo"))[1].k
    lens = pycolmap.ImageReaderOptions(camera_model="PINHOLE", camera_params=f"{k[0]},{k[4]},{k[2] + 0.5},{k[5] + 0.5}")
    pycolmap.extract_features(database, images, camera_mode=pycolmap.CameraMode.SINGLE, reader_options=lens)
    pycolmap.match_sequential(database)
    # By default no pair of a straight drive may start the map.
    options = pycolmap.IncrementalPipelineOptions()
    options.mapper.init_max_forward_motion, options.mapper.init_min_tri_angle = 1.0, 2.0
    models = pycolmap.incremental_mapping(database, images, out, options)
    if not models:
        sys.exit("COLMAP made no model, so its time means nothing.")
    registered = max(model.num_reg_images() for model in models.values())
    (out / "report.json").write_text(json.dumps({"images_registered": registered}))


def _messages(bag: Path, kind: str) -> Iterator[tuple[int, Any]]:
    with AnyReader([bag]) as reader:
        wanted = [connection for connection in reader.connections if connection.msgtype.endswith(kind)]
        if not wanted:
            sys.exit(f"{bag} holds no {kind}.")
        for connection, _, raw in reader.messages(wanted):
            message: Any = reader.deserialize(raw, connection.msgtype)
            yield message.header.stamp.sec * 10**9 + message.header.stamp.nanosec, message


def read_scans(bag: Path, stamps_ns: list[int]) -> Scans:
    """Also notes the time for which each scan's pose holds: KISS deskews to the last point."""
    for stamp_ns, message in _messages(bag, "PointCloud2"):
        fields = {field.name: (_FIELD_TYPES[field.datatype], field.offset) for field in message.fields}
        rows = message.data.reshape(-1, message.point_step)
        column = {name: np.ndarray(len(rows), kind, rows, at, rows.strides[:1]) for name, (kind, at) in fields.items()}
        times = np.zeros(0)
        if "timestamp" in column:
            times, stamp_ns = column["timestamp"] - stamp_ns, int(column["timestamp"].max())
        elif "time" in column:
            times, stamp_ns = column["time"].astype(float), stamp_ns + int(column["time"].max() * 1e9)
        stamps_ns.append(stamp_ns)
        phases = (times - times.min()) / np.ptp(times) if len(times) else times
        yield np.column_stack([column[axis] for axis in "xyz"]).astype(float), phases


def main(name: str, bag: str, out: str, range_m: str = "100") -> None:
    Path(out).mkdir(parents=True, exist_ok=True)
    if name == "pycolmap":
        return pycolmap(Path(bag), Path(out))
    from pyquaternion import Quaternion  # comes with kiss-icp

    stamps_ns: list[int] = []
    peer = {"kiss_icp": kiss_icp, "kiss_slam": kiss_slam, "small_gicp": small_gicp}[name]
    poses = peer(read_scans(Path(bag), stamps_ns), float(range_m))
    with (Path(out) / "trajectory.tum").open("w") as stream:
        for stamp_ns, pose in zip(stamps_ns, poses, strict=True):
            w, x, y, z = Quaternion(matrix=pose[:3, :3], atol=1e-3).elements
            print(f"{stamp_ns // 10**9}.{stamp_ns % 10**9:09d}", *pose[:3, 3], x, y, z, w, file=stream)


if __name__ == "__main__":
    main(*sys.argv[1:])
