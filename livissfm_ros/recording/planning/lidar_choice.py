"""Which cloud topic is the LiDAR's own."""

import numpy as np

from livissfm_ros.errors import InputError
from livissfm_ros.recording.planning.observations import Observations, Seen
from livissfm_ros.recording.planning.topic_names import words_of
from livissfm_ros.recording.sources.source import absolute_topic

_WORLD_FRAMES = {"map", "odom", "world", "earth", "camera_init", "odom_lidar"}
_DERIVED = {
    *("filtered", "filter", "downsampled", "downsample", "voxel", "voxelized", "cropped", "crop", "sparse"),
    *("registered", "aligned", "deskewed", "undistorted", "transformed", "accumulated", "effected"),
    *("map", "submap", "costmap", "octomap", "ground", "nonground", "obstacle", "obstacles", "segmented", "clusters"),
    *("feature", "features", "corner", "edge", "surf", "surface", "keypoints", "colored", "coloured", "debug"),
}
_OTHER_SENSORS = {"depth", "radar", "stereo", "sonar", "tof"}


def choose_lidar(seen: Observations, wanted: str, hint: str) -> tuple[str, list[str]]:
    """The topic and warnings. `wanted` is the setting, and `hint` what a calibration file names."""
    clouds = seen.topics("cloud")
    if wanted and absolute_topic(wanted) not in clouds:
        raise InputError(f"input.lidar_topic is {wanted}, but no clouds are on it. The topics are:\n{seen.listing()}")
    if not clouds:
        raise InputError(_no_cloud(seen))
    named = absolute_topic(wanted or hint)
    candidates = [named] if named in clouds else clouds
    problems = {topic: _problem(seen.streams.get(topic, Seen())) for topic in candidates}
    usable = [topic for topic in candidates if not problems[topic]]
    if not usable:
        reasons = " ".join(f"{topic} cannot be mapped: {problem}." for topic, problem in problems.items())
        raise InputError(f"{reasons} Scans of a 3D LiDAR are needed. The topics are:\n{seen.listing()}")
    topic = _the_original(seen, usable)
    # A broken stream may be the LiDAR itself, and the one that is left a poor substitute.
    warnings = [f"{other} is not used: {problem}." for other, problem in problems.items() if problem]
    if seen.streams[topic].frame in _WORLD_FRAMES:
        warnings.append(
            f"The clouds on {topic} are in the frame '{seen.streams[topic].frame}'. If they are already registered, "
            "the result is wrong: record the LiDAR driver's own topic."
        )
    return topic, warnings


def _problem(stream: Seen) -> str:
    if stream.cloud is None:
        return stream.problem or "none of its messages can be read"
    points = stream.cloud.points
    flat = len(points) > 20 and not points[:, 2].any()
    return "all its points have z = 0, as from a 2D scanner" if flat else ""


def _the_original(seen: Observations, topics: list[str]) -> str:
    streams, most = seen.streams, max(seen.counts[topic] for topic in topics)
    candidates = tuple(topics)
    for is_secondary in (
        lambda topic: streams[topic].frame in _WORLD_FRAMES,
        lambda topic: words_of(topic) & _OTHER_SENSORS or "optical" in streams[topic].frame,
        lambda topic: words_of(topic) & _DERIVED or {"rgb", "rgba"} & set(streams[topic].fields),
        lambda topic: seen.counts[topic] < min(3, most / 5),
        lambda topic: any(_is_made_from(streams[topic], streams[other]) for other in candidates if other != topic),
    ):
        topics = [topic for topic in topics if not is_secondary(topic)] or topics
    if len(topics) > 1:
        lines = [f"  {topic}  frame '{streams[topic].frame}', {seen.counts[topic]} messages" for topic in topics]
        advice = f"Several topics could be the LiDAR. Choose one, as with --set input.lidar_topic={topics[0]}"
        raise InputError("\n".join([advice, *lines]))
    return topics[0]


def _is_made_from(copy: Seen, original: Seen) -> bool:
    """Whether one holds the other's very points, with fewer of them or without their times."""
    if copy.cloud is None or original.cloud is None or copy.frame != original.frame:
        return False
    few, many = copy.cloud.points, original.cloud.points
    poorer = (len(few), bool(copy.sweeps), len(copy.fields)) < (len(many), bool(original.sweeps), len(original.fields))
    return poorer and float(np.isin(few[:: len(few) // 500 + 1, 0], many[:, 0]).mean()) > 0.9


def _no_cloud(seen: Observations) -> str:
    kinds = " ".join(f"{topic} {name}" for topic, name in seen.types.items() if seen.counts.get(topic)).lower()
    cause = "There is no point cloud."
    if any(word in kinds for word in ("packet", "velodynescan", "pandarscan", "udpframe", "rslidarscan")):
        cause = "There are only raw LiDAR packets. Play them through the LiDAR's driver and record its clouds."
    elif "laserscan" in kinds:
        cause = "There is only a 2D scanner (LaserScan)."
    needed = "A 3D LiDAR's sensor_msgs/PointCloud2 or Livox CustomMsg is needed."
    return f"{cause} {needed} The topics are:\n{seen.listing()}"
