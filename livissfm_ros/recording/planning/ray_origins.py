"""Where a cloud's rays begin, if it is published in a body frame such as base_link."""

import re

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.recording.decoding.transforms import TransformTree

_LIDAR = re.compile(r"lidar|laser|velo|vlp|hdl|livox|mid\d|avia|ouster|hesai|pandar|robosense|(^|[/_])os\d?_", re.I)
_BODY = re.compile(r"(^|[/_])(base|body|vehicle|chassis|ego|robot|trunk|imu)(_link|_footprint|_frame)?$", re.I)
_NO_RAYS = re.compile(r"imu|cam|optical", re.I)
_HOLDER = re.compile(r"base|mount|sensor", re.I)
_CELL_RAD, _BEHIND = np.radians(0.5), 1.3
_SAME_PLACE_M = 0.3


def is_body_frame(frame: str) -> bool:
    return bool(_BODY.search(frame)) and not _LIDAR.search(frame.rpartition("/")[2])


def find_sensor(tree: TransformTree, frame: str, points: Array) -> tuple[str, list[str]]:
    """The frame on tf from which these points were seen, or their own; and LiDAR frames elsewhere on the robot."""
    names = [name for name in tree.frames() if _LIDAR.search(name) and not _NO_RAYS.search(name)]
    poses = {name: pose for name in names if (pose := tree.lookup(frame, name)) is not None}
    if not is_body_frame(frame) or not poses:
        return frame, []
    hidden = {name: _hidden_share(points - pose[:3, 3]) for name, pose in poses.items()}
    best = min(poses, key=hidden.__getitem__)
    if hidden[best] > _hidden_share(points) + 0.01:
        return frame, []
    near = [name for name, pose in poses.items() if np.linalg.norm(pose[:3, 3] - poses[best][:3, 3]) < _SAME_PLACE_M]
    # A LiDAR's description has frames for its foot and its housing too.
    return min(near, key=lambda name: (bool(_HOLDER.search(name)), hidden[name])), sorted(poses.keys() - set(near))


def _hidden_share(rays: Array) -> float:
    """Of the points that lie behind another. From where the rays began, hardly any do."""
    ranges = np.linalg.norm(rays, axis=1)
    angles = np.arctan2(rays[:, 1], rays[:, 0]), np.arctan2(rays[:, 2], np.hypot(rays[:, 0], rays[:, 1]))
    cells = np.unique(np.floor(angles[0] / _CELL_RAD) * 1000 + np.floor(angles[1] / _CELL_RAD), return_inverse=True)[1]
    nearest = np.full(cells.max() + 1, np.inf)
    np.minimum.at(nearest, cells, ranges)
    return float(np.mean(ranges > _BEHIND * nearest[cells]))
