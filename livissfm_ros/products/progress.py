"""Timing work, and telling how far it is."""

import time
from collections.abc import Callable

OnProgress = Callable[[str, int, int], None]  # stage, done, total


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
