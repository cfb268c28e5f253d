"""Velodyne's raw packets as clouds, through velodyne-decoder. A message holds the packets of one turn."""

from collections.abc import Iterator

import numpy as np

from livissfm_ros.errors import InputError
from livissfm_ros.recording.sources.limits import MAX_POINTS_PER_SCAN
from livissfm_ros.recording.sources.messages import CLOUD, BadMessage, frame_name, parse, stamp_of, write_cloud
from livissfm_ros.recording.sources.source import Message, Source

_POINT = np.dtype([(name, "<f4") for name in ("x", "y", "z", "intensity", "time")])
_POINTS_PER_PACKET = 384


class VelodynePackets:
    def __init__(self, source: Source, topic: str) -> None:
        try:
            import velodyne_decoder
        except ImportError:
            raise InputError(
                f"There are only raw LiDAR packets on {topic}. To decode them, install the package's `velodyne` extra: "
                "pip install velodyne-decoder"
            ) from None
        self._library, self._source, self._topic = velodyne_decoder, source, topic
        self.scans = source.counts()[topic]

    def clouds(self, start_ns: int) -> Iterator[Message]:
        for message in self._source.messages([self._topic], start_ns):
            try:
                yield Message(self._topic, CLOUD, message.time_ns, self._decode(message))
            except BadMessage as problem:
                yield Message(self._topic, CLOUD, message.time_ns, b"", problem=str(problem))

    def _decode(self, message: Message) -> bytes:
        library, scan = self._library, parse(message)
        if not 0 < len(scan.packets) <= MAX_POINTS_PER_SCAN // _POINTS_PER_PACKET:
            raise BadMessage(f"it holds {len(scan.packets):,} packets")
        stamps_ns = [packet.stamp.sec * 10**9 + packet.stamp.nanosec for packet in scan.packets]
        packets = library.PacketVector()
        for stamp_ns, packet in zip(stamps_ns, scan.packets):
            packets.append(library.VelodynePacket(max(stamp_ns, 0) * 1e-9, packet.data.tolist()))
        # A decoder keeps the model of its first packet, so a damaged message must not share one with the next.
        decoder = library.ScanDecoder(library.Config(timestamp_first_packet=True, max_range=300))
        try:
            columns = decoder.decode(packets)[1]
        except (RuntimeError, ValueError, IndexError):
            raise BadMessage(
                "its packets are damaged, or of a model that they do not name (HDL-64E, VLP-32A or B), which needs "
                "its driver's clouds"
            ) from None
        rows = np.ascontiguousarray(columns[:, : len(_POINT.names or ())]).view(_POINT).ravel()
        return write_cloud(frame_name(scan.header.frame_id), max(stamps_ns[0] or stamp_of(scan), 0), rows)
