"""One sqlite3 file of a ROS 2 bag. It is read in place and never written to, even after a crash."""

import shutil
import sqlite3
import struct
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from pathlib import Path

from livissfm_ros.recording.sources.source import Message, Source, absolute_topic


class SqliteFile(Source):
    def __init__(self, path: Path, name: str, scratch: Callable[[], Path]) -> None:
        super().__init__()
        self._name = name
        self._database = sqlite3.connect(_address(path, scratch), uri=True, check_same_thread=False)
        self._database.text_factory = lambda text: text.decode(errors="replace")
        # Without this, SQLite refuses a file that is shorter than its header says.
        self._database.execute("PRAGMA writable_schema = ON")
        try:
            rows = self._database.execute("SELECT id, name, type FROM topics").fetchall()
        except sqlite3.Error:
            self.close()
            raise
        self._topics = {number: absolute_topic(str(topic)) for number, topic, _ in rows}
        self.types = {self._topics[number]: _full_type(str(kind)) for number, _, kind in rows}
        self._counts: dict[str, int] | None = None
        self.damaged = _is_short(path)
        if not self.damaged:
            try:
                self.start_ns, self.end_ns, self.rows = (
                    int(self._database.execute(f"SELECT {value} FROM messages").fetchone()[0] or 0)
                    for value in ("min(timestamp)", "max(timestamp)", "max(id)")
                )
                return
            except sqlite3.Error:
                pass
        self._survey_damage()

    def counts(self) -> dict[str, int]:
        if self._counts is None:
            try:
                rows = self._database.execute("SELECT topic_id, count(*) FROM messages GROUP BY topic_id").fetchall()
                self._counts = self._by_name(dict(rows))
            except sqlite3.Error:
                self._survey_damage()
        return self._counts or {}

    def messages(self, topics: Collection[str], start_ns: int = 0) -> Iterator[Message]:
        numbers = ", ".join(str(int(number)) for number, topic in self._topics.items() if topic in topics)
        # A crash can spoil the index of times. The table's own order is that of arrival, which is close enough.
        table, order = ("messages NOT INDEXED", "id") if self.damaged else ("messages", "timestamp")
        query = f"SELECT topic_id, timestamp, data FROM {table} WHERE topic_id IN ({numbers}) AND timestamp >= ?"
        try:
            for number, time_ns, data in self._database.execute(f"{query} ORDER BY {order}", (start_ns,)):
                if isinstance(time_ns, int) and isinstance(data, bytes):
                    start_ns, topic = time_ns + 1, self._topics[number]
                    yield Message(topic, self.types[topic], time_ns, data)
        except sqlite3.Error:
            if order == "timestamp":
                self._survey_damage()
                yield from self.messages(topics, start_ns)

    def close(self) -> None:
        self._database.close()

    def _survey_damage(self) -> None:
        self.damaged, self.start_ns, self.end_ns = True, 0, 0
        self.warn(f"{self._name} is cut short or damaged, as after a crash. It is read as far as it goes.")
        counts: Counter[int] = Counter()
        with suppress(sqlite3.Error, TypeError):
            for number, time_ns in self._database.execute("SELECT topic_id, timestamp FROM messages NOT INDEXED"):
                self.start_ns, self.end_ns = min(self.start_ns or time_ns, time_ns), max(self.end_ns, time_ns)
                counts[number] += 1
        self._counts, self.rows = self._by_name(counts), counts.total()

    def _by_name(self, counts: dict[int, int]) -> dict[str, int]:
        named: Counter[str] = Counter()
        for number, topic in self._topics.items():
            named[topic] += counts.get(number, 0)
        return dict(named)


def _address(path: Path, scratch: Callable[[], Path]) -> str:
    """A write-ahead log that a crash left behind holds the last messages, and reading it must not fold it in."""
    path = path.resolve()
    if not _has_log(path):
        return f"{path.as_uri()}?immutable=1"
    if Path(f"{path}-shm").exists():
        return f"{path.as_uri()}?mode=ro&readonly_shm=1"
    copy = scratch()
    shutil.copyfile(path, copy)
    shutil.copyfile(f"{path}-wal", f"{copy}-wal")
    return f"{copy.as_uri()}?mode=ro"


def _full_type(name: str) -> str:
    """The first ROS 2 releases left out the middle."""
    return name.replace("/", "/msg/") if name.count("/") == 1 else name


def _has_log(path: Path) -> bool:
    log = Path(f"{path.resolve()}-wal")
    return log.is_file() and log.stat().st_size > 0


def _is_short(path: Path) -> bool:
    with path.open("rb") as stream:
        page_size, pages = struct.unpack(">16xH10xI", stream.read(32).ljust(32, b"\0"))
    return not _has_log(path) and path.stat().st_size < pages * (65536 if page_size == 1 else page_size)
