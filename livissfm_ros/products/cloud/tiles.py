"""Points sorted into cubic tiles on disk, so that the cloud can be larger than memory."""

import itertools
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.products.cloud.cells import label_cells, order_by_label, sum_by_label

Key = tuple[int, int, int]

_BUFFER_BYTES = 48 << 20
_ROWS_AT_ONCE = 1 << 20


class Span(NamedTuple):
    """Rows of one tile in a file."""

    path: str
    first: int
    rows: int


Index = dict[Key, list[Span]]


class Tiles:
    """Rows of float32: x y z from the tile's corner, which keeps them exact far from the origin, then any values."""

    def __init__(self, path: Path, size_m: float, values: int) -> None:
        self._path, self._size_m, self._columns = path, size_m, 3 + values
        self._waiting: dict[Key, list[Array]] = defaultdict(list)
        self._waiting_bytes = self._written = 0
        self._spans: dict[Key, list[Span]] = defaultdict(list)

    def split(self, points: Array, values: Array) -> list[tuple[Key, Array]]:
        """Points in the map and their values, as `add` takes them. Safe on any thread."""
        return self._split(points, values, np.floor(points / self._size_m))

    def split_with_margin(self, points: Array, values: Array, margin_m: float) -> list[tuple[Key, Array]]:
        """As `split`, but a point also goes to the other tiles within `margin_m` of it."""
        low, high = (np.floor((points + shift) / self._size_m) for shift in (-margin_m, margin_m))
        parts = []
        for upper in np.array(list(itertools.product((False, True), repeat=3))):
            rows = np.flatnonzero((low != high)[:, upper].all(1))
            parts += self._split(points[rows], values[rows], np.where(upper, high[rows], low[rows]))
        return parts

    def add(self, parts: list[tuple[Key, Array]]) -> None:
        for key, rows in parts:
            self._waiting[key].append(rows)
            self._waiting_bytes += rows.nbytes
        if self._waiting_bytes > _BUFFER_BYTES:
            self._write()

    def seal(self) -> Index:
        """Call once everything is added. Any `Tiles` of this size can `read` the spans."""
        self._write()
        return self._spans

    def corner(self, key: Key) -> Array:
        return np.array(key) * self._size_m

    def read(
        self, spans: list[Span], resolution_m: float, refine: Callable[[Array], Array] = np.asarray
    ) -> tuple[Array, Array]:
        """The mean row of each voxel and how many rows made it; with a resolution of 0, the rows of one run themselves.

        `refine` first gets the rows, in long runs.
        """
        merged, counts = np.zeros((0, self._columns), np.float32), np.zeros(0)
        for rows in (refine(self._rows(run)) for run in runs_of(spans)):
            if not resolution_m:
                return rows, np.ones(len(rows))
            # Earlier voxels come first, so they keep their numbers, unless rounding has moved one over a border.
            labels, count = label_cells(np.concatenate([merged, rows]) if len(merged) else rows, resolution_m)
            old, new = labels[: len(merged)], labels[len(merged) :]
            sums = sum_by_label(rows, new, count)
            if len(merged):
                sums += sum_by_label(merged * counts[:, None].astype(np.float32), old, count)
            counts = np.bincount(labels, np.r_[counts, np.ones(len(new))]).astype(float)
            merged = (sums / counts[:, None]).astype(np.float32)
        return merged, counts

    def _split(self, points: Array, values: Array, indices: Array) -> list[tuple[Key, Array]]:
        rows = np.empty((len(points), self._columns), np.float32)
        rows[:, :3], rows[:, 3:] = points - indices * self._size_m, values
        order, starts = order_by_label(*label_cells(indices, 1.0))
        keys = indices[order[starts[:-1]]].astype(int).tolist()
        rows = rows.take(order, axis=0)
        return [(tuple(key), rows[start:end]) for key, start, end in zip(keys, starts, starts[1:], strict=False)]

    def _write(self) -> None:
        with self._path.open("ab") as stream:
            for key, waiting in self._waiting.items():
                stream.write((rows := np.concatenate(waiting)).data)
                self._spans[key].append(Span(str(self._path), self._written, len(rows)))
                self._written += len(rows)
        self._waiting.clear()
        self._waiting_bytes = 0

    def _rows(self, spans: list[Span]) -> Array:
        columns = self._columns
        parts = [np.fromfile(path, "f4", rows * columns, offset=first * columns * 4) for path, first, rows in spans]
        return np.concatenate(parts).reshape(-1, columns)


def runs_of(spans: list[Span]) -> list[list[Span]]:
    """Of bounded length, and equal, as a short last run would show no surface."""
    total = sum(span.rows for span in spans)
    length = -(-total // -(-total // _ROWS_AT_ONCE))
    runs: list[list[Span]] = []
    room = 0
    for path, first, rows in spans:
        while rows:
            if not room:
                runs.append([])
                room = length
            runs[-1].append(Span(path, first, taken := min(rows, room)))
            first, rows, room = first + taken, rows - taken, room - taken
    return runs
