"""Every scan of a piece in turn, placed, with a verdict on each point."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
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
from livissfm_ros.tasks import Workers

VERDICTS = ("static", "moving", "carrier", "too_far", "reflection", "mixed", "dust")
# A scan only suspects mixed returns and dust, and leaves the word to `specks`, unless it is sure.
STATIC, MOVING, CARRIER, TOO_FAR, REFLECTION, MIXED, DUST, SURE_DUST = range(len(VERDICTS) + 1)

_Value = TypeVar("_Value")
_BATCH = 32
_RUN_SCANS = 300  # a run looks at some seconds before and after it too


@dataclass(frozen=True)
class Run:
    """Consecutive scans of one visit, with all that it takes to judge them."""

    sweeps: Sweeps
    indices: range
    judges: list[_Judge]

    def judged(self, use: Callable[[Sweep, Array], _Value]) -> Iterator[_Value]:
        """What `use` makes of each sweep and its points' verdicts. It is called on several threads."""

        def judge(index: int) -> _Value:
            sweep = self.sweeps[index]
            verdicts = np.empty(len(sweep.placed), np.uint8)
            for lidar, each in enumerate(self.judges):
                verdicts[sweep.scan.rows_of(lidar)] = each.verdicts(index, sweep.seen_by(lidar))
            return use(sweep, verdicts)

        for first in range(0, len(self.indices), _BATCH):
            batch = self.indices[first : first + _BATCH]
            for each in self.judges:
                for moving in each.moving:
                    moving.prepare(batch)
            yield from in_parallel(judge, batch)


def plan_runs(
    sweeps: Sweeps, scales: Scales, result: MapResult, settings: CloudSettings, workers: Workers
) -> Iterator[Run]:
    """Verdicts do not depend on where the runs are cut."""
    visits = sweeps.by_visit()
    starts_ns = result.recorded_ns(np.array([visit.stamps_ns[0] for visit in visits]))
    by_age = np.argsort(starts_ns, kind="stable").tolist()
    for number, visit in enumerate(visits):
        mirrors = find_mirrors(visit, scales.noise_m, result.min_range_m, workers) if settings.without_phantoms else []
        newer = [visits[other].by_lidar()[0] for other in by_age[by_age.index(number) + 1 :]]
        judges = [_Judge(own, scales, result.min_range_m, settings, newer) for own in visit.by_lidar()]
        count = workers.count * -(-len(visit) // (workers.count * _RUN_SCANS)) if workers.apart else 1
        length = max(-(-len(visit) // count), _BATCH)
        for first in range(0, len(visit), length):
            near = [mirror for mirror in mirrors if mirror.is_near(visit.positions[first : first + length])]
            yield Run(visit, range(len(visit))[first : first + length], [each.seeing(near) for each in judges])


class _Judge:
    """Of one LiDAR's points: each has its own pattern, and its own place from which it sees through things."""

    def __init__(
        self,
        sweeps: Sweeps,
        scales: Scales,
        min_range_m: float,
        settings: CloudSettings,
        newer: list[Sweeps],
    ) -> None:
        self._grid = choose_grid([sweeps.scan(index).points for index in sweeps.spread(3)])
        carrier = find_carrier(sweeps, self._grid, min_range_m)
        self._carrier, self._reach_m = carrier if carrier.any() else None, scales.reach_m
        self._noise_m, self._phantoms = scales.noise_m, settings.without_phantoms
        self._mirrors: list[Mirror] = []
        self.moving = [MovingPoints(sweeps, self._grid, scales.noise_m)] if settings.remove_moving else []
        if newer and self.moving:
            self.moving.append(OutdatedPoints(sweeps, self._grid, scales.noise_m, newer))

    def seeing(self, mirrors: list[Mirror]) -> _Judge:
        judge = copy(self)
        judge._mirrors = mirrors
        return judge

    def verdicts(self, index: int, sweep: Sweep) -> Array:
        points, image = sweep.scan.points, sweep.image(self._grid)
        verdicts = np.full(len(points), STATIC, np.uint8)
        if self._phantoms:
            verdicts = np.array([STATIC, MIXED, DUST], np.uint8)[suspicions(image, self._grid, self._noise_m)]
            verdicts[airborne(image)] = SURE_DUST
        for moving in self.moving:
            verdicts[moving.find(index, sweep, image)] = MOVING
        for mirror in self._mirrors:
            verdicts[mirror.reflections(sweep.origins()[0], sweep.placed)] = REFLECTION
        if self._carrier is not None:
            verdicts[on_carrier(self._carrier, points)] = CARRIER
        verdicts[np.einsum("ij,ij->i", points, points) > self._reach_m**2] = TOO_FAR
        return verdicts
