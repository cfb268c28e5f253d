"""Every scan of a piece in turn, placed, with a verdict on each point."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.kernels import in_parallel
from livissfm_ros.lidar.range_image import choose_grid
from livissfm_ros.products.cloud.carrier import find_carrier, on_carrier
from livissfm_ros.products.cloud.moving import MovingPoints
from livissfm_ros.products.cloud.scales import Scales
from livissfm_ros.products.cloud.sweeps import Sweep, Sweeps

VERDICTS = ("static", "moving", "carrier", "too_far")
STATIC, MOVING, CARRIER, TOO_FAR = range(len(VERDICTS))

_Value = TypeVar("_Value")
_BATCH = 32


def judge_sweeps(
    sweeps: Sweeps, scales: Scales, min_range_m: float, remove_moving: bool, use: Callable[[Sweep, Array], _Value]
) -> Iterator[_Value]:
    """What `use` makes of each sweep and its points' verdicts. It is called on several threads."""
    grid = choose_grid([sweeps.scan(index).points for index in sweeps.spread(3)])
    carrier = find_carrier(sweeps, grid, min_range_m)
    has_carrier = carrier.any()
    moving = MovingPoints(sweeps, grid, scales.noise_m)

    def judge(index: int) -> _Value:
        sweep = sweeps[index]
        points = sweep.scan.points
        verdicts = np.full(len(points), STATIC, np.uint8)
        if remove_moving:
            verdicts[moving.find(index, sweep)] = MOVING
        if has_carrier:
            verdicts[on_carrier(carrier, points)] = CARRIER
        verdicts[np.einsum("ij,ij->i", points, points) > scales.reach_m**2] = TOO_FAR
        return use(sweep, verdicts)

    for first in range(0, len(sweeps), _BATCH):
        batch = range(first, min(first + _BATCH, len(sweeps)))
        if remove_moving:
            moving.prepare(batch)
        yield from in_parallel(judge, batch)
