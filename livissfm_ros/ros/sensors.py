"""Finds a live system's topics, and subscribes to each in the way that its publishers offer."""

import struct
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Any

from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.validate_topic_name import validate_topic_name

from livissfm_ros.errors import InputError
from livissfm_ros.recording.planning.observations import is_static_topic
from livissfm_ros.recording.planning.survey import useful_topics
from livissfm_ros.recording.planning.topic_names import sensor_of
from livissfm_ros.recording.sources.messages import kind_of
from livissfm_ros.recording.sources.source import Message
from livissfm_ros.ros.process import every
from livissfm_ros.settings.input import InputSettings

_DEPTH = 100
_SEARCH_S, _CHECK_S = 0.1, 1.0
_LAST_MESSAGES_S = 0.5  # for what was under way when listening is ended


def resolve_topics(node: Node, settings: InputSettings) -> InputSettings:
    """Topic names in the settings follow the node's namespace and remappings. So does the name `points`."""
    remapped = node.resolve_topic_name("points") != node.resolve_topic_name("points", only_expand=True)
    lidar = ",".join(_resolve(node, topic) for topic in settings.lidar_topics or ["points"] * remapped)
    images = tuple(_resolve(node, topic) for topic in settings.image_topics)
    return settings.model_copy(update={"lidar_topic": lidar, "image_topics": images})


def _resolve(node: Node, topic: str) -> str:
    try:
        validate_topic_name(topic)
    except InvalidTopicNameException as error:
        raise InputError(f"'{topic}' is not a topic name. {error}") from None
    return node.resolve_topic_name(topic)


class Sensors:
    """Subscriptions change on the callbacks' thread only. Other threads read `types` and call `narrow` and `stop`."""

    def __init__(self, node: Node, settings: InputSettings, deliver: Callable[[Message], None]) -> None:
        self.types: dict[str, str] = {}  # of the topics that are on offer
        self.changed_s = time.monotonic()  # when the last sensor appeared
        self.scope = "/"  # the namespace in which sensors are looked for
        self.trouble = ""
        self.stopped = False
        self._node, self._settings, self._deliver = node, settings, deliver
        self._subscriptions: dict[str, tuple[Any, QoSProfile]] = {}
        self._chosen: Mapping[str, str] | None = None
        self._stop_s = float("inf")
        self._timer = every(node, _SEARCH_S, self._look)

    def narrow(self, topics: list[str]) -> None:
        self._chosen = {topic: self.types[topic] for topic in topics}

    def stop(self) -> None:
        self._stop_s = min(self._stop_s, time.monotonic() + _LAST_MESSAGES_S)

    def _look(self) -> None:
        stopping = time.monotonic() > self._stop_s
        wanted = {} if stopping else self._chosen or self._search()
        for topic in self._subscriptions.keys() - wanted.keys():
            self._node.destroy_subscription(self._subscriptions.pop(topic)[0])
        for topic, type_name in wanted.items():
            self._subscribe(topic, type_name)
        if self._chosen:
            self._notice_late_cameras()
            self._timer.timer_period_ns = int(_CHECK_S * 1e9)
        if stopping:
            self._timer.cancel()
            self.stopped = True

    def _search(self) -> dict[str, str]:
        types = self._offered()
        # With several robots, each has a namespace. A mapper with no LiDAR in its own looks everywhere.
        home = self._node.get_namespace().rstrip("/") + "/"
        clouds = [topic for topic in useful_topics(types, self._settings) if kind_of(types[topic]) == "cloud"]
        if self.scope != home and any(topic.startswith(home) for topic in clouds):
            self.scope, self.types = home, {}
        tf = [self._node.resolve_topic_name(topic) for topic in ("/tf", "/tf_static")]

        def belongs(topic: str) -> bool:
            if kind_of(types[topic]) == "transforms":
                return topic in tf
            named = topic in self._settings.image_topics or kind_of(types[topic]) == "camera_info"
            return named or topic.startswith(self.scope)

        types = {topic: name for topic, name in types.items() if belongs(topic)}
        self.types = self.types | types
        return {topic: types[topic] for topic in useful_topics(types, self._settings)}

    def _offered(self) -> dict[str, str]:
        """The topics that are published, without hidden ones and the clouds that mappers show."""
        types = {topic: names[0] for topic, names in self._node.get_topic_names_and_types()}
        mappers = {topic.rpartition("/")[0] for topic in types if topic.endswith("/voxels")}
        shown = {f"{mapper}/{name}" for mapper in mappers for name in ("map", "scan", "landmarks")}
        shown |= {publisher.topic_name for publisher in self._node.publishers}
        return {
            topic: name
            for topic, name in types.items()
            if kind_of(name) != "cloud" or topic not in shown
            if "/_" not in topic and self._node.count_publishers(topic)
        }

    def _notice_late_cameras(self) -> None:
        known = {sensor_of(topic) for topic in self.types}
        late = [topic for topic, name in self._offered().items() if kind_of(name) == "image"]
        late = [topic for topic in late if topic.startswith(self.scope) and sensor_of(topic) not in known]
        if late and self._settings.use_cameras and not self._settings.image_topics:
            self.trouble = f"{late[0]} appeared after mapping began, and is not used. Name it in input.image_topics."

    def _subscribe(self, topic: str, type_name: str) -> None:
        offers = [info.qos_profile for info in self._node.get_publishers_info_by_topic(topic)]
        if not offers:
            return
        # Best effort hears every publisher, but loses large messages that a reliable one would send again.
        reliable = all(offer.reliability == ReliabilityPolicy.RELIABLE for offer in offers)
        latched = reliable and all(offer.durability == DurabilityPolicy.TRANSIENT_LOCAL for offer in offers)
        qos = QoSProfile(
            depth=_DEPTH,
            reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
            durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
        )
        if is_static_topic(topic) and any(offer.durability == DurabilityPolicy.TRANSIENT_LOCAL for offer in offers):
            qos = QoSProfile(depth=_DEPTH, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        subscription, old = self._subscriptions.get(topic, (None, None))
        if subscription and old == qos:
            return
        if (kind := _message_class(type_name)) is None:
            self.trouble = f"{topic} cannot be heard: source the workspace that has the type {type_name}."
            return
        if subscription:
            self._node.destroy_subscription(subscription)
        elif kind_of(type_name) in ("cloud", "image"):
            self.changed_s = time.monotonic()
        callback = partial(self._on_message, topic, type_name)
        self._subscriptions[topic] = self._node.create_subscription(kind, topic, callback, qos, raw=True), qos

    def _on_message(self, topic: str, type_name: str, data: bytes) -> None:
        # Simulated time is 0 until /clock is heard. A message's own stamp is then nearer to it than the wall's time.
        received_ns = self._node.get_clock().now().nanoseconds or _header_ns(data) or time.time_ns()
        self._deliver(Message(topic, type_name, received_ns, data))


def _header_ns(data: bytes) -> int:
    seconds, nanoseconds = struct.unpack("<iI" if data[1] else ">iI", data[4:12].ljust(8, b"\0"))
    return seconds * 10**9 + nanoseconds


def _message_class(type_name: str) -> Any:
    module, _, name = type_name.replace("/", ".").rpartition(".")
    with suppress(ImportError, AttributeError):
        return getattr(import_module(module), name)
    return None
