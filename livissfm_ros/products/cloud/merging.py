"""The scans' points gathered in tiles, and read back as one point per voxel."""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.products.cloud.cells import label_cells
from livissfm_ros.products.cloud.facets import VIEW_CODES
from livissfm_ros.products.cloud.scales import Scales
from livissfm_ros.products.cloud.specks import AIRBORNE, SOLID, specks
from livissfm_ros.products.cloud.thinning import thin
from livissfm_ros.products.cloud.tiles import Index, Key, Span, Tiles, runs_of

Part = tuple[Key, list[Span], list[Span]]  # a tile, its static returns and its moving ones
Split = tuple[list[tuple[Key, Array]], list[tuple[Key, Array]]]

_TRAIL_CELL_M = 0.3
# Where moving points outnumber the others by this much, the others are those that slipped through.
_TRAIL_RATIO = 2
# So are a few points on their own beside a dense trail.
_STRAY_POINTS, _STRAY_RATIO = 5, 12


class Merger:
    """Each run of scans is gathered by one of its own, in files that begin with `path`. Any can merge a tile."""

    def __init__(self, path: Path, scales: Scales, values: int, thin_surfaces: bool) -> None:
        self._scales, self._thin_surfaces = scales, thin_surfaces
        self._static = Tiles(path.with_suffix(".static"), scales.tile_m, values + 1)
        self._trails = Tiles(path.with_suffix(".trails"), scales.tile_m, 0)

    def split(self, static: Array, values: Array, views: Array, suspicions: Array, moving: Array) -> Split:
        """One scan's points as `add` takes them. Safe on any thread."""
        codes = views + np.float32(VIEW_CODES) * suspicions
        return self._static.split(static, np.column_stack([values, codes])), self._trails.split(moving, moving[:, :0])

    def add(self, split: Split) -> None:
        self._static.add(split[0])
        self._trails.add(split[1])

    def seal(self) -> tuple[Index, Index]:
        return self._static.seal(), self._trails.seal()

    def parts(self, sealed: Iterable[tuple[Index, Index]]) -> list[Part]:
        """Whole tiles, or runs of bounded length where merging will not bound them."""
        static: Index = defaultdict(list)
        trails: Index = defaultdict(list)
        for indices in sealed:
            for whole, index in zip((static, trails), indices, strict=True):
                for key, spans in index.items():
                    whole[key] += spans
        return [
            (key, spans, trails[key])
            for key in sorted(static)
            for spans in ([static[key]] if self._scales.resolution_m else runs_of(static[key]))
        ]

    def merge(self, part: Part) -> tuple[Array, Array, Array, Array]:
        """A tile's corner, its rows from that corner, how many returns made each, and its specks by their kind."""
        (key, spans, trail_spans), found = part, np.zeros(3, int)
        rows, counts = self._static.read(spans, self._scales.resolution_m, partial(self._refined, found))
        if trail_spans:
            trails, moving = self._trails.read(trail_spans, _TRAIL_CELL_M)
            passed, stayed = _tally(trails, moving, rows, counts, _TRAIL_CELL_M)
            passed_near, _ = _tally(trails, moving, rows, counts, 3 * _TRAIL_CELL_M)
            stray = (stayed <= _STRAY_POINTS) & (passed_near > _STRAY_RATIO * stayed)
            kept = np.flatnonzero((passed <= _TRAIL_RATIO * stayed) & ~stray)
            rows, counts = rows.take(kept, axis=0), counts[kept]
        return self._static.corner(key), rows, counts, found

    def _refined(self, found: Array, rows: Array) -> Array:
        if not self._thin_surfaces and rows[:, -1].max() < VIEW_CODES:
            return rows[:, :-1]
        points, placed = thin(rows, self._scales)
        suspicions = (rows[:, -1] * (1 / VIEW_CODES)).astype(np.uint8)
        loose = np.flatnonzero(~placed | (suspicions == AIRBORNE))
        kinds = specks(points[loose], suspicions[loose], self._scales.noise_m)
        found += np.bincount(kinds, minlength=3)
        placed[loose] = kinds == SOLID
        rows[:, :3] = points if self._thin_surfaces else rows[:, :3]
        return rows[:, :-1].compress(placed, axis=0)


def _tally(trails: Array, moving: Array, rows: Array, counts: Array, cell_m: float) -> tuple[Array, Array]:
    """For each row, the moving and the static returns in its cell."""
    labels, count = label_cells(np.concatenate([trails, rows[:, :3]]), cell_m)
    trail_labels, labels = labels[: len(trails)], labels[len(trails) :]
    return np.bincount(trail_labels, moving, count)[labels], np.bincount(labels, counts, count)[labels]
