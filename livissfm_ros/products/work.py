"""Spreading work over threads, timing it, and telling how far it is."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numba

OnProgress = Callable[[str, int, int], None]  # stage, done, total

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")
# Each thread holds a tile or an image, so their number bounds the memory.
_MAX_THREADS = 6


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._last = time.perf_counter()

    def lap(self, stage: str) -> None:
        """Book the time since the last lap to `stage`."""
        earlier, self._last = self._last, time.perf_counter()
        self.seconds[stage] = self.seconds.get(stage, 0.0) + self._last - earlier


def no_progress(stage: str, done: int, total: int) -> None:
    """For callers that show none."""


def in_parallel(function: Callable[[_Item], _Value], items: Iterable[_Item]) -> Iterator[_Value]:
    """`map` on as many threads as Numba may use. Values come in order, and few wait to be taken.

    `function` may call serial kernels, which release the GIL, but no parallel ones: Numba's fallback thread pool aborts
    when two threads enter it.
    """
    threads = min(numba.get_num_threads(), _MAX_THREADS)
    if threads == 1:
        yield from map(function, items)
        return
    waiting: deque[Future[_Value]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > threads + 1:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
