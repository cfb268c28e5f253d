"""What MCAP and ROS 1 files share: a row of records, with the messages in chunks."""

import re
import struct
from collections import Counter
from collections.abc import Iterator
from typing import BinaryIO, Literal, NamedTuple

from livissfm_ros.recording.sources.limits import MAX_METADATA_BYTES

NONSENSE = (struct.error, ValueError, KeyError, OverflowError)
_SEARCH_BYTES, _OVERLAP_BYTES = 2**22, 256


class Record(NamedTuple):
    kind: Literal["message", "chunk", "index", "break"]  # the last is where the bytes stop making sense
    begin: int  # of the whole record
    start: int  # of its payload
    end: int  # past the file's end in a chunk that was cut
    channel: int = 0
    times_ns: tuple[int, ...] = ()  # a message's own, or those that an index lists for the chunk before it
    compression: str = ""
    checksum: int = 0


class Channel(NamedTuple):
    topic: str
    type: str
    ros1: bool


class ListedChunk(NamedTuple):
    record: Record
    counts: Counter[int]  # by channel
    start_ns: int
    end_ns: int


class RecordFormat:
    magic = b""
    chunk_sign: re.Pattern[bytes]  # matches where a chunk may begin

    def __init__(self) -> None:
        self.channels: dict[int, Channel] = {}  # noted on the way

    def records(self, stream: BinaryIO, position: int, end: int) -> Iterator[Record]:
        """Up to `end`, or to a break. Payloads are stepped over."""
        while position < end:
            stream.seek(position)
            try:
                record, following = self._next(stream, position, end)
            except NONSENSE:
                record, following = None, end + 1
            if following > end and not (record and record.kind == "chunk"):
                record = Record("break", position, position, position)
            if record:
                yield record
            position = following

    def next_chunk(self, stream: BinaryIO, position: int, size: int) -> int:
        """Where the first chunk from `position` on begins, or `size`."""
        for start in range(position, size, _SEARCH_BYTES):
            stream.seek(start)
            for found in self.chunk_sign.finditer(stream.read(_SEARCH_BYTES + _OVERLAP_BYTES)):
                record = next(self.records(stream, start + found.start(), size), None)
                if record and record.kind == "chunk" and record.begin == start + found.start():
                    return record.begin
        return size

    def listed_chunks(self, stream: BinaryIO, size: int) -> list[ListedChunk]:
        """From a summary of the file, where it has a sound one."""
        return []

    def was_closed(self, stream: BinaryIO, size: int) -> bool:
        """By its recorder."""
        raise NotImplementedError

    def ends_early(self, last: Record) -> bool:
        """Whether a file that was closed, and has no chunk after this broken record, lacks its end."""
        return False

    def _next(self, stream: BinaryIO, begin: int, limit: int) -> tuple[Record | None, int]:
        raise NotImplementedError


def take(stream: BinaryIO, layout: str) -> tuple[int, ...]:
    return struct.unpack(layout, stream.read(struct.calcsize(layout)))


def sized(stream: BinaryIO) -> bytes:
    (size,) = take(stream, "<I")
    if size > MAX_METADATA_BYTES or len(content := stream.read(size)) < size:
        raise ValueError("cut short")
    return content
