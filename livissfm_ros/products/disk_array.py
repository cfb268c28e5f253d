"""Arrays that may be larger than memory."""

import mmap
from pathlib import Path
from typing import Any

import numpy as np

from livissfm_ros.geometry.arrays import Array


class DiskArray:
    """Rows are appended to a file, which is then mapped for reading and writing."""

    def __init__(self, path: Path, dtype: Any, shape: tuple[int, ...] = ()) -> None:
        self._path, self._dtype, self._shape = path, dtype, shape
        self._map: mmap.mmap | None = None
        self.count = 0
        self.rows: Array = np.zeros((0, *shape), dtype)
        path.touch()

    def __getstate__(self) -> tuple[Any, ...]:
        """A task gets the file, which may be on another machine by then."""
        if self._map is not None:
            self._map.flush()
        return self._path, self._dtype, self._shape, self.count

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._path, self._dtype, self._shape, self.count = state
        self._map, self.rows = None, np.zeros((0, *self._shape), self._dtype)
        self.open(mmap.ACCESS_COPY)

    def append(self, rows: Array) -> None:
        with self._path.open("ab") as stream:
            stream.write(np.ascontiguousarray(rows, self._dtype).tobytes())
        self.count += len(rows)

    def append_zeros(self, count: int) -> None:
        # Written out, not left as a hole: on a full disk, filling a hole through the mapping would kill the process.
        for first in range(0, count, 1 << 18):
            self.append(np.zeros((min(1 << 18, count - first), *self._shape), self._dtype))

    def open(self, access: int = mmap.ACCESS_WRITE) -> None:
        """End the appending, and make `rows` hold all of them."""
        if self.count:
            with self._path.open("r+b") as stream:
                self._map = mmap.mmap(stream.fileno(), 0, access=access)
            self.rows = np.frombuffer(self._map, self._dtype).reshape(-1, *self._shape)

    def release(self) -> None:
        """Hand the pages read so far back to the system. Their content stays."""
        if self._map is not None and hasattr(mmap, "MADV_DONTNEED"):
            self._map.madvise(mmap.MADV_DONTNEED)
