"""Brings every sensor's stamps onto the LiDAR's clock, and keeps them increasing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median_low
from typing import Literal, NamedTuple

import numpy as np

from livissfm_ros.recording.sources.messages import BadMessage

SECOND_NS = 10**9
# Latency between a sensor and the recorder can reach seconds. Beyond this, it is another clock.
OTHER_CLOCK_NS = 5 * SECOND_NS
_MAX_CALIBRATED_NS = SECOND_NS // 2  # the mapper finds smaller offsets itself
_FRAMES_TO_BELIEVE_A_JUMP = 3


class Tick(NamedTuple):
    record_ns: int
    stamp_ns: int

    @property
    def lag_ns(self) -> int:
        return self.record_ns - self.stamp_ns


@dataclass(frozen=True)
class Clock:
    source: Literal["header", "points", "record"] = "header"
    shift_ns: int = 0  # added to the source's time
    lag_ns: int | None = None  # record time less the source's, if the two keep pace


@dataclass(frozen=True)
class Stream:
    topic: str
    clock: Clock
    period_s: float
    expected: int  # about how many frames the selection holds


@dataclass(frozen=True)
class Timeline:
    """A stream's first and last few frames, timed by `source`."""

    source: Literal["header", "points", "record"]
    head: Sequence[Tick]
    tail: Sequence[Tick]
    lanes: int = 1  # how many sensors take turns in it

    @property
    def lag_ns(self) -> int:
        return median_lag(self.head)

    @property
    def least_lag_ns(self) -> int:
        """Queues only add to the lag, most of all as a recorder starts. The very least may be a wrong stamp."""
        return sorted(tick.lag_ns for tick in _without_strays(self.head))[:2][-1]

    @property
    def period_s(self) -> float:
        pairs = zip(self.head, self.head[self.lanes :])
        steps = [step for early, late in pairs if (step := late.stamp_ns - early.stamp_ns) > 0]
        return float(np.median(steps)) * 1e-9 if steps else 0.0

    @property
    def keeps_pace(self) -> bool:
        """False for a bag that was converted, or played at another rate, where record times say nothing."""
        ticks = _without_strays(self.head)
        pairs = [np.subtract(late, early) for early, late in zip(ticks, ticks[len(ticks) // 2 :])]
        rates = [recorded / stamped for recorded, stamped in pairs if stamped > 0]
        return not rates or 0.7 < float(np.median(rates)) < 1.4

    @property
    def first(self) -> Tick:
        """The first frame whose stamp is not a stray."""
        return (_without_strays(self.head) if self.keeps_pace else self.head)[0]

    @property
    def last(self) -> Tick | None:
        return (_without_strays(self.tail) if self.keeps_pace else self.tail)[-1] if self.tail else None

    @property
    def drift_ns(self) -> int:
        """How much the lag changes from the start to the end."""
        return median_lag(self.tail) - self.lag_ns if self.tail else 0

    def clock(self, shift_ns: int = 0) -> Clock:
        return Clock(self.source, shift_ns, self.lag_ns if self.keeps_pace else None)


def median_lag(ticks: Sequence[Tick]) -> int:
    return median_low(tick.lag_ns for tick in ticks)


def _without_strays(ticks: Sequence[Tick]) -> list[Tick]:
    lag_ns = median_lag(ticks)
    return [tick for tick in ticks if abs(tick.lag_ns - lag_ns) <= OTHER_CLOCK_NS]


def timeline_of(head: Sequence[Tick], tail: Sequence[Tick]) -> Timeline:
    """By the headers, or by record time where the headers stand still."""
    stamps = {tick.stamp_ns for tick in head}
    if stamps != {0} and (len(head) < 3 or len(stamps) > max(1, len(head) // 4)):
        return Timeline("header", head, tail)
    head, tail = ([Tick(tick.record_ns, tick.record_ns) for tick in ticks] for ticks in (head, tail))
    return Timeline("record", head, tail)


def align_camera(
    topic: str, camera: Timeline, offset_s: float, lidar: Timeline, lidar_clock: Clock, sweep_end_ns: int
) -> tuple[Clock, list[str]]:
    """The camera's clock and warnings. `offset_s` is the calibration's, which the mapper adds itself."""
    known_ns = round(offset_s * 1e9)
    # A scan is recorded once its sweep has ended, and an image at once.
    apart_ns = camera.least_lag_ns - (lidar.least_lag_ns - lidar_clock.shift_ns - sweep_end_ns) - known_ns
    clock, apart_s = camera.clock(), abs(apart_ns) * 1e-9
    if camera.source == "record":
        text = f"The stamps of {topic} are zero or stand still. Its clock is aligned by record time."
        return replace(clock, shift_ns=apart_ns if abs(apart_ns) > _MAX_CALIBRATED_NS else 0), [text]
    if abs(apart_ns) <= _MAX_CALIBRATED_NS or (lidar.source != "record" and _same_span(camera, lidar, known_ns)):
        return clock, []
    if abs(apart_ns) <= OTHER_CLOCK_NS and lidar.source != "record":
        return clock, [
            f"{topic} is recorded {apart_s:.1f} s {'later' if apart_ns > 0 else 'sooner'} after its stamps than the "
            "LiDAR. That is taken as latency; if its clock is off, give "
            f"clock_offset_s: {offset_s + apart_ns * 1e-9:.1f} with --calib."
        ]
    text = f"{topic} is on another clock than the LiDAR, {apart_s:,.1f} s apart. It is aligned by record time."
    if camera.tail and lidar.tail and 0.1 < (drift_s := abs(camera.drift_ns - lidar.drift_ns) * 1e-9) < 5:
        text += f" The clocks drift by {drift_s:.2f} s until the end; map shorter parts with --start and --end."
    return replace(clock, shift_ns=apart_ns), [text]


def _same_span(camera: Timeline, lidar: Timeline, known_ns: int) -> bool:
    """Whether the stamps cover the same time so well that the record times must be what is off."""
    if camera.last is None or lidar.last is None:
        near = abs(camera.first.stamp_ns + known_ns - lidar.first.stamp_ns) < 60 * SECOND_NS
        return near and not (camera.keeps_pace and lidar.keeps_pace)
    if not (camera.keeps_pace and lidar.keeps_pace):
        return (
            camera.first.stamp_ns + known_ns <= lidar.last.stamp_ns
            and lidar.first.stamp_ns <= camera.last.stamp_ns + known_ns
        )
    ends = ((camera.first, lidar.first), (camera.last, lidar.last))
    by_stamp = sum(abs(one.stamp_ns + known_ns - other.stamp_ns) for one, other in ends)
    return 2 * by_stamp < sum(abs(one.record_ns - other.record_ns) for one, other in ends)


class Stamper:
    """Gives one stream's frames their stamps. One wild stamp must not make all later ones look backward."""

    def __init__(self, clock: Clock, period_s: float) -> None:
        self.jumps, self._clock = 0, clock
        self._shift_ns, self._usual_lag_ns, self._lag_ns = clock.shift_ns, clock.lag_ns, clock.lag_ns or 0
        self._leap_ns = max(SECOND_NS, round(5e9 * period_s))
        self._time_ns: int | None = None
        self._stamp_ns: int | None = None
        self._strays: list[Tick] = []

    def stamp(self, time_ns: int, record_ns: int) -> int:
        tick = Tick(record_ns, time_ns)
        if self._is_stray(tick):
            self._follow(tick)
        self._strays = []
        stamp_ns = time_ns + self._shift_ns
        if self._stamp_ns is not None and stamp_ns <= self._stamp_ns:
            raise BadMessage("its stamp repeats or goes backward")
        self._time_ns, self._stamp_ns, self._lag_ns = time_ns, stamp_ns, record_ns - time_ns
        return stamp_ns

    def _is_stray(self, tick: Tick) -> bool:
        """A gap moves stamp and record time together, and a stalled recorder only the latter."""
        if self._usual_lag_ns is None:
            return False
        ahead_ns = min(self._usual_lag_ns - tick.lag_ns, self._lag_ns - tick.lag_ns, key=abs)
        if self._time_ns is None:
            return abs(ahead_ns) > OTHER_CLOCK_NS
        step_ns = tick.stamp_ns - self._time_ns
        return min(step_ns, ahead_ns) > self._leap_ns or max(step_ns, ahead_ns) < -OTHER_CLOCK_NS

    def _follow(self, tick: Tick) -> None:
        """Skip strays until enough of them agree that the clock itself has jumped."""
        last = self._strays[-1] if self._strays else None
        agrees = last and tick.stamp_ns > last.stamp_ns and abs(tick.lag_ns - last.lag_ns) < SECOND_NS
        self._strays = [*self._strays, tick] if agrees else [tick]
        if len(self._strays) < _FRAMES_TO_BELIEVE_A_JUMP:
            raise BadMessage("its stamp is far from its neighbours'")
        self._usual_lag_ns = median_lag(self._strays)
        if abs(self._usual_lag_ns - self._lag_ns) > OTHER_CLOCK_NS:
            self._shift_ns += self._usual_lag_ns - self._lag_ns
            self.jumps += 1
            if abs(self._shift_ns - self._clock.shift_ns) < SECOND_NS:  # back on the clock it started with
                self._shift_ns = self._clock.shift_ns
