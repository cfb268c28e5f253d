"""Tells a mapper's observers each scan and each doubt once, however often it is tracked."""

from bisect import bisect_right
from collections.abc import Callable
from math import inf

from livissfm_ros.mapping.events import Doubted, Event, ScanRegistered
from livissfm_ros.mapping.state import State
from livissfm_ros.mapping.verdict.doubts import doubts_in_tracking


class Announcer:
    def __init__(self) -> None:
        self.observers: list[Callable[[Event], None]] = []
        self.announced_ns = self._doubted_ns = -1

    def emit(self, event: Event) -> None:
        for observer in self.observers:
            observer(event)

    def scans(self, state: State, until_ns: float = inf) -> None:
        for number, stretch in enumerate(state.odometry.stretches):
            if (stamps_ns := stretch.sweeps["stamp_ns"])[-1] <= self.announced_ns:
                continue
            rows = stretch.sweeps.rows[bisect_right(stamps_ns, self.announced_ns) : bisect_right(stamps_ns, until_ns)]
            map_from_odom = state.atlas.map_from_odom(number)
            for stamp_ns, covariance in zip(rows["stamp_ns"].tolist(), rows["covariance"], strict=True):
                if stamp_ns > self.announced_ns:
                    self.announced_ns, pose = stamp_ns, stretch.trajectory.at_stamps(stamp_ns)
                    self.emit(ScanRegistered(stamp_ns, pose, map_from_odom, covariance.astype(float)))

    def one_scan(self, state: State) -> None:
        for stamps_ns in (stretch.sweeps["stamp_ns"] for stretch in state.odometry.stretches):
            if stamps_ns[-1] > self.announced_ns:
                return self.scans(state, stamps_ns[bisect_right(stamps_ns, self.announced_ns)])

    def doubts(self, state: State, zero_ns: int) -> None:
        """Not before the cameras have joined, as they may lift them."""
        for stretch, witness in zip(state.odometry.stretches, state.witnesses, strict=True):
            if stretch.sweeps["stamp_ns"][-1] <= self._doubted_ns or state.cameras_in_use is None:
                continue
            settled = stretch.sweeps.rows[: state.odometry.settled(stretch)]
            for doubt in doubts_in_tracking(settled, witness.objections(), zero_ns):
                if doubt.end_ns > self._doubted_ns:
                    self._doubted_ns = doubt.end_ns
                    self.emit(Doubted(doubt))
