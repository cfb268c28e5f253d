"""From messages to the scans and images that a Plan selects."""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from typing import Any

from livissfm_ros.recording.decoding.clocks import OTHER_CLOCK_NS, SECOND_NS, Stamper
from livissfm_ros.recording.decoding.gathering import Gatherer, Part
from livissfm_ros.recording.decoding.images import ImageReader, describe_image
from livissfm_ros.recording.decoding.scans import ScanReader
from livissfm_ros.recording.decoding.seam import Seam
from livissfm_ros.recording.planning.plan import Plan
from livissfm_ros.recording.sources.messages import BadMessage, parse, stamp_of
from livissfm_ros.recording.sources.recording import Recording
from livissfm_ros.recording.sources.source import Message
from livissfm_ros.sensors.frames import Image, Scan
from livissfm_ros.sensors.rig import CLOCK

_MAX_REASONS = 4  # per topic, as reasons can hold sizes


class Decoder:
    """Stateful: give it each topic's messages in order. What it cannot use, it skips and counts."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.skipped: dict[str, Counter[str]] = {topic: Counter() for topic in plan.topics}  # by reason
        self.decoded: Counter[str] = Counter()
        self.past_end_ns = dict.fromkeys(plan.topics, 0)  # how far each topic has run past the selection
        self.source_warnings: list[str] = []
        self._stampers = {stream.topic: Stamper(stream.clock, stream.period_s) for stream in plan.cameras}
        self._scans = ScanReader(plan.lidars)
        lags_ns = [each.clock.lag_ns - each.clock.shift_ns for each in plan.lidars if each.clock.lag_ns is not None]
        apart_ns = min(max(lags_ns, default=0) - min(lags_ns, default=0), OTHER_CLOCK_NS)
        self._gatherer = Gatherer(self._scans.lanes, plan.lidar.period_s, SECOND_NS + apart_ns)
        self._seam = Seam()
        self._cameras = {
            stream.topic: (camera, stream.clock, ImageReader(camera.name))
            for camera, stream in zip(plan.rig.cameras, plan.cameras, strict=True)
        }
        self._selected: Counter[str] = Counter()

    def decode(self, message: Message) -> Scan | Image | None:
        """With several LiDARs, a scan is one LiDAR's. Pass it on to `gathered`."""
        if message.topic not in self.skipped:
            return None
        try:
            parsed = parse(message)
        except BadMessage as problem:
            self._skip(message.topic, problem)
            return None
        return self.decode_object(message.topic, parsed, message.time_ns)

    def decode_object(self, topic: str, parsed: Any, record_ns: int) -> Scan | Image | None:
        """For a message that rclpy or rosbags has already deserialised."""
        if topic not in self.skipped:
            return None
        try:
            frame = (
                self._image(topic, parsed, record_ns)
                if topic in self._cameras
                else self._scan(topic, parsed, record_ns)
            )
        except BadMessage as problem:
            self._skip(topic, problem)
            return None
        self.decoded[topic] += frame is not None
        return frame

    def gathered(self, frame: Scan | Image | None) -> list[Scan | Image]:
        """The frames for the mapper that a decoded one completes."""
        if isinstance(frame, Part):
            return [scan for scan in self._gatherer.add(frame) if self._is_turn("")]
        if isinstance(frame, Scan):
            return [*self._seam.add(frame)]
        return [] if frame is None else [frame]

    def remaining(self) -> list[Scan | Image]:
        """The scans that still waited for a LiDAR, or for their other half, when the input ended."""
        return [*self._seam.finish(), *(scan for scan in self._gatherer.finish() if self._is_turn(""))]

    def warnings(self) -> list[str]:
        """All of reading so far: the container's, the plan's, and what was skipped."""
        warnings = [*self.source_warnings, *self.plan.warnings]
        for topic, reasons in self.skipped.items():
            warnings += [
                f"Skipped {count} message{'s' * (count > 1)} on {topic}: {reason}." for reason, count in reasons.items()
            ]
            if jumps := self._stampers[topic].jumps if topic in self._stampers else self._scans.jumps(topic):
                warnings.append(f"The clock of {topic} jumped {jumps} time(s), and was realigned by record time.")
        if self._gatherer.late:
            warnings.append(f"Skipped {self._gatherer.late} scan(s) that came over a second after the other LiDARs'.")
        return warnings

    def summary(self) -> dict[str, Any]:
        """For the report, as JSON can hold it."""
        return {
            "warnings": self.warnings(),
            "topics": self.plan.topics,
            "scans_skipped": sum(self.skipped[topic].total() for topic in self.plan.lidar_topics),
            "images_skipped": sum(self.skipped[topic].total() for topic in self._cameras),
        }

    def _scan(self, topic: str, parsed: Any, record_ns: int) -> Scan | None:
        scan = self._scans.read(topic, parsed, record_ns)
        selected = self._is_within(topic, scan.stamp_ns) and (isinstance(scan, Part) or self._is_turn(topic))
        return scan if selected else None

    def _image(self, topic: str, parsed: Any, record_ns: int) -> Image | None:
        camera, clock, reader = self._cameras[topic]
        header = describe_image(parsed)
        if (header.width, header.height) != (camera.lens.width, camera.lens.height):
            raise BadMessage(f"the image is not {camera.lens.width} x {camera.lens.height} like the first")
        stamp_ns = self._stampers[topic].stamp(record_ns if clock.source == "record" else stamp_of(parsed), record_ns)
        within = CLOCK in camera.unknown or self._is_within(topic, stamp_ns + round(camera.clock_offset_s * 1e9))
        return reader.read(parsed, stamp_ns) if within and self._is_turn(topic) else None

    def _is_within(self, topic: str, stamp_ns: int) -> bool:
        if self.plan.start_ns is not None and stamp_ns < self.plan.start_ns:
            return False
        if self.plan.end_ns is not None and stamp_ns > self.plan.end_ns:
            self.past_end_ns[topic] = stamp_ns - self.plan.end_ns
            return False
        return True

    def _is_turn(self, topic: str) -> bool:
        self._selected[topic] += 1
        return (self._selected[topic] - 1) % self.plan.stride == 0

    def _skip(self, topic: str, problem: BadMessage) -> None:
        reasons, reason = self.skipped[topic], str(problem)
        reasons[reason if reason in reasons or len(reasons) < _MAX_REASONS else "other damage"] += 1


