"""The interface of a back end, and several back ends read as one."""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from livissfm_ros.errors import InputError


class Message(NamedTuple):
    topic: str
    type: str  # as ROS 2 spells it: sensor_msgs/msg/Image
    time_ns: int  # when it was recorded or received
    data: bytes  # CDR, unless `ros1`
    ros1: bool = False
    problem: str = ""  # why it could not be read from its file or its packets


class Source:
    """A back end sets `types` and the time span, and implements `counts` and `messages`."""

    def __init__(self) -> None:
        self.types: dict[str, str] = {}  # by topic
        self.start_ns = self.end_ns = 0  # record times of the first and the last message
        self.warnings: list[str] = []  # may grow while reading

    def counts(self) -> dict[str, int]:
        """The number of messages by topic."""
        raise NotImplementedError

    def messages(self, topics: Collection[str], start_ns: int = 0) -> Iterator[Message]:
        """Those recorded from `start_ns` on. Several of these iterators may be in use at once."""
        raise NotImplementedError

    def close(self) -> None:
        """Release open files."""

    def warn(self, text: str, subject: str = "") -> None:
        """With a `subject` to begin it, it replaces the last warning that began so."""
        if subject + text not in self.warnings:
            kept = [old for old in self.warnings if not (subject and old.startswith(subject))]
            self.warnings[:] = [*kept, subject + text]


class Merged(Source):
    """Several files or bags as one."""

    def __init__(self, sources: Sequence[Source], counts: dict[str, int] | None = None) -> None:
        super().__init__()
        self.sources, self._counts = sources, counts
        for source in sources:
            for topic, kind in source.types.items():
                if self.types.setdefault(topic, kind) != kind and "sensor_msgs/" in kind + self.types[topic]:
                    raise InputError(
                        f"The topic {topic} is {self.types[topic]} in one bag and {kind} in another. "
                        "Give only the bags of one recording together."
                    )
            for text in source.warnings:
                self.warn(text)
            source.warnings = self.warnings
        filled = [source for source in sources if source.end_ns]
        self.start_ns = min((source.start_ns for source in filled), default=0)
        self.end_ns = max((source.end_ns for source in filled), default=0)

    def counts(self) -> dict[str, int]:
        if self._counts is None:
            self._counts = dict(sum((Counter(source.counts()) for source in self.sources), Counter()))
        return self._counts

    def messages(self, topics: Collection[str], start_ns: int = 0) -> Iterator[Message]:
        for source in self.sources:
            source.warnings = self.warnings
        return in_time_order(
            (source.start_ns, partial(source.messages, held, start_ns))
            for source in self.sources
            if source.end_ns >= start_ns and (held := [topic for topic in topics if topic in source.types])
        )

    def close(self) -> None:
        for source in self.sources:
            source.close()


def in_time_order(parts: Iterable[tuple[int, Callable[[], Iterator[Message]]]]) -> Iterator[Message]:
    """Merge parts given as (start time, reader). Each is opened only when its turn comes, which keeps memory flat."""

    def keyed(start_ns: int, read: Callable[[], Iterator[Message]]) -> Iterator[tuple[int, Message | None]]:
        yield start_ns, None
        for message in read():
            yield message.time_ns, message

    merged = heapq.merge(*(keyed(*part) for part in parts), key=lambda item: item[0])
    return (message for _, message in merged if message is not None)


def full_type(name: str) -> str:
    """ROS 1 and the first ROS 2 releases left out the middle."""
    return name.replace("/", "/msg/") if name.count("/") == 1 else name


def absolute_topic(name: str) -> str:
    """ROS 1 bags and users leave the leading slash off."""
    return "/" + name.strip("/")
