"""Normal equations in the form that the solver takes. It knows no sensor.

The unknowns are blocks of six: the trajectory's knots, then calibration. Residuals act on *samples*, such as the pose
at one moment, each a linear function of up to four neighbouring blocks. They may also act on *elements* of three
unknowns, planes or landmarks, which the solver eliminates.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.trajectory import STENCIL
from livissfm_ros.kernels import kernel

BAND = 6 * STENCIL


class Links(NamedTuple):
    blocks: Array  # (S, 4), within three of each other
    jacobians: Array  # (S, 4, 6, 6): a sample's step by each block's

    def spread(self, steps: Array) -> Array:
        """The samples' steps for these steps of the blocks."""
        return _spread(self.blocks, self.jacobians, steps)

    def gather(self, values: Array, totals: Array) -> None:
        """Add the transpose of `spread` to `totals`."""
        _gather(self.blocks, self.jacobians, values, totals)


class Elements(NamedTuple):
    hessians: Array  # (E, 3, 3)
    gradients: Array  # (E, 3)
    starts: Array  # (E + 1,): each element's rows in the next two
    samples: Array
    couplings: Array  # (M, 6, 3)

    @staticmethod
    def zeros(starts: Array) -> "Elements":
        count, rows = len(starts) - 1, starts[-1]
        couplings = np.zeros((rows, 6, 3), np.float32)
        return Elements(np.zeros((count, 3, 3)), np.zeros((count, 3)), starts, np.zeros(rows, np.int32), couplings)


@dataclass
class Factors:
    links: Links
    hessians: Array  # (S, 6, 6)
    gradients: Array  # (S, 6)
    error: float = 0.0  # half the weighted sum of squares
    elements: Elements | None = None
    pairs: Array = field(default_factory=lambda: np.zeros((0, 2), np.int64))  # samples that share residuals
    pair_hessians: Array = field(default_factory=lambda: np.zeros((0, 6, 6)))

    def add_to(self, band: Array, gradient: Array) -> None:
        """Add the samples' own terms to a Hessian in LAPACK's lower band form, and to its gradient."""
        _add_band(self.links.blocks, self.links.jacobians, np.ascontiguousarray(self.hessians), band)
        self.links.gather(np.ascontiguousarray(self.gradients), gradient)


def direct_links(blocks: Array) -> Links:
    """Samples that are blocks themselves."""
    jacobians = np.zeros((len(blocks), STENCIL, 6, 6))
    jacobians[:, 0] = np.eye(6)
    return Links(np.repeat(np.asarray(blocks, np.int64)[:, None], STENCIL, axis=1), jacobians)


def join_links(*parts: Links) -> Links:
    return Links(np.concatenate([part.blocks for part in parts]), np.concatenate([part.jacobians for part in parts]))


@kernel
def _spread(blocks: Array, jacobians: Array, steps: Array) -> Array:
    values = np.zeros((len(blocks), 6))
    for s in range(len(blocks)):
        for k in range(blocks.shape[1]):
            for a in range(6):
                for b in range(6):
                    values[s, a] += jacobians[s, k, a, b] * steps[blocks[s, k], b]
    return values


@kernel
def _gather(blocks: Array, jacobians: Array, values: Array, totals: Array) -> None:
    for s in range(len(blocks)):
        for k in range(blocks.shape[1]):
            for a in range(6):
                for b in range(6):
                    totals[blocks[s, k], b] += jacobians[s, k, a, b] * values[s, a]


@kernel
def _add_band(blocks: Array, jacobians: Array, hessians: Array, band: Array) -> None:
    product = np.zeros(6)
    for s in range(len(blocks)):
        for right in range(STENCIL):
            for b in range(6):
                column = 6 * blocks[s, right] + b
                for a in range(6):
                    product[a] = 0.0
                    for c in range(6):
                        product[a] += hessians[s, a, c] * jacobians[s, right, c, b]
                for left in range(STENCIL):
                    for a in range(max(0, column - 6 * blocks[s, left]), 6):
                        total = 0.0
                        for c in range(6):
                            total += jacobians[s, left, c, a] * product[c]
                        band[6 * blocks[s, left] + a - column, column] += total
