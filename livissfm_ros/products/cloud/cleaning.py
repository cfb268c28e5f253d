"""Every scan of a piece in turn, placed, with a verdict on each point."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.kernels import in_parallel
from livissfm_ros.lidar.range_image import choose_grid
from livissfm_ros.products.cloud.carrier import find_carrier, on_carrier
from livissfm_ros.products.cloud.mirrors import Mirror, find_mirrors
from livissfm_ros.products.cloud.moving import MovingPoints
from livissfm_ros.products.cloud.scales import Scales
from livissfm_ros.products.cloud.specks import suspicions
from livissfm_ros.products.cloud.sweeps import Sweep, Sweeps
from livissfm_ros.settings.cloud import CloudSettings

VERDICTS = ("static", "moving", "carrier", "too_far", "reflection", "mixed", "dust")
# A scan only suspects the last two, and leaves the word to `specks`.
STATIC, MOVING, CARRIER, TOO_FAR, REFLECTION, MIXED, DUST = range(len(VERDICTS))

_Value = TypeVar("_Value")
_BATCH = 32


def judge_sweeps(
    sweeps: Sweeps, scales: Scales, min_range_m: float, settings: CloudSettings, use: Callable[[Sweep, Array], _Value]
) -> Iterator[_Value]:
    """What `use` makes of each sweep and its points' verdicts. It is called on several threads."""
    mirrors = find_mirrors(sweeps, scales.noise_m, min_range_m) if settings.without_phantoms else []
    judges = [_Judge(own, scales, min_range_m, settings, mirrors) for own in sweeps.by_lidar()]

    def judge(index: int) -> _Value:
        sweep = sweeps[index]
        verdicts = np.empty(len(sweep.placed), np.uint8)
        for lidar, each in enumerate(judges):
            verdicts[sweep.scan.rows_of(lidar)] = each.verdicts(index, sweep.seen_by(lidar))
        return use(sweep, verdicts)

    for first in range(0, len(sweeps), _BATCH):
        batch = range(first, min(first + _BATCH, len(sweeps)))
        for each in judges:
            if each.moving:
                each.moving.prepare(batch)
        yield from in_parallel(judge, batch)


class _Judge:
    """Of one LiDAR's points: each has its own pattern, and its own place from which it sees through things."""

    def __init__(
        self, sweeps: Sweeps, scales: Scales, min_range_m: float, settings: CloudSettings, mirrors: list[Mirror]
    ) -> None:
        self._grid = choose_grid([sweeps.scan(index).points for index in sweeps.spread(3)])
        carrier = find_carrier(sweeps, self._grid, min_range_m)
        self._carrier, self._reach_m = carrier if carrier.any() else None, scales.reach_m
        self._noise_m, self._phantoms, self._mirrors = scales.noise_m, settings.without_phantoms, mirrors
        self.moving = MovingPoints(sweeps, self._grid, scales.noise_m) if settings.remove_moving else None

    def verdicts(self, index: int, sweep: Sweep) -> Array:
        points, image = sweep.scan.points, sweep.image(self._grid)
        verdicts = np.full(len(points), STATIC, np.uint8)
        if self._phantoms:
            verdicts = np.array([STATIC, MIXED, DUST], np.uint8)[suspicions(image, self._grid, self._noise_m)]
        if self.moving:
            verdicts[self.moving.find(index, sweep, image)] = MOVING
        for mirror in self._mirrors:
            verdicts[mirror.reflections(sweep.origins()[0], sweep.placed)] = REFLECTION
        if self._carrier is not None:
            verdicts[on_carrier(self._carrier, points)] = CARRIER
        verdicts[np.einsum("ij,ij->i", points, points) > self._reach_m**2] = TOO_FAR
        return verdicts
