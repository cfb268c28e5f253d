"""An array that grows."""

import numpy as np

from livissfm_ros.geometry.arrays import Array


class Table:
    """Rows of one structured type, appended in constant time."""

    def __init__(self, dtype: np.dtype) -> None:
        self._storage, self._length = np.zeros(16, dtype), 0

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, column: str) -> Array:
        return self.rows[column]

    @property
    def rows(self) -> Array:
        return self._storage[: self._length]

    def append(self, count: int = 1, /, **columns: object) -> Array:
        """Returns the numbers of the new rows."""
        start, self._length = self._length, self._length + count
        if self._length > len(self._storage):
            self._storage = np.concatenate([self._storage[:start], np.zeros(start // 2 + count, self._storage.dtype)])
        for name, values in columns.items():
            self._storage[name][start : self._length] = values
        return np.arange(start, self._length)

    def extend(self, rows: Array) -> Array:
        numbers = self.append(len(rows))
        self._storage[numbers] = rows
        return numbers
