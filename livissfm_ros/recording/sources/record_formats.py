"""Just enough of the MCAP and ROS 1 formats to step through a file that has no usable index.

The layouts are those of mcap.dev/spec and wiki.ros.org/Bags/Format/2.0.
"""

import struct
from collections.abc import Iterator
from typing import BinaryIO, Literal, NamedTuple

import numpy as np

from livissfm_ros.recording.sources.limits import MAX_METADATA_BYTES
from livissfm_ros.recording.sources.source import absolute_topic

MCAP_MAGIC, ROS1_MAGIC = b"\x89MCAP0\r\n", b"#ROSBAG V2.0\n"


class Record(NamedTuple):
    kind: Literal["message", "chunk", "index"]
    begin: int  # of the whole record
    start: int  # of its payload
    end: int  # past the file's end in a chunk that was cut
    channel: int = 0
    times_ns: tuple[int, ...] = ()  # a message's own, or those that an index lists for the chunk before it
    compression: str = ""
    checksum: int = 0


class RecordFormat:
    magic = b""

    def __init__(self) -> None:
        self.channels: dict[int, tuple[str, str]] = {}  # topic and type, noted on the way

    def records(self, stream: BinaryIO, position: int, end: int) -> Iterator[Record]:
        """Up to `end`, or to the first that makes no sense. Payloads are stepped over."""
        try:
            while position < end:
                stream.seek(position)
                record, position = self._next(stream, position)
                if record and (position <= end or record.kind == "chunk"):
                    yield record
        except (struct.error, ValueError, KeyError):
            return

    def is_finished(self, stream: BinaryIO, size: int) -> bool:
        """Whether the recorder closed the file."""
        raise NotImplementedError

    def _next(self, stream: BinaryIO, begin: int) -> tuple[Record | None, int]:
        raise NotImplementedError


class Mcap(RecordFormat):
    magic = MCAP_MAGIC

    def __init__(self) -> None:
        super().__init__()
        self._schemas: dict[int, str] = {}

    def is_finished(self, stream: BinaryIO, size: int) -> bool:
        stream.seek(size - len(self.magic))
        return size > len(self.magic) and stream.read() == self.magic

    def _next(self, stream: BinaryIO, begin: int) -> tuple[Record | None, int]:
        operation, size = _take(stream, "<BQ")
        end = begin + 9 + size
        if operation == 0:
            raise ValueError("zeros, where the disk was not written")
        if operation == 3:
            (number,) = _take(stream, "<H")
            self._schemas[number] = _sized(stream).decode()
        elif operation == 4:
            number, schema = _take(stream, "<HH")
            if not schema or schema in self._schemas:
                self.channels[number] = absolute_topic(_sized(stream).decode()), self._schemas.get(schema, "")
        elif operation == 5 and size >= 22:
            number, time_ns = _take(stream, "<H4xQ")
            return Record("message", begin, begin + 31, end, number, (time_ns,)), end
        elif operation == 6:
            (checksum,) = _take(stream, "<24xI")
            compression = _sized(stream).decode()
            return Record("chunk", begin, stream.tell() + 8, end, compression=compression, checksum=checksum), end
        elif operation == 7:
            (number,) = _take(stream, "<H")
            times_ns = np.frombuffer(_sized(stream), "<u8")[::2]
            return Record("index", begin, end, end, number, tuple(times_ns.tolist())), end
        return None, end


class Ros1(RecordFormat):
    magic = ROS1_MAGIC

    def is_finished(self, stream: BinaryIO, size: int) -> bool:
        return False  # a finished file has an index, and is not read this way

    def _next(self, stream: BinaryIO, begin: int) -> tuple[Record | None, int]:
        header = _fields(_sized(stream))
        operation, start = header[b"op"], stream.tell() + 4
        if operation == b"\x07":
            package, _, name = _fields(_sized(stream))[b"type"].decode().partition("/")
            self.channels[_number(header)] = absolute_topic(header[b"topic"].decode()), f"{package}/msg/{name}"
            return None, stream.tell()
        if operation == b"\x04":
            rows = np.frombuffer(_sized(stream), "<u4").reshape(-1, 3).astype(np.int64)
            times_ns = tuple((rows[:, 0] * 10**9 + rows[:, 1]).tolist())
            return Record("index", begin, start, stream.tell(), _number(header), times_ns), stream.tell()
        end = start + _take(stream, "<I")[0]
        if operation == b"\x02":
            seconds, nanoseconds = struct.unpack("<II", header[b"time"])
            return Record("message", begin, start, end, _number(header), (seconds * 10**9 + nanoseconds,)), end
        if operation == b"\x05":
            # The chunk being written at a crash still has size zero, so its messages are met as loose ones.
            return Record("chunk", begin, start, end, compression=header[b"compression"].decode()), end
        return None, end


def _take(stream: BinaryIO, layout: str) -> tuple[int, ...]:
    return struct.unpack(layout, stream.read(struct.calcsize(layout)))


def _sized(stream: BinaryIO) -> bytes:
    (size,) = _take(stream, "<I")
    if size > MAX_METADATA_BYTES or len(content := stream.read(size)) < size:
        raise ValueError("cut short")
    return content


def _fields(header: bytes) -> dict[bytes, bytes]:
    fields, position = {}, 0
    while position < len(header):
        end = position + 4 + struct.unpack_from("<I", header, position)[0]
        name, _, value = header[position + 4 : end].partition(b"=")
        fields[name], position = value, end
    return fields


def _number(header: dict[bytes, bytes]) -> int:
    return int.from_bytes(header[b"conn"], "little")
