"""The topics between a reader node and its mapping node.

Each end latches its state as JSON. The reader sends a frame only when the mapper's state asks for it, so one frame
at most is under way, frames keep their order across topics, and none is lost to late discovery.
"""

import json
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable
from typing import Any

from rclpy.duration import Duration
from rclpy.node import Node
from sensor_msgs.msg import CompressedImage, PointCloud2
from std_msgs.msg import String

from livissfm_ros.errors import InputError, LivissfmError
from livissfm_ros.recording.planning.plan import Plan
from livissfm_ros.ros.messages import frame_from_message, frame_message
from livissfm_ros.ros.process import LATCHED
from livissfm_ros.sensors.frames import Image, Scan
from livissfm_ros.settings.input import InputSettings

QUEUE = 8  # frames that the mapper holds ready, so that it never waits for the bag
_POLL_S = 0.2
_START_S, _GONE_S = 60.0, 5.0  # how long a peer may be absent: at first, and after DDS has dropped it
_TOPICS = {PointCloud2: "scans", CompressedImage: "images"}


class _End:
    def __init__(self, node: Node, link: str, own: str, peer: str) -> None:
        self.peer: dict[str, Any] = {}
        self._node, self._peer_name = node, peer
        self._changed = threading.Condition()
        self._state: dict[str, Any] = {"instance": uuid.uuid4().hex}
        self._absent_s = 0.0
        self._publisher = node.create_publisher(String, f"{link}/{own}", LATCHED)
        self._subscription = node.create_subscription(String, f"{link}/{peer}", self._on_state, LATCHED)
        self.tell()

    def tell(self, **facts: Any) -> None:
        with self._changed:
            self._state |= facts
            self._publisher.publish(String(data=json.dumps(self._state)))

    def tell_last(self, **facts: Any) -> None:
        """Before exiting: DDS drops what is still unsent by then."""
        self.tell(**facts)
        if facts.get("status") == 2:  # bad input can show before the peer has started
            with self._changed:
                self._changed.wait_for(lambda: self.peer, _GONE_S)
        self._publisher.wait_for_all_acked(Duration(seconds=2))

    def wait(self, ready: Callable[[], Any], timeout_s: float = float("inf")) -> bool:
        """Until `ready`, or False after the time-out. Raises if the peer has failed or is gone."""
        deadline_s = time.monotonic() + timeout_s
        with self._changed:
            while not ready():
                if "failure" in self.peer:
                    kind = InputError if self.peer["status"] == 2 else LivissfmError
                    raise kind(f"The {self._peer_name} node ended. {self.peer['failure']}")
                if time.monotonic() >= deadline_s:
                    return False
                if not self._changed.wait(_POLL_S):
                    self._check_presence()
        return True

    def _check_presence(self) -> None:
        # DDS keeps a busy peer in the graph from threads of its own. A heartbeat would stall with Python's lock.
        peers = self._node.count_publishers(self._subscription.topic_name)
        self._absent_s = 0.0 if peers == 1 else self._absent_s + _POLL_S
        if self._absent_s > (_GONE_S if self.peer else _START_S):
            problem = "is gone" if self.peer else "did not appear"
            raise LivissfmError(
                f"The {self._peer_name} node {'runs twice' if peers else problem} on {self._subscription.topic_name}. "
                "Start one of each node, with the same `link` parameter; the run resumes where it stopped."
            )

    def _on_state(self, message: String) -> None:
        state = json.loads(message.data)
        with self._changed:
            # A restarted peer counts its frames from 0 again.
            if self.peer and state.get("instance") != self.peer.get("instance"):
                state = {**self.peer, "failure": "Another has taken its place. Start both nodes again.", "status": 1}
            self.peer = state
            self._changed.notify_all()


class Sender(_End):
    def __init__(self, node: Node, link: str) -> None:
        super().__init__(node, link, "reader", "mapping")
        self.sent = 0
        self._frames = {kind: node.create_publisher(kind, f"{link}/{name}", LATCHED) for kind, name in _TOPICS.items()}

    def send(self, frame: Scan | Image) -> None:
        message = frame_message(frame)
        self.wait(lambda: self.peer.get("wanted", 0) > self.sent and "failure" not in self.peer)
        self._frames[type(message)].publish(message)
        self.sent += 1


class Receiver(_End):
    """Gives the mapping node its frames, as `LiveFeed` does."""

    def __init__(self, node: Node, link: str) -> None:
        super().__init__(node, link, "mapping", "reader")
        self.received = 0
        self._queue: deque[Scan | Image] = deque()
        self._last_headers: dict[type, Any] = {}
        for kind, name in _TOPICS.items():
            node.create_subscription(kind, f"{link}/{name}", self._on_frame, LATCHED)

    @property
    def backlog(self) -> int:
        return len(self._queue)

    @property
    def ended(self) -> bool:
        with self._changed:
            return not self._queue and self.peer.get("sent") == self.received

    @property
    def source(self) -> str:
        return self.peer["source"]

    @property
    def settings(self) -> InputSettings:
        return InputSettings.model_validate(self.peer["settings"])

    def plan(self) -> Plan:
        self.wait(lambda: "plan" in self.peer)
        return Plan.from_json(self.peer["plan"])

    def summary(self) -> dict[str, Any]:
        return self.peer.get("summary", {"warnings": []})

    def done(self) -> None:
        self.tell_last(done=True)

    def failed(self, message: str, status: int) -> str:
        self.tell_last(failure=message, status=status)
        return "The same command resumes the run." if self.received and status != 2 else ""

    def take(self) -> Scan | Image | None:
        """The next frame, or None if there is none for the moment."""
        with self._changed:
            self._ask()
            self.wait(lambda: self._queue or self.ended, _POLL_S)
            return self._queue.popleft() if self._queue else None

    def _on_frame(self, message: PointCloud2 | CompressedImage) -> None:
        frame = frame_from_message(message)
        with self._changed:
            if message.header == self._last_headers.get(type(message)):
                return  # DDS sends what is latched again when it finds a peer anew
            self._last_headers[type(message)] = message.header
            if self.received == self._state.get("wanted", 0):
                # Latched by a reader that was serving an earlier mapping node.
                self.peer = {**self.peer, "failure": "It was in the middle of another run.", "status": 1}
            else:
                self._queue.append(frame)
                self.received += 1
                self._ask()
            self._changed.notify_all()

    def _ask(self) -> None:
        if len(self._queue) < QUEUE and self._state.get("wanted", 0) == self.received:
            self.tell(wanted=self.received + 1)
