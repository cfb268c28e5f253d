"""Every scan of a piece in turn, placed, with a verdict on each point."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.kernels import in_parallel
from livissfm_ros.lidar.dust import airborne
from livissfm_ros.lidar.range_image import choose_grid
from livissfm_ros.mapping.map_result import MapResult
from livissfm_ros.products.cloud.carrier import find_carrier, on_carrier
from livissfm_ros.products.cloud.mirrors import Mirror, find_mirrors
from livissfm_ros.products.cloud.moving import MovingPoints
from livissfm_ros.products.cloud.outdated import OutdatedPoints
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
    sweeps: Sweeps, scales: Scales, result: MapResult, settings: CloudSettings, use: Callable[[Sweep, Array], _Value]
) -> Iterator[_Value]:
    """What `use` makes of each sweep and its points' verdicts. It is called on several threads."""
    visits = sweeps.by_visit()
    starts_ns = result.recorded_ns(np.array([visit.stamps_ns[0] for visit in visits]))
    by_age = np.argsort(starts_ns, kind="stable").tolist()
    for number, visit in enumerate(visits):
        mirrors = find_mirrors(visit, scales.noise_m, result.min_range_m) if settings.without_phantoms else []
        newer = [visits[other].by_lidar()[0] for other in by_age[by_age.index(number) + 1 :]]
        judges = [_Judge(own, scales, result.min_range_m, settings, mirrors, newer) for own in visit.by_lidar()]
        yield from _judge_visit(visit, judges, use)


def _judge_visit(sweeps: Sweeps, judges: list["_Judge"], use: Callable[[Sweep, Array], _Value]) -> Iterator[_Value]:
    def judge(index: int) -> _Value:
        sweep = sweeps[index]
        verdicts = np.empty(len(sweep.placed), np.uint8)
        for lidar, each in enumerate(judges):
            verdicts[sweep.scan.rows_of(lidar)] = each.verdicts(index, sweep.seen_by(lidar))
        return use(sweep, verdicts)

    for first in range(0, len(sweeps), _BATCH):
        batch = range(first, min(first + _BATCH, len(sweeps)))
        for each in judges:
            for moving in each.moving:
                moving.prepare(batch)
        yield from in_parallel(judge, batch)


class _Judge:
    """Of one LiDAR's points: each has its own pattern, and its own place from which it sees through things."""

    def __init__(
        self,
        sweeps: Sweeps,
        scales: Scales,
        min_range_m: float,
        settings: CloudSettings,
        mirrors: list[Mirror],
        newer: list[Sweeps],
    ) -> None:
        self._grid = choose_grid([sweeps.scan(index).points for index in sweeps.spread(3)])
        carrier = find_carrier(sweeps, self._grid, min_range_m)
        self._carrier, self._reach_m = carrier if carrier.any() else None, scales.reach_m
        self._noise_m, self._phantoms, self._mirrors = scales.noise_m, settings.without_phantoms, mirrors
        self.moving = [MovingPoints(sweeps, self._grid, scales.noise_m)] if settings.remove_moving else []
        if newer and self.moving:
            self.moving.append(OutdatedPoints(sweeps, self._grid, scales.noise_m, newer))

    def verdicts(self, index: int, sweep: Sweep) -> Array:
        points, image = sweep.scan.points, sweep.image(self._grid)
        verdicts = np.full(len(points), STATIC, np.uint8)
        if self._phantoms:
            verdicts = np.array([STATIC, MIXED, DUST], np.uint8)[suspicions(image, self._grid, self._noise_m)]
            verdicts[airborne(image)] = DUST + 1  # beyond suspicion: `specks.AIRBORNE`
        for moving in self.moving:
            verdicts[moving.find(index, sweep, image)] = MOVING
        for mirror in self._mirrors:
            verdicts[mirror.reflections(sweep.origins()[0], sweep.placed)] = REFLECTION
        if self._carrier is not None:
            verdicts[on_carrier(self._carrier, points)] = CARRIER
        verdicts[np.einsum("ij,ij->i", points, points) > self._reach_m**2] = TOO_FAR
        return verdicts
