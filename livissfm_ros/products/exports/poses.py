"""The trajectory in KITTI's pose format."""

from pathlib import Path

import numpy as np

from livissfm_ros.products.finished_map import FinishedMap
from livissfm_ros.products.trajectory_file import read_trajectory


def write_kitti(finished: FinishedMap, path: Path) -> None:
    """A line for each row of trajectory.tum: the top three rows of `map_from_lidar`."""
    _, poses = read_trajectory(finished.trajectory_path)
    with path.open("wb") as stream:
        np.savetxt(stream, poses[:, :3].reshape(-1, 12), "%.9e")
