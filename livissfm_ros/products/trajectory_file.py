"""trajectory.tum."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from livissfm_ros.errors import InputError
from livissfm_ros.files import whole_file
from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import make_pose


def write_trajectory(path: Path, stamps_ns: Array, poses: Array) -> None:
    if not len(poses):
        path.write_bytes(b"")
        return
    rows = np.column_stack([poses[:, :3, 3], Rotation.from_matrix(np.array(poses[:, :3, :3])).as_quat()])
    with whole_file(path) as stream:
        for stamp_ns, row in zip(stamps_ns.tolist(), rows, strict=True):
            # A float cannot hold a date to the nanosecond.
            seconds, nanoseconds = divmod(abs(stamp_ns), 10**9)
            numbers = " ".join(f"{number:.9f}" for number in row)
            stream.write(f"{'-' if stamp_ns < 0 else ''}{seconds}.{nanoseconds:09d} {numbers}\n".encode())


def read_trajectory(path: Path) -> tuple[Array, Array]:
    """Stamps in nanoseconds, and `map_from_lidar` at each."""
    try:
        rows = [line.split() for line in path.read_text().splitlines() if line.strip() and line[0] != "#"]
        stamps = [row[0].partition(".") for row in rows]
        stamps_ns = np.array([int(seconds + fraction.ljust(9, "0")[:9]) for seconds, _, fraction in stamps])
        numbers = np.array([row[1:] for row in rows], float).reshape(len(rows), 7)
        return stamps_ns, make_pose(Rotation.from_quat(numbers[:, 3:]).as_matrix(), numbers[:, :3])
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path} ({error}). Give the output folder of a finished run.") from error
