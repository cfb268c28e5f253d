"""A Trigger service whose work is done on the mapper's thread, while other callbacks go on."""

from collections import deque
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.task import Future
from std_srvs.srv import Trigger


class Requests:
    def __init__(self, node: Node, name: str) -> None:
        self._node = node
        self._open: deque[Future] = deque()
        self._answered: deque[tuple[Future, bool, str]] = deque()
        # Humble's futures are not safe to complete from another thread.
        self._wake = node.create_guard_condition(self._deliver)
        node.create_service(Trigger, name, self._on_request, callback_group=ReentrantCallbackGroup())

    @property
    def pending(self) -> int:
        return len(self._open)

    def answer(self, success: bool, message: str, count: int | None = None) -> None:
        """Answer the oldest `count` requests, or all."""
        for _ in range(self.pending if count is None else count):
            self._answered.append((self._open.popleft(), success, message))
            self._wake.trigger()

    async def _on_request(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        future: Any = Future(executor=self._node.executor)
        self._open.append(future)
        response.success, response.message = await future
        return response

    def _deliver(self) -> None:
        while self._answered:
            future, success, message = self._answered.popleft()
            future.set_result((success, message))
