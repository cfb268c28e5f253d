"""In a merged map the newer state wins: what a later visit sees through has gone."""

import numpy as np
from scipy.spatial import cKDTree

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.kernels import in_parallel
from livissfm_ros.lidar.range_image import choose_grid
from livissfm_ros.products.cloud.moving import MovingPoints, Testimony
from livissfm_ros.products.cloud.sweeps import Sweeps

_SPACING_M, _NEAR_M = 0.5, 12.0
_RANKS = np.array([1, 2, 4, 7, 11, 16])  # by distance: some witnesses look from farther off, behind what hides a thing


class OutdatedPoints(MovingPoints):
    def __init__(self, sweeps: Sweeps, grid: Array, noise_m: float, newer: list[Sweeps]) -> None:
        super().__init__(sweeps, grid, noise_m)
        grids = [choose_grid([visit.scan(index).points for index in visit.spread(3)]) for visit in newer]
        self._keys = [
            (visit, int(index), own)
            for visit, own in zip(newer, grids, strict=True)
            for index in np.unique(visit.travelled_m // _SPACING_M, return_index=True)[1]
        ]
        self._tree = cKDTree([visit.positions[index] for visit, index, _ in self._keys])

    def prepare(self, indices: range) -> None:
        wanted = set(np.concatenate([self._witnesses(index) for index in indices]).tolist())
        missing = sorted(wanted - self._held.keys())
        self._held = {key: held for key, held in self._held.items() if key in wanted}
        self._held.update(zip(missing, in_parallel(self._witness, missing)))

    def _testimony(self, index: int) -> list[tuple[Testimony, float]]:
        return [(self._held[witness], np.inf) for witness in self._witnesses(index)]

    def _witnesses(self, index: int) -> Array:
        distances, keys = self._tree.query(self._sweeps.positions[index], _RANKS)
        return keys[distances < _NEAR_M]

    def _witness(self, index: int) -> Testimony:
        visit, scan, grid = self._keys[index]
        sweep = visit[scan]
        return sweep.image(grid).bounds(), sweep.lidar_from_map, grid
