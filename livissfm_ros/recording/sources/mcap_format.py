"""The records of an MCAP file, as mcap.dev/spec lays them out."""

import re
import struct
import zlib
from collections import Counter
from io import BytesIO
from typing import BinaryIO

import numpy as np

from livissfm_ros.recording.sources.limits import MAX_UNPACKED_BYTES
from livissfm_ros.recording.sources.record_formats import (
    NONSENSE,
    Channel,
    ListedChunk,
    Record,
    RecordFormat,
    sized,
    take,
)
from livissfm_ros.recording.sources.source import absolute_topic, full_type

MCAP_MAGIC = b"\x89MCAP0\r\n"
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _MESSAGE_INDEX, _CHUNK_INDEX = range(2, 9)
_FOOTER_BYTES, _PREFIX_BYTES = 37, 9


class Mcap(RecordFormat):
    magic = MCAP_MAGIC
    chunk_sign = re.compile(rb"\x06(?=.{5}\0{3}.{28}(\0{4}|\x03\0{3}lz4|\x04\0{3}zstd))", re.DOTALL)

    def __init__(self) -> None:
        super().__init__()
        self._schemas: dict[int, str] = {}

    def was_closed(self, stream: BinaryIO, size: int) -> bool:
        stream.seek(size - len(self.magic))
        return size > len(self.magic) and stream.read() == self.magic

    def listed_chunks(self, stream: BinaryIO, size: int) -> list[ListedChunk]:
        if size < _FOOTER_BYTES or not self.was_closed(stream, size):
            return []
        stream.seek(size - _FOOTER_BYTES + _PREFIX_BYTES)
        start, checksum = take(stream, "<Q8xI")
        if not 0 < start <= size - _FOOTER_BYTES or size - start > MAX_UNPACKED_BYTES:
            return []
        stream.seek(start)
        summary = stream.read()
        if checksum and zlib.crc32(summary[: -4 - len(self.magic)]) != checksum:
            return []
        try:
            chunks = self._read_summary(BytesIO(summary), len(summary))
        except NONSENSE:
            chunks = []
        # Indexes of messages, and channels in the summary, are optional.
        if chunks and all(c.counts and c.counts.keys() <= self.channels.keys() and c.record.end < size for c in chunks):
            return chunks
        self.channels.clear()
        return []

    def _read_summary(self, summary: BinaryIO, size: int) -> list[ListedChunk]:
        chunks, position = [], 0
        while position < size:
            _, following = self._next(summary, position, size)
            summary.seek(position)
            if take(summary, "<B8x") == (_CHUNK_INDEX,):
                start_ns, end_ns, begin, length = take(summary, "<QQQQ")
                indexes = sorted((offset, number) for number, offset in struct.iter_unpack("<HQ", sized(summary)))
                ends = [*(offset for offset, _ in indexes[1:]), begin + length + take(summary, "<Q")[0]]
                # An index has 15 bytes of its own, and 16 for each message.
                counts = Counter({number: (end - offset - 15) // 16 for (offset, number), end in zip(indexes, ends)})
                chunks.append(ListedChunk(Record("chunk", begin, begin, begin + length), +counts, start_ns, end_ns))
            position = following
            summary.seek(min(position, size))
        return chunks

    def _next(self, stream: BinaryIO, begin: int, limit: int) -> tuple[Record | None, int]:
        operation, size = take(stream, "<BQ")
        end = begin + _PREFIX_BYTES + size
        if operation == 0:
            raise ValueError("zeros, where the disk was not written")
        if operation == _FOOTER and size == _FOOTER_BYTES - _PREFIX_BYTES - len(self.magic):
            return None, limit
        if operation == _SCHEMA:
            (number,) = take(stream, "<H")
            self._schemas.setdefault(number, full_type(sized(stream).decode()))
        elif operation == _CHANNEL:
            number, schema = take(stream, "<HH")
            if not schema or schema in self._schemas:
                topic, encoding = absolute_topic(sized(stream).decode()), sized(stream)
                self.channels.setdefault(number, Channel(topic, self._schemas.get(schema, ""), encoding == b"ros1"))
        elif operation == _MESSAGE and size >= 22:
            number, time_ns = take(stream, "<H4xQ")
            return Record("message", begin, begin + 31, end, number, (time_ns,)), end
        elif operation == _CHUNK:
            (checksum,), compression, (length,) = take(stream, "<24xI"), sized(stream).decode(), take(stream, "<Q")
            if stream.tell() + length != end:
                raise ValueError("its two lengths disagree")
            return Record("chunk", begin, stream.tell(), end, compression=compression, checksum=checksum), end
        elif operation == _MESSAGE_INDEX:
            (number,) = take(stream, "<H")
            times_ns = np.frombuffer(sized(stream), "<u8")[::2]
            return Record("index", begin, end, end, number, tuple(times_ns.tolist())), end
        return None, end
