"""A queue of raw messages on disk, between the callbacks and the thread that decodes."""

import shutil
import threading
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from livissfm_ros.recording.sources.source import Message

# Input stops before the disk is full, so that the map can still be written.
_RESERVE_BYTES = 500 * 2**20


class Spool:
    def __init__(self, folder: Path) -> None:
        self.dropped = 0
        self.trouble = ""
        self._folder, self._written = folder, 0
        self._entries: deque[tuple[int, float, Message]] = deque()
        self._changed = threading.Condition()
        folder.mkdir(exist_ok=True)

    def __len__(self) -> int:
        return len(self._entries)

    def put(self, message: Message) -> None:
        """From one thread only."""
        try:
            if shutil.disk_usage(self._folder).free < _RESERVE_BYTES:
                raise OSError(0, "the disk is nearly full")
            self._path(self._written).write_bytes(message.data)
        except OSError as error:
            self.dropped += 1
            self.trouble = f"Input is being dropped, as {self._folder} cannot take it: {error.strerror}."
            return
        self.trouble = ""
        with self._changed:
            self._entries.append((self._written, time.monotonic(), message._replace(data=b"")))
            self._written += 1
            self._changed.notify_all()

    def peek(self, position: int, timeout_s: float) -> Message | None:
        """The message at this place in the queue, once there is one."""
        with self._changed:
            if not self._changed.wait_for(lambda: len(self._entries) > position, timeout_s):
                return None
            number, _, message = self._entries[position]
        return message._replace(data=self._path(number).read_bytes())

    def messages(self, first: int) -> Iterator[Message]:
        """Those that are in the queue now, from a place on."""
        return filter(None, (self.peek(position, 0) for position in range(first, len(self))))

    def age_s(self) -> float:
        """From the first message to the last."""
        with self._changed:
            return self._entries[-1][1] - self._entries[0][1] if self._entries else 0.0

    def remove(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def drop_first(self) -> None:
        with self._changed:
            number = self._entries.popleft()[0]
        self._path(number).unlink()

    def _path(self, number: int) -> Path:
        return self._folder / f"{number}.cdr"
