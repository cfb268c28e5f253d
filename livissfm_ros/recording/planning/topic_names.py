"""What ROS's naming conventions say about a topic."""

import re
from collections.abc import Sequence

_TRANSPORTS = ("compressed", "compresseddepth")
# The outputs of image_proc, and drivers that imitate it.
_VARIANTS = {
    "image",
    "raw",
    "rect",
    "rectified",
    "undistorted",
    "color",
    "colour",
    "mono",
    "gray",
    "grey",
    "compressed",
}


def words_of(topic: str) -> set[str]:
    return set(re.findall(r"[a-z]+", topic.lower()))


def split_image_topic(topic: str) -> tuple[str, str]:
    """The namespace and the last name, without the transport."""
    namespace, _, leaf = topic.rpartition("/")
    if leaf.lower() in _TRANSPORTS and namespace:
        namespace, _, leaf = namespace.rpartition("/")
    return namespace, leaf


def sensor_of(topic: str) -> str:
    """The same for a camera's raw, compressed, grey and rectified topics, and for its CameraInfo."""
    namespace, leaf = split_image_topic(topic)
    rest = [word for word in leaf.replace("camera_info", "").split("_") if word and word.lower() not in _VARIANTS]
    return f"{namespace}/{'_'.join(rest)}".rstrip("/")


def is_rectified(topic: str) -> bool:
    namespace, leaf = split_image_topic(topic)
    words = words_of(f"{namespace.rpartition('/')[2]}/{leaf}")
    return bool(words & {"rect", "rectified", "undistorted", "undistort", "undist"})


def camera_names(topics: Sequence[str]) -> list[str]:
    """Distinct, and of letters, digits and underscores only, so that they are safe in a file's name."""
    names: list[str] = []
    for topic in topics:
        name = stem = re.sub(r"[^A-Za-z0-9]+", "_", sensor_of(topic))[-64:].strip("_") or "camera"
        while name.lower() in map(str.lower, names):
            name = f"{stem}_{len(names) + 1}" if name == stem else f"{name}_"
        names.append(name)
    return names
