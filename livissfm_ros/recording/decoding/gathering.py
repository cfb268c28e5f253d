"""The scans of several LiDARs as one series. Each has its own phase, so theirs are cut where the first one's end."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from livissfm_ros.sensors.frames import Scan, merged

_SLIVER = 0.05  # of a period: so little is not cut off a scan


@dataclass(frozen=True)
class Part(Scan):
    """One LiDAR's scan, or what remains of it."""

    lane: int = 0  # which series of scans it belongs to

    @cached_property
    def span_ns(self) -> tuple[int, int]:
        first_s, last_s = (0.0, 0.0) if self.offsets_s is None else (self.offsets_s.min(), self.offsets_s.max())
        return self.stamp_ns + round(float(first_s) * 1e9), self.stamp_ns + round(float(last_s) * 1e9)


class Gatherer:
    """Lane 0 sets the pace. While it is silent, the others go on at its rate."""

    def __init__(self, lanes: int, period_s: float, patience_ns: int) -> None:
        self.late = 0  # parts that came after their time had been given out
        self._waiting: list[deque[Part]] = [deque() for _ in range(lanes)]
        self._reached_ns = [-(2**63)] * lanes
        self._period_ns, self._patience_ns = round((period_s or 0.1) * 1e9), patience_ns
        self._stamp_ns, self._end_ns, self._lead_ns = -1, -(2**63), 0

    def add(self, part: Part) -> Iterator[Scan]:
        """The scans that this part completes."""
        self._reached_ns[part.lane] = part.span_ns[1]
        if part.span_ns[0] < self._end_ns - self._period_ns * 3 // 4:
            self.late += 1
        else:
            self._waiting[part.lane].append(part)
        return self._complete(ended=False)

    def finish(self) -> Iterator[Scan]:
        return self._complete(ended=True)

    def _complete(self, ended: bool) -> Iterator[Scan]:
        while any(self._waiting):
            leader, end_ns = self._next_window()
            if not (ended or min(self._reached_ns) > end_ns or max(self._reached_ns) > end_ns + self._patience_ns):
                return
            if ended and max(self._reached_ns) < end_ns + self._period_ns * 9 // 10:
                end_ns = max(self._reached_ns)  # what is left would make no scan of its own
            if leader.lane == 0:
                self._lead_ns = leader.stamp_ns - leader.span_ns[0]
            self._stamp_ns, self._end_ns = max(leader.span_ns[0] + self._lead_ns, self._stamp_ns + 1), end_ns
            yield self._joined([part for lane in self._waiting for part in self._take(lane, end_ns)])

    def _next_window(self) -> tuple[Part, int]:
        leader = min((lane[0] for lane in self._waiting if lane), key=lambda part: part.span_ns[0])
        if self._waiting[0] and self._waiting[0][0].span_ns[0] < leader.span_ns[0] + self._period_ns * 9 // 10:
            leader = self._waiting[0][0]
        if leader.offsets_s is None:
            return leader, leader.stamp_ns + self._period_ns // 2
        return leader, leader.span_ns[1] if leader.lane == 0 else leader.span_ns[0] + self._period_ns

    def _take(self, lane: deque[Part], end_ns: int) -> Iterator[Part]:
        sliver_ns = _SLIVER * self._period_ns
        while lane and lane[0].span_ns[1] <= end_ns + sliver_ns:
            if lane[0].span_ns[0] > end_ns:
                return
            yield lane.popleft()
        if lane and lane[0].span_ns[0] < end_ns - sliver_ns and (offsets_s := lane[0].offsets_s) is not None:
            early = offsets_s <= (end_ns - lane[0].stamp_ns) * 1e-9
            yield lane[0].rows(early)
            lane[0] = lane[0].rows(~early)

    def _joined(self, parts: list[Part]) -> Scan:
        scan = merged(parts, self._stamp_ns)
        timed = scan.offsets_s is not None and np.ptp(scan.offsets_s) > _SLIVER * self._period_ns * 1e-9
        return scan if timed else replace(scan, offsets_s=None)
