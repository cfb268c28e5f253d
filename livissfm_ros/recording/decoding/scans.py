"""From the clouds of a plan's LiDARs to scans on one clock and in one frame."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from livissfm_ros.geometry.poses import transform
from livissfm_ros.recording.decoding.clocks import Stamper, Stream
from livissfm_ros.recording.decoding.clouds import read_cloud
from livissfm_ros.recording.decoding.gathering import Part
from livissfm_ros.recording.decoding.point_times import PointTimes, make_scan, sweep_of
from livissfm_ros.recording.sources.messages import BadMessage, frame_name, stamp_of
from livissfm_ros.sensors.frames import Scan

_SILENT_PERIODS = 2.5


@dataclass(frozen=True)
class LidarStream(Stream):
    """The clouds of one topic in one frame."""

    frame: str
    point_times: PointTimes | None
    unit_m: float = 1.0
    lanes: int = 1  # more where the driver has put several LiDARs into this frame
    lidar_from_cloud: Sequence[Sequence[float]] | None = None
    sole_frame: bool = True  # on its topic


class ScanReader:
    """Stateful: give it each topic's clouds in order. With several LiDARs, it makes parts for a `Gatherer`."""

    def __init__(self, streams: Sequence[LidarStream]) -> None:
        self._streams = list(streams)
        self._owners = [number for number, stream in enumerate(streams) for _ in range(stream.lanes)]
        self._stampers = [Stamper(streams[number].clock, streams[number].period_s) for number in self._owners]
        self._last_ns: list[int | None] = [None] * len(self._owners)

    @property
    def lanes(self) -> int:
        return len(self._owners)

    def jumps(self, topic: str) -> int:
        pairs = zip(self._owners, self._stampers)
        return max((stamper.jumps for number, stamper in pairs if self._streams[number].topic == topic), default=0)

    def read(self, topic: str, parsed: Any, record_ns: int) -> Scan:
        header_ns = stamp_of(parsed)
        number = self._stream_of(topic, frame_name(parsed.header.frame_id), header_ns)
        stream = self._streams[number]
        cloud, times = read_cloud(parsed, stream.unit_m), stream.point_times
        time_ns = record_ns if stream.clock.source == "record" else header_ns
        if stream.clock.source == "points" and times:
            if (sweep := sweep_of(cloud, header_ns)) is None:
                raise BadMessage("it has neither a stamp nor point times")
            time_ns = round(sweep.first * times.unit_s * 1e9)
        lane = self._lane_of(number, header_ns)
        scan = make_scan(cloud, self._stampers[lane].stamp(time_ns, record_ns), header_ns, times)
        self._last_ns[lane] = header_ns
        if self.lanes == 1:
            return scan
        points = scan.points
        if stream.lidar_from_cloud is not None:
            points = transform(np.array(stream.lidar_from_cloud, np.float32), points)
        sensors = np.full(len(points), number, np.uint8) if len(self._streams) > 1 else None
        return Part(scan.stamp_ns, points, scan.intensity, scan.offsets_s, sensors, lane)

    def _stream_of(self, topic: str, frame: str, header_ns: int) -> int:
        numbers = [number for number, stream in enumerate(self._streams) if stream.topic == topic]
        for number in numbers:
            if self._streams[number].frame == frame:
                return number
        # A frame that takes over from the only one has been renamed. One that comes in between is another LiDAR's.
        stream, last_ns = self._streams[numbers[0]], self._last_ns[self._owners.index(numbers[0])]
        if stream.sole_frame and (
            last_ns is None or abs(header_ns - last_ns) > _SILENT_PERIODS * stream.period_s * 1e9
        ):
            self._streams[numbers[0]] = replace(stream, frame=frame)
            return numbers[0]
        raise BadMessage(f"it is in the frame '{frame[:60]}', which is not joined to '{stream.frame[:60]}'")

    def _lane_of(self, number: int, header_ns: int) -> int:
        stream, first = self._streams[number], self._owners.index(number)
        for lane in range(first, first + stream.lanes):
            last_ns = self._last_ns[lane]
            if stream.lanes == 1 or last_ns is None or abs(header_ns - last_ns) > 0.75 * stream.period_s * 1e9:
                return lane
        raise BadMessage("its stamp repeats or goes backward")
