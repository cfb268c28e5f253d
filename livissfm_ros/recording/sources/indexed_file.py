"""An intact MCAP or ROS 1 file, read by rosbags."""

from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from livissfm_ros.recording.sources.source import Message, Source, absolute_topic
from livissfm_ros.recording.sources.unindexed_file import UnindexedFile


def open_chunked_file(path: Path, name: str, ros1: bool) -> Source:
    reader: Any
    if ros1:
        from rosbags.rosbag1 import Reader

        reader = Reader(path)
    else:
        from rosbags.rosbag2.storage_mcap import McapReader

        reader = McapReader(path)
    try:
        reader.open()
    except Exception:  # damage surfaces as errors of many types
        return UnindexedFile(path, name, ros1)
    if not reader.chunks:  # rosbags would read the whole file for every query
        reader.close()
        return UnindexedFile(path, name, ros1)
    return IndexedFile(reader, path, name, ros1)


class IndexedFile(Source):
    def __init__(self, reader: Any, path: Path, name: str, ros1: bool) -> None:
        super().__init__()
        self._reader, self._path, self._name, self._ros1 = reader, path, name, ros1
        self._fallback: Source | None = None
        self.types = {absolute_topic(connection.topic): connection.msgtype for connection in reader.connections}
        span = reader if ros1 else reader.metadata
        if span.message_count:
            self.start_ns, self.end_ns = span.start_time, span.end_time - 1

    def counts(self) -> dict[str, int]:
        counts: Counter[str] = Counter()
        for connection in self._reader.connections:
            counts[absolute_topic(connection.topic)] += connection.msgcount
        return dict(counts)

    def messages(self, topics: Collection[str], start_ns: int = 0) -> Iterator[Message]:
        connections = [each for each in self._reader.connections if absolute_topic(each.topic) in topics]
        try:
            for connection, time_ns, data in self._reader.messages(connections, start_ns) if connections else ():
                start_ns = time_ns + 1
                yield Message(absolute_topic(connection.topic), connection.msgtype, time_ns, data, self._ros1)
        except Exception:  # a damaged chunk, which rosbags cannot step over
            self.warn(f"{self._name} is damaged in places. The messages there are left out.")
            self._fallback = self._fallback or UnindexedFile(self._path, self._name, self._ros1)
            yield from self._fallback.messages(topics, start_ns)

    def close(self) -> None:
        self._reader.close()
        if self._fallback:
            self._fallback.close()
