"""Scans cut anew, so that each is taken in one unbroken time.

A spinning LiDAR that sees only a sector may begin its turn inside it. Each scan then has two halves with a blind time
between them, in which nothing holds the trajectory, and it swings by degrees. So the later half of each scan joins the
earlier half of the next, under the stamp that is nearer to them.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.sensors.frames import Scan, merged

_BINS, _BLIND_SHARE, _LEAST_BLIND_S = 100, 0.2, 0.02
_NEXT_TURN = 1.3  # the longest step between scans that follow at once, in sweeps


class Seam:
    """Give it one LiDAR's scans in time order. A half with neither a partner nor a stamp of its own is left out."""

    def __init__(self) -> None:
        self._held: Scan | None = None
        self._held_keeps_stamp = False
        self._last_ns: int | None = None
        self._was_split = True

    def add(self, scan: Scan) -> list[Scan]:
        """The scans that this one completes."""
        last_ns, self._last_ns = self._last_ns, scan.stamp_ns
        if (offsets_s := scan.offsets_s) is None or not len(offsets_s):
            return [*self.finish(), scan]
        first_s, last_s = float(offsets_s.min()), float(offsets_s.max())
        if last_ns is not None and not 0 < (scan.stamp_ns - last_ns) * 1e-9 < _NEXT_TURN * (last_s - first_s):
            return [*self.finish(), scan]
        blind_s = _blind_moment(offsets_s, first_s, last_s)
        # One gap alone is lost packets.
        was_split, self._was_split = self._was_split, blind_s is not None
        if blind_s is None or not was_split:
            if self._held is None or self._held_keeps_stamp:
                return [*self.finish(), scan]
            whole, self._held = merged([self._held, scan], scan.stamp_ns), None
            return [whole]
        early, held, self._held = scan.rows(offsets_s < blind_s), self._held, scan.rows(offsets_s >= blind_s)
        if held is None:
            self._held_keeps_stamp = abs(last_s) < abs(first_s)
            return [] if self._held_keeps_stamp else [early]
        return [merged([held, early], held.stamp_ns if self._held_keeps_stamp else scan.stamp_ns)]

    def finish(self) -> list[Scan]:
        held, self._held = self._held, None
        return [held] if held is not None and self._held_keeps_stamp else []

    def through(self, scans: Iterable[Scan]) -> Iterator[Scan]:
        for scan in scans:
            yield from self.add(scan)
        yield from self.finish()


def _blind_moment(offsets_s: Array, first_s: float, last_s: float) -> float | None:
    """The middle of the longest time without points, if that is long."""
    least_s = max(_BLIND_SHARE * (last_s - first_s), _LEAST_BLIND_S)
    # A sample has every gap that the whole has, and settles the usual case far sooner.
    sample = np.concatenate([[first_s, last_s], offsets_s[:: len(offsets_s) // _BINS + 1]])
    if np.diff(np.sort(sample)).max() <= least_s:
        return None
    counts, edges = np.histogram(offsets_s, _BINS)
    lit = np.flatnonzero(counts)
    starts, ends = edges[lit + 1], edges[np.r_[lit[1:], lit[-1] + 1]]
    longest = np.argmax(ends - starts)
    return float(starts[longest] + ends[longest]) / 2 if ends[longest] - starts[longest] > least_s else None