def read_frames(recording: Recording, decoder: Decoder) -> Iterator[Scan | Image]:
    """Every frame of the decoder's plan, with the sensors within seconds of each other."""
    plan, decoder.source_warnings = decoder.plan, recording.warnings
    # Which part of a video is wanted is not known until its clock is, so it is read whole.
    videos = [camera.topic for camera in plan.rig.cameras if CLOCK in camera.unknown]
    timed = [topic for topic in plan.topics if topic not in videos]
    groups = [timed] if plan.interleaved else [[topic] for topic in timed]
    offsets_ns = {c.name: round(c.clock_offset_s * 1e9) for c in plan.rig.cameras if c.topic not in videos}
    frames = heapq.merge(
        *(_read(recording, decoder, topics, plan.seek_ns) for topics in groups),
        _read(recording, decoder, videos, 0) if videos else (),
        key=lambda frame: frame.stamp_ns + (offsets_ns.get(frame.camera, 0) if isinstance(frame, Image) else 0),
    )
    return _gathered(decoder, frames)


def _gathered(decoder: Decoder, frames: Iterable[Scan | Image]) -> Iterator[Scan | Image]:
    for frame in frames:
        yield from decoder.gathered(frame)
    yield from decoder.remaining()


def _read(recording: Recording, decoder: Decoder, topics: Collection[str], start_ns: int) -> Iterator[Scan | Image]:
    for message in recording.messages(topics, start_ns):
        if (frame := decoder.decode(message)) is not None:
            yield frame
        past_ns = [decoder.past_end_ns[topic] for topic in topics]
        if min(past_ns) > 0 or max(past_ns) > 2 * OTHER_CLOCK_NS:
            return
