"""Points sorted into cubic tiles on disk, so that the cloud can be larger than memory."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.products.cloud.cells import label_cells, order_by_label, sum_by_label

Key = tuple[int, int, int]

_BUFFER_BYTES = 48 << 20
_ROWS_AT_ONCE = 1 << 20


class Tiles:
    """Rows of float32: x y z from the tile's corner, which keeps them exact far from the origin, then any values."""

    def __init__(self, folder: Path, size_m: float, values: int) -> None:
        self._folder, self._size_m, self._columns = folder, size_m, 3 + values
        folder.mkdir(exist_ok=True)
        self._waiting: dict[Key, list[Array]] = defaultdict(list)
        self._waiting_bytes = 0
        self._on_disk: dict[Key, int] = defaultdict(int)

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
            for key, waiting in self._waiting.items():
                rows = np.concatenate(waiting)
                with self._path(key).open("ab") as stream:
                    stream.write(rows.data)
                self._on_disk[key] += len(rows)
            self._waiting.clear()
            self._waiting_bytes = 0

    def parts(self, resolution_m: float) -> list[tuple[Key, range]]:
        """The jobs for `read`: whole tiles, or runs of bounded length where merging will not bound them."""
        parts = []
        for key in sorted({*self._on_disk, *self._waiting}):
            count = self._on_disk.get(key, 0) + sum(map(len, self._waiting.get(key, [])))
            length = count if resolution_m else _ROWS_AT_ONCE
            parts += [(key, range(first, min(first + length, count))) for first in range(0, count, length)]
        return parts

    def corner(self, key: Key) -> Array:
        return np.array(key) * self._size_m

    def read(
        self, key: Key, span: range, resolution_m: float, refine: Callable[[Array], Array] = np.asarray
    ) -> tuple[Array, Array]:
        """The mean row of each voxel and how many rows made it; with a resolution of 0, the rows themselves.

        `refine` first gets the rows, in long runs.
        """
        merged, counts = np.zeros((0, self._columns), np.float32), np.zeros(0)
        for rows in map(refine, self._runs(key, span)):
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

    def _runs(self, key: Key, span: range) -> Iterator[Array]:
        on_disk = self._on_disk.get(key, 0)
        length = -(-len(span) // -(-len(span) // _ROWS_AT_ONCE))  # equal, as a short last run would show no surface
        for first in span[::length]:
            end, rows = min(first + length, span.stop), []
            if first < on_disk:
                numbers = np.fromfile(
                    self._path(key), "f4", (end - first) * self._columns, offset=first * self._columns * 4
                )
                rows.append(numbers.reshape(-1, self._columns))
            if end > on_disk:
                rows.append(np.concatenate(self._waiting[key])[max(first - on_disk, 0) : end - on_disk])
            yield np.concatenate(rows)

    def _path(self, key: Key) -> Path:
        return self._folder / "tile_{}_{}_{}".format(*key)
