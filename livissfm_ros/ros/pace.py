"""Keeps work for the display to a share of the mapper's time."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

IDLE_SHARE = 0.4  # while no frame is waiting


class Pace:
    """Rests after each piece of work for so long that the work keeps to a share of the time."""

    def __init__(self, period_s: float) -> None:
        self.cost_s = self._last_s = 0.0
        self._period_s, self._start_s = period_s, -math.inf

    def due(self, share: float = 1.0) -> bool:
        return time.monotonic() - self._start_s >= max(self._period_s, self.cost_s / share)

    @contextmanager
    def working(self) -> Iterator[None]:
        self._start_s = time.monotonic()
        yield
        # A single slow turn, such as one that loads kernels, must not freeze the display.
        spent_s = time.monotonic() - self._start_s
        self.cost_s, self._last_s = min(spent_s, 2 * self._last_s + 0.05), spent_s
