"""An MCAP or ROS 1 file, whole or not. Bag libraries refuse one that a crash left, and stop at a damaged chunk."""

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
from livissfm_ros.recording.sources.mcap_format import Mcap
from livissfm_ros.recording.sources.record_formats import Record
from livissfm_ros.recording.sources.ros1_format import Ros1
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


class ChunkedFile(Source):
    def __init__(self, path: Path, name: str, ros1: bool) -> None:
        super().__init__()
        self._name, self._format = name, Ros1() if ros1 else Mcap()
        self._stream, self._size = path.open("rb"), path.stat().st_size
        self._lost: dict[int, tuple[int, int]] = {}  # bytes and messages, by where they begin
        blocks = [_Block(*chunk) for chunk in self._format.listed_chunks(self._stream, self._size)]
        if not blocks:
            self._look_inside(blocks := self._find_blocks())
        self._blocks = [block for block in blocks if block.counts.total()]
        self.types = {channel.topic: channel.type for channel in self._format.channels.values()}
        self.start_ns = min((block.start_ns for block in self._blocks), default=0)
        self.end_ns = max((block.end_ns for block in self._blocks), default=0)

    def counts(self) -> dict[str, int]:
        counts: Counter[str] = Counter()
        for number, channel in self._format.channels.items():
            counts[channel.topic] += sum(block.counts[number] for block in self._blocks)
        return dict(counts)

    def messages(self, topics: Collection[str], start_ns: int = 0) -> Iterator[Message]:
        wanted = {number for number, channel in self._format.channels.items() if channel.topic in topics}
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
        for record in self._records():
            last = blocks[-1].record if blocks else None
            if record.kind == "chunk":
                blocks.append(_Block(record))
            elif record.kind == "message":
                adjoins = last and last.kind == "message" and not any(begin >= last.end for begin in self._lost)
                if last and adjoins and record.end - last.begin < _LOOSE_BLOCK_BYTES:
                    blocks[-1].record = last._replace(end=record.end)
                else:
                    blocks.append(_Block(record._replace(start=record.begin)))
                blocks[-1].note(record)
            elif last and last.kind == "chunk":
                blocks[-1].note(record)
        return blocks

    def _records(self) -> Iterator[Record]:
        """All that make sense. After one that does not, reading goes on at the next chunk."""
        position, cut = len(self._format.magic), not self._format.was_closed(self._stream, self._size)
        while position < self._size:
            begin, position = position, self._size
            for record in self._format.records(self._stream, begin, self._size):
                if record.kind == "break" or record.end > self._size:
                    position = self._format.next_chunk(self._stream, record.begin + 1, self._size)
                    if position < self._size or not (cut := cut or self._format.ends_early(record)):
                        self._lose(record.begin, position)
                        break
                if record.kind != "break":
                    yield record
        if cut:
            self.warn(f"{self._name} is cut short, as after a crash. It is read as far as it goes.")

    def _look_inside(self, blocks: list[_Block]) -> None:
        """Read the chunks whose index may be incomplete, and those that may say what an unknown channel is."""
        unread: list[_Block] = []
        for number, block in enumerate(blocks):
            if block.record.kind != "chunk":
                continue
            following = blocks[number + 1].record.begin if number + 1 < len(blocks) else None
            broken_off = following is None or any(block.record.end <= begin < following for begin in self._lost)
            if not block.counts or broken_off or block.counts.keys() - self._format.channels.keys():
                records = self._open(block)[1]
                block.counts.clear()
                for record in records:
                    block.note(record)
                while unread and block.counts.keys() - self._format.channels.keys():
                    self._open(unread.pop(0))
                    self._open(block)
            else:
                unread.append(block)

    def _open(self, block: _Block) -> tuple[bytes, list[Record]]:
        """A chunk is taken whole or not at all: the message in which damage begins still looks sound."""
        record: Record | None = block.record
        if block.record.kind == "chunk":
            record = next(self._format.records(self._stream, block.record.begin, self._size), None)
        if record and (record.kind, record.end) == (block.record.kind, block.record.end):
            self._stream.seek(record.start)
            size = max(0, min(min(record.end, self._size) - record.start, MAX_UNPACKED_BYTES))
            content = unpack(self._stream.read(size), record.compression)
            records = list(self._format.records(BytesIO(content), 0, len(content)))
            messages = [each for each in records if each.kind == "message" and each.end <= len(content)]
            if record.end > self._size or not size or self._is_sound(block, record, content, records):
                return content, messages
        self._lose(block.record.begin, block.record.end, block.counts.total())
        return b"", []

    def _is_sound(self, block: _Block, record: Record, content: bytes, inside: list[Record]) -> bool:
        if record.checksum:
            return zlib.crc32(content) == record.checksum
        if not content or any(each.kind != "message" or each.end > len(content) for each in inside):
            return False
        if record.kind == "chunk" and record.compression in ("", "none") and self._size - record.end > 2**10:
            after = next(self._format.records(self._stream, record.end, self._size), None)
            if after and after.kind == "break" and after.begin == record.end and self._goes_on(record.end):
                return False
        return not block.counts - Counter(each.channel for each in inside)

    def _goes_on(self, position: int) -> bool:
        """Tells damage, which may reach back into the chunk before, from the end of a file that was cut."""
        closed = self._format.was_closed(self._stream, self._size)
        return closed or self._format.next_chunk(self._stream, position, self._size) < self._size

    def _lose(self, begin: int, end: int, messages: int = 0) -> None:
        self._lost.setdefault(begin, (min(end, self._size) - begin, messages))
        size, count = map(sum, zip(*self._lost.values()))
        held = f", with at least {count:,} message{'s' * (count > 1)}," if count else ""
        self.warn(
            f"{size / 1e3:,.0f} kB of its {self._size / 1e3:,.0f} kB{held} are left out.",
            subject=f"{self._name} is damaged in places: ",
        )

    def _messages(self, block: _Block, wanted: set[int], start_ns: int) -> Iterator[Message]:
        content, records = self._open(block)
        for record in sorted(records, key=lambda record: record.times_ns):
            if record.channel in wanted and record.times_ns[0] >= start_ns:
                topic, kind, ros1 = self._format.channels[record.channel]
                yield Message(topic, kind, record.times_ns[0], content[record.start : record.end], ros1)
