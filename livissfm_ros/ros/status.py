"""What the mapping node is doing, in its log and on /diagnostics."""

import time
from collections.abc import Callable
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from livissfm_ros.mapping.map_result import Doubt
from livissfm_ros.ros.process import every, for_nodes

_LOG_PERIOD_S = 10.0
_GRACE_S = 5.0  # calibration often follows the first scans, and its lack is no news until then


class Status:
    """`measure` gives the current figures, and the troubles that last."""

    def __init__(self, node: Node, measure: Callable[[], tuple[dict[str, Any], list[str]]]) -> None:
        self.doubts: list[Doubt] | None = None  # None until there is a map to judge
        self._node, self._measure = node, measure
        self._state = (DiagnosticStatus.OK, "Starting.")
        self._logged_s = time.monotonic()
        self._logged = ""
        self._notice_due_s: float | None = None
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        every(node, 1.0, self._tick)

    def working(self, text: str) -> None:
        if self._state != (DiagnosticStatus.OK, text):
            self._state = DiagnosticStatus.OK, text
            self._node.get_logger().info(text)

    def waiting(self, text: str, at_once: bool) -> None:
        """Unless `at_once`, the log tells only of a wait that lasts."""
        # Later lines list topics with their counts, which change all the time.
        if text.partition("\n")[0] != self._state[1].partition("\n")[0]:
            self._logged_s = time.monotonic()
            self._notice_due_s = self._logged_s + (0 if at_once else _GRACE_S)
        if self._notice_due_s is not None and time.monotonic() >= self._notice_due_s:
            self._logged_s, self._notice_due_s = time.monotonic(), None
            self._node.get_logger().info(for_nodes(text))
        self._state = DiagnosticStatus.WARN, text

    def doubt(self, doubt: Doubt) -> None:
        """A doubt that has grown takes the place of its earlier self, and is not logged again."""
        known = self.doubts or []
        others = [old for old in known if not doubt.start_ns <= old.start_ns <= old.end_ns <= doubt.end_ns]
        if len(others) == len(known):
            self._node.get_logger().warning(for_nodes(f"The map is doubtful. {doubt.reason}"))
        self.doubts = [*others, doubt]

    def failed(self, text: str) -> None:
        self._state = DiagnosticStatus.ERROR, text
        self._publish(*self._measure())

    def _tick(self) -> None:
        values, troubles = self._measure()
        self._publish(values, troubles)
        if time.monotonic() - self._logged_s >= _LOG_PERIOD_S:
            figures = ", ".join(f"{key.replace('_', ' ')}: {value}" for key, value in values.items() if value)
            waiting = self._state[0] == DiagnosticStatus.WARN
            line = " ".join([self._state[1].partition("\n")[0] if waiting else f"{figures.capitalize()}.", *troubles])
            line = f"The map is doubtful. {line}" if self.doubts else line
            if waiting or (figures and line != self._logged):
                self._node.get_logger().info(line)
            self._logged, self._logged_s = line, time.monotonic()

    def _publish(self, values: dict[str, Any], troubles: list[str]) -> None:
        (level, text), doubts = self._state, self.doubts
        reasons = ["The map is doubtful.", *(doubt.reason for doubt in doubts)] if doubts else []
        values = {"verdict": "" if doubts is None else "doubtful" if doubts else "sound"} | values
        status = DiagnosticStatus(
            level=max(level, DiagnosticStatus.WARN) if troubles or doubts else level,
            name=self._node.get_fully_qualified_name(),
            hardware_id="none",
            message=" ".join([text, *troubles] if level == DiagnosticStatus.ERROR else [*reasons, text, *troubles]),
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)
