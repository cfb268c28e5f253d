"""An MCAP or ROS 1 file without a usable index, as a crash leaves it. Bag libraries refuse these."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import partial
from io import BytesIO
from pathlib import Path

from livissfm_ros.recording.sources.compression import unpack
from livissfm_ros.recording.sources.limits import MAX_UNPACKED_BYTES
from livissfm_ros.recording.sources.record_formats import Mcap, Record, Ros1
from livissfm_ros.recording.sources.source import Message, Source, in_time_order

_LOOSE_BLOCK_BYTES = 2**22


@dataclass
class _Block:
    """A chunk, or a run of messages outside any chunk."""

    record: Record
    counts: Counter[int] = field(default_factory=Counter)
    start_ns: int = 2**64
    end_ns: int = 0

    def note(self, record: Record) -> None:
        self.counts[record.channel] += len(record.times_ns)
        self.start_ns, self.end_ns = min((self.start_ns, *record.times_ns)), max((self.end_ns, *record.times_ns))


class UnindexedFile(Source):
    def __init__(self, path: Path, name: str, ros1: bool) -> None:
        super().__init__()
        self._name, self._ros1, self._format = name, ros1, Ros1() if ros1 else Mcap()
        self._stream, self._size = path.open("rb"), path.stat().st_size
        if not self._format.is_finished(self._stream, self._size):
            self.warn(f"{name} is cut short, as after a crash. It is read as far as it goes.")
        blocks = self._find_blocks()
        self._look_inside(blocks)
        self._blocks = [block for block in blocks if block.counts.total()]
        self.types = dict(self._format.channels.values())
        self.start_ns = min((block.start_ns for block in self._blocks), default=0)
        self.end_ns = max((block.end_ns for block in self._blocks), default=0)

    def counts(self) -> dict[str, int]:
        counts: Counter[str] = Counter()
        for number, (topic, _) in self._format.channels.items():
            counts[topic] += sum(block.counts[number] for block in self._blocks)
        return dict(counts)

    def messages(self, topics: Collection[str], start_ns: int = 0) -> Iterator[Message]:
        wanted = {number for number, (topic, _) in self._format.channels.items() if topic in topics}
        return in_time_order(
            (block.start_ns, partial(self._messages, block, wanted, start_ns))
            for block in self._blocks
            if block.end_ns >= start_ns and any(block.counts[number] for number in wanted)
        )

    def close(self) -> None:
        self._stream.close()

    def _find_blocks(self) -> list[_Block]:
        """Each chunk is followed by a small index of its own, so most need not be read."""
        blocks: list[_Block] = []
        for record in self._format.records(self._stream, len(self._format.magic), self._size):
            last = blocks[-1].record if blocks else None
            if record.kind == "chunk":
                blocks.append(_Block(record))
            elif record.kind == "message":
                if last and last.kind == "message" and record.end - last.begin < _LOOSE_BLOCK_BYTES:
                    blocks[-1].record = last._replace(end=record.end)
                else:
                    blocks.append(_Block(record._replace(start=record.begin)))
                blocks[-1].note(record)
            elif last and last.kind == "chunk":
                blocks[-1].note(record)
        return blocks

    def _look_inside(self, blocks: list[_Block]) -> None:
        """Read the chunks that have no index, and those that may say what an unknown channel is."""
        unread: list[_Block] = []
        for block in (block for block in blocks if block.record.kind == "chunk"):
            if not block.counts or block is blocks[-1] or block.counts.keys() - self._format.channels.keys():
                block.counts.clear()
                for record in self._open(block)[1]:
                    block.note(record)
                while unread and block.counts.keys() - self._format.channels.keys():
                    self._open(unread.pop(0))
                    self._open(block)
            else:
                unread.append(block)

    def _open(self, block: _Block) -> tuple[bytes, list[Record]]:
        record = block.record
        self._stream.seek(record.start)
        size = max(0, min(min(record.end, self._size) - record.start, MAX_UNPACKED_BYTES))
        content = unpack(self._stream.read(size), record.compression)
        spoilt = not content or (record.checksum and zlib.crc32(content) != record.checksum)
        if spoilt and size and record.end <= self._size:
            self.warn(f"{self._name} is damaged in places. The messages there are left out.")
            return b"", []
        records = self._format.records(BytesIO(content), 0, len(content))
        return content, [record for record in records if record.kind == "message"]

    def _messages(self, block: _Block, wanted: set[int], start_ns: int) -> Iterator[Message]:
        content, records = self._open(block)
        for record in sorted(records, key=lambda record: record.times_ns):
            if record.channel in wanted and record.times_ns[0] >= start_ns:
                topic, kind = self._format.channels[record.channel]
                yield Message(topic, kind, record.times_ns[0], content[record.start : record.end], self._ros1)
