"""Where tasks run. A task is a function and arguments that can be pickled, and its result depends on them alone."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any

from livissfm_ros.kernels import Item, Value, in_parallel


class Workers:
    """In the calling process. `jobs` has those in other processes and on other machines."""

    count = 1  # of tasks that run at once
    apart = False  # whether `map` leaves this process

    def start(self, tasks: int) -> None:
        """Get ready for about so many, without waiting."""

    def submit(self, function: Callable[..., Value], *arguments: Any) -> Future[Value]:
        future: Future[Value] = Future()
        future.set_result(function(*arguments))
        return future

    def map(self, function: Callable[[Item], Value], items: Iterable[Item]) -> Iterator[Value]:
        """Values come in order, and few wait to be taken."""
        if not self.apart:
            yield from in_parallel(function, items, serial_kernels=False)
            return
        waiting: deque[Future[Value]] = deque()
        for item in items:
            waiting.append(self.submit(function, item))
            if len(waiting) > 2 * self.count:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()

    def rest(self) -> None:
        """Free what idle workers hold, until there are tasks again."""

    def close(self) -> None:
        """Drop whatever still runs."""
