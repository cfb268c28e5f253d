"""The scans' points gathered in tiles, and read back as one point per voxel."""

from pathlib import Path

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.products.cloud.cells import label_cells
from livissfm_ros.products.cloud.facets import VIEW_CODES
from livissfm_ros.products.cloud.scales import Scales
from livissfm_ros.products.cloud.specks import AIRBORNE, SOLID, specks
from livissfm_ros.products.cloud.thinning import thin
from livissfm_ros.products.cloud.tiles import Key, Tiles

Part = tuple[Key, range]
Split = tuple[list[tuple[Key, Array]], list[tuple[Key, Array]]]

_TRAIL_CELL_M = 0.3
# Where moving points outnumber the others by this much, the others are those that slipped through.
_TRAIL_RATIO = 2
# So are a few points on their own beside a dense trail.
_STRAY_POINTS, _STRAY_RATIO = 5, 12


class Merger:
    def __init__(self, folder: Path, scales: Scales, values: int, thin_surfaces: bool) -> None:
        self.specks: list[Array] = []  # counts of the returns by their kind, as merging finds them
        self._scales, self._thin_surfaces = scales, thin_surfaces
        self._static = Tiles(folder / "static", scales.tile_m, values + 1)
        self._trails = Tiles(folder / "trails", scales.tile_m, 0)
        self._trail_spans: dict[Key, range] = {}

    def split(self, static: Array, values: Array, views: Array, suspicions: Array, moving: Array) -> Split:
        """One scan's points as `add` takes them. Safe on any thread."""
        codes = views + np.float32(VIEW_CODES) * suspicions
        return self._static.split(static, np.column_stack([values, codes])), self._trails.split(moving, moving[:, :0])

    def add(self, split: Split) -> None:
        self._static.add(split[0])
        self._trails.add(split[1])

    def parts(self) -> list[Part]:
        """Call once everything is added."""
        self._trail_spans = dict(self._trails.parts(_TRAIL_CELL_M))
        return self._static.parts(self._scales.resolution_m)

    def merge(self, part: Part) -> tuple[Array, Array, Array]:
        """A tile's corner, its rows from that corner, and how many returns made each."""
        key = part[0]
        rows, counts = self._static.read(*part, self._scales.resolution_m, self._refined)
        if key in self._trail_spans:
            trails, moving = self._trails.read(key, self._trail_spans[key], _TRAIL_CELL_M)
            passed, stayed = _tally(trails, moving, rows, counts, _TRAIL_CELL_M)
            passed_near, _ = _tally(trails, moving, rows, counts, 3 * _TRAIL_CELL_M)
            stray = (stayed <= _STRAY_POINTS) & (passed_near > _STRAY_RATIO * stayed)
            kept = np.flatnonzero((passed <= _TRAIL_RATIO * stayed) & ~stray)
            rows, counts = rows.take(kept, axis=0), counts[kept]
        return self._static.corner(key), rows, counts

    def _refined(self, rows: Array) -> Array:
        if not self._thin_surfaces and rows[:, -1].max() < VIEW_CODES:
            return rows[:, :-1]
        points, placed = thin(rows, self._scales)
        suspicions = (rows[:, -1] * (1 / VIEW_CODES)).astype(np.uint8)
        loose = np.flatnonzero(~placed | (suspicions == AIRBORNE))
        kinds = specks(points[loose], suspicions[loose], self._scales.noise_m)
        self.specks.append(np.bincount(kinds, minlength=3))
        placed[loose] = kinds == SOLID
        rows[:, :3] = points if self._thin_surfaces else rows[:, :3]
        return rows[:, :-1].compress(placed, axis=0)


def _tally(trails: Array, moving: Array, rows: Array, counts: Array, cell_m: float) -> tuple[Array, Array]:
    """For each row, the moving and the static returns in its cell."""
    labels, count = label_cells(np.concatenate([trails, rows[:, :3]]), cell_m)
    trail_labels, labels = labels[: len(trails)], labels[len(trails) :]
    return np.bincount(trail_labels, moving, count)[labels], np.bincount(labels, counts, count)[labels]
