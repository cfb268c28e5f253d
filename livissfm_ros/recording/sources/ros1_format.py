"""The records of a ROS 1 bag, as wiki.ros.org/Bags/Format/2.0 lays them out."""

import re
import struct
from typing import BinaryIO

import numpy as np

from livissfm_ros.recording.sources.record_formats import NONSENSE, Channel, Record, RecordFormat, sized, take
from livissfm_ros.recording.sources.source import absolute_topic, full_type

ROS1_MAGIC = b"#ROSBAG V2.0\n"


class Ros1(RecordFormat):
    magic = ROS1_MAGIC
    # A header of 40 or 41 bytes, which begins with any of its three fields.
    chunk_sign = re.compile(rb"[\x28\x29]\0{3}(?=.\0{3}(op=\x05|compression=|size=))", re.DOTALL)
    _summary_begin = 0

    def was_closed(self, stream: BinaryIO, size: int) -> bool:
        stream.seek(len(self.magic))
        try:
            self._summary_begin = int.from_bytes(_fields(sized(stream))[b"index_pos"], "little")
        except NONSENSE:
            return False
        return 0 < self._summary_begin <= size

    def ends_early(self, last: Record) -> bool:
        return last.begin >= self._summary_begin

    def _next(self, stream: BinaryIO, begin: int, limit: int) -> tuple[Record | None, int]:
        header = _fields(sized(stream))
        operation, start = header[b"op"], stream.tell() + 4
        if operation == b"\x07":
            kind, topic = full_type(_fields(sized(stream))[b"type"].decode()), absolute_topic(header[b"topic"].decode())
            self.channels.setdefault(_number(header), Channel(topic, kind, True))
            return None, stream.tell()
        if operation == b"\x04":
            rows = np.frombuffer(sized(stream), "<u4").reshape(-1, 3).astype(np.int64)
            times_ns = tuple((rows[:, 0] * 10**9 + rows[:, 1]).tolist())
            return Record("index", begin, start, stream.tell(), _number(header), times_ns), stream.tell()
        end = start + take(stream, "<I")[0]
        if operation == b"\x02":
            seconds, nanoseconds = struct.unpack("<II", header[b"time"])
            return Record("message", begin, start, end, _number(header), (seconds * 10**9 + nanoseconds,)), end
        if operation == b"\x05":
            # The chunk being written at a crash still has size zero, so its messages are met as loose ones.
            return Record("chunk", begin, start, end, compression=header[b"compression"].decode()), end
        return None, end


def _fields(header: bytes) -> dict[bytes, bytes]:
    fields, position = {}, 0
    while position < len(header):
        end = position + 4 + struct.unpack_from("<I", header, position)[0]
        name, _, value = header[position + 4 : end].partition(b"=")
        fields[name], position = value, end
    return fields


def _number(header: dict[bytes, bytes]) -> int:
    return int.from_bytes(header[b"conn"], "little")
