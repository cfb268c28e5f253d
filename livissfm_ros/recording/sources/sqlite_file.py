"""One sqlite3 file of a ROS 2 bag. It is read in place and never written to, even after a crash."""

import shutil
import struct
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import apsw

from livissfm_ros.recording.sources.source import Message, Source, absolute_topic, full_type

# A spoilt value can turn into text that does not decode, or that is no number.
_DAMAGE = (apsw.Error, ValueError, TypeError)
_SINGLE_STEPS, _MOST_TRIES = 1000, 1500  # past rows that cannot be read; after the first many, steps grow


class SqliteFile(Source):
    def __init__(self, path: Path, name: str, scratch: Callable[[], Path]) -> None:
        super().__init__()
        self._name, self._missing = name, 0
        self._unreadable: set[int] = set()
        self.damaged = _is_short(path)
        self._database = _connect(_address(path, scratch), self.damaged)
        try:
            # Without this, SQLite refuses a file that is shorter than its header says.
            self._database.execute("PRAGMA writable_schema = ON")
            rows = self._database.execute("SELECT id, name, type FROM topics").fetchall()
        except _DAMAGE:
            self.close()
            raise
        self._topics = {number: absolute_topic(str(topic)) for number, topic, _ in rows}
        self.types = {self._topics[number]: full_type(str(kind)) for number, _, kind in rows}
        self._counts: dict[str, int] | None = None
        if not self.damaged:
            try:
                self.start_ns, self.end_ns, self.rows = (
                    int(self._database.execute(f"SELECT {value} FROM messages").fetchone()[0] or 0)
                    for value in ("min(timestamp)", "max(timestamp)", "max(id)")
                )
                return
            except _DAMAGE:
                pass
        self._survey_damage()

    def counts(self) -> dict[str, int]:
        if self._counts is None:
            try:
                rows = self._database.execute("SELECT topic_id, count(*) FROM messages GROUP BY topic_id").fetchall()
                self._counts = self._by_name(dict(rows))
            except _DAMAGE:
                self._survey_damage()
        return self._counts or {}

    def messages(self, topics: Collection[str], start_ns: int = 0) -> Iterator[Message]:
        numbers = [int(number) for number, topic in self._topics.items() if topic in topics]
        if not self.damaged:
            query = f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({', '.join(map(str, numbers))})"
            try:
                for number, time_ns, data in self._database.execute(
                    f"{query} AND timestamp >= ? ORDER BY timestamp", (start_ns,)
                ):
                    if isinstance(time_ns, int) and isinstance(data, bytes):
                        start_ns, topic = time_ns + 1, self._topics[number]
                        yield Message(topic, self.types[topic], time_ns, data)
                return
            except _DAMAGE:
                self._survey_damage()
        # A crash can spoil the index of times. The table's own order is that of arrival, which is close enough.
        for row, number, time_ns in self._readable_rows():
            if number in numbers and time_ns >= start_ns and (data := self._data(row)) is not None:
                yield Message(self._topics[number], self.types[self._topics[number]], time_ns, data)

    def close(self) -> None:
        self._database.close()

    def _survey_damage(self) -> None:
        self.damaged, self.start_ns, self.end_ns = True, 0, 0
        counts: Counter[int] = Counter()
        last = 0
        for last, number, time_ns in self._readable_rows():  # noqa: B007
            self.start_ns, self.end_ns = min(self.start_ns or time_ns, time_ns), max(self.end_ns, time_ns)
            counts[number] += 1
        self._counts, self.rows, self._missing = self._by_name(counts), counts.total(), last - counts.total()
        self._warn_of_loss()

    def _readable_rows(self) -> Iterator[tuple[int, int, int]]:
        """Id, topic and time. An error ends a query, so another begins at a later id."""
        query, first, failures = "SELECT id, topic_id, timestamp FROM messages WHERE id >= ? ORDER BY id", 0, 0
        while failures < _MOST_TRIES:
            try:
                for row, number, time_ns in self._database.execute(query, (first,)):
                    if row >= first and isinstance(time_ns, int):
                        first, failures = row + 1, 0
                        yield row, number, time_ns
                return
            except _DAMAGE:
                failures += 1
                first += max(1, failures - _SINGLE_STEPS)

    def _data(self, row: int) -> bytes | None:
        try:
            (data,) = self._database.execute("SELECT data FROM messages WHERE id = ?", (row,)).fetchone()
        except _DAMAGE:
            data = None
        if isinstance(data, bytes):
            return data
        self._unreadable.add(row)
        self._warn_of_loss()
        return None

    def _warn_of_loss(self) -> None:
        lost = max(self._missing, 0) + len(self._unreadable)
        loss = f"At least {lost:,} of its messages {'are' if lost > 1 else 'is'} left out."
        subject = f"{self._name} is cut short or damaged, as after a crash. "
        self.warn(loss if lost else "It is read as far as it goes.", subject)

    def _by_name(self, counts: dict[int, int]) -> dict[str, int]:
        named: Counter[str] = Counter()
        for number, topic in self._topics.items():
            named[topic] += counts.get(number, 0)
        return dict(named)


class _WholePagesFile(apsw.VFSFile):
    def xFileSize(self) -> int:
        size, page_size = super().xFileSize(), _page_layout(self.xRead(32, 0))[0]
        return size - size % page_size


class _WholePages(apsw.VFS):
    """Hides a last page that is only partly there. SQLite would fill it with zeros, and so alter messages."""

    name = "livissfm-whole-pages"

    def xOpen(self, name: Any, flags: list[int]) -> Any:
        return (_WholePagesFile if flags[0] & apsw.SQLITE_OPEN_MAIN_DB else apsw.VFSFile)("", name, flags)


@cache
def _whole_pages() -> _WholePages:
    return _WholePages(_WholePages.name, "")


def _connect(address: str, short: bool) -> Any:
    flags = apsw.SQLITE_OPEN_READONLY | apsw.SQLITE_OPEN_URI
    return apsw.Connection(address, flags, _whole_pages().name if short else None)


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


def _has_log(path: Path) -> bool:
    log = Path(f"{path.resolve()}-wal")
    return log.is_file() and log.stat().st_size > 0


def _is_short(path: Path) -> bool:
    with path.open("rb") as stream:
        page_size, pages = _page_layout(stream.read(32))
    size = path.stat().st_size
    return not _has_log(path) and (size < pages * page_size or size % page_size > 0)


def _page_layout(header: bytes) -> tuple[int, int]:
    """The size and number of pages. A size of 1 stands for 65536."""
    page_size, pages = struct.unpack(">16xH10xI", header.ljust(32, b"\0"))
    return page_size if page_size > 1 else 65536, pages
