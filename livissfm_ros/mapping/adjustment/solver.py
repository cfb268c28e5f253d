"""One Gauss-Newton step, at a cost that is linear in the number of residuals.

Scans that share a plane are coupled, which would fill the matrix, so conjugate gradients apply it without forming it.
The preconditioner has two levels: the banded Hessian with planes and landmarks held, for detail, and the exact Schur
complement for slow bends of the trajectory, which carries drift from end to end in one iteration.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, lapack

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import skew
from livissfm_ros.mapping.adjustment import schur
from livissfm_ros.mapping.adjustment.factors import BAND, Factors, Links

_COARSE_NODES, _STRIDES = 300, (6, 14)  # knots per node in a window, and at least in a whole recording
_ITERATIONS, _TOLERANCE = 60, 1e-3


def solve_banded(factors: Sequence[Factors], blocks: int) -> Array:
    """The step of each block, for factors without elements."""
    solve, gradient = _banded_system(factors, blocks)
    return solve(-gradient)


def solve_joint(
    factors: Sequence[Factors], positions: Array, extra_blocks: int = 0, rigid: bool = False
) -> tuple[Array, list[Array]]:
    """The step of each block, and of each family's elements. Overwrites the elements.

    `positions` are the knots'. Where all are held, the trajectory is `rigid`, and has no slow bends to solve for.
    """
    blocks = len(positions) + extra_blocks
    solve_fine, gradient = _banded_system(factors, blocks)
    for family in factors:
        if elements := family.elements:
            schur.whiten(elements.hessians, elements.gradients, elements.starts, elements.couplings)
            pull = schur.respond(*elements[2:], np.zeros_like(family.gradients), elements.gradients.copy())
            family.links.gather(-pull.sum(0), gradient)
    solve_coarse = _coarse_system(factors, _coarse_links(positions, extra_blocks, 1 if rigid else _COARSE_NODES))
    steps = _conjugate_gradients(lambda x: _apply(factors, x), lambda r: solve_fine(r) + solve_coarse(r), -gradient)
    return steps, [_element_steps(family, steps) for family in factors]


def _banded_system(factors: Sequence[Factors], blocks: int) -> tuple[Callable[[Array], Array], Array]:
    band, gradient = np.zeros((BAND, 6 * blocks)), np.zeros((blocks, 6))
    for family in factors:
        family.add_to(band, gradient)
    band[0] += 1e-12 * band[0] + 1e-6
    root, failed = lapack.dpbtrf(band, lower=1)
    if failed:
        return lambda values: np.zeros_like(values), gradient
    return lambda values: lapack.dpbtrs(root, values.ravel(), lower=1)[0].reshape(-1, 6), gradient


def _apply(factors: Sequence[Factors], steps: Array) -> Array:
    totals = np.zeros_like(steps)
    for family in factors:
        moves = family.links.spread(steps)
        values = (family.hessians @ moves[:, :, None])[:, :, 0]
        if len(family.pairs):
            first, second = family.pairs.T
            np.add.at(values, first, np.einsum("nab,nb->na", family.pair_hessians, moves[second]))
            np.add.at(values, second, np.einsum("nab,na->nb", family.pair_hessians, moves[first]))
        if elements := family.elements:
            values -= schur.respond(*elements[2:], moves, np.zeros_like(elements.gradients)).sum(0)
        family.links.gather(values, totals)
    return totals


def _coarse_links(positions: Array, extra_blocks: int, most_nodes: int) -> Links:
    """Each knot follows the rigid motions of the two coarse nodes around it; each extra block is its own node."""
    knots = np.arange(len(positions))
    stride = max(int(np.clip(len(knots) // 30, *_STRIDES)), -(-len(knots) // most_nodes))
    nodes = np.c_[knots // stride, knots // stride + 1]
    jacobians = np.tile(np.eye(6), (len(knots), 2, 1, 1))
    jacobians[:, :, 3:, :3] = -skew(positions[:, None] - positions[np.minimum(nodes * stride, knots[-1])])
    share = knots % stride / stride
    jacobians *= np.c_[1 - share, share][:, :, None, None]
    extra = nodes[-1, 1] + 1 + np.arange(extra_blocks)
    halves = np.tile(np.eye(6) / 2, (extra_blocks, 2, 1, 1))
    return Links(np.r_[nodes, np.c_[extra, extra]], np.r_[jacobians, halves])


def _coarse_system(factors: Sequence[Factors], coarse: Links) -> Callable[[Array], Array]:
    size = 6 * (int(coarse.blocks.max()) + 3)
    matrix = np.zeros((size, size))
    composed = [schur.compose(*family.links, *coarse) for family in factors]
    for family, (firsts, links) in zip(factors, composed, strict=True):
        schur.add_blocks(matrix, firsts, firsts, links.transpose(0, 2, 1) @ family.hessians @ links)
        if len(family.pairs):
            first, second = family.pairs.T
            blocks = links[first].transpose(0, 2, 1) @ family.pair_hessians @ links[second]
            schur.add_blocks(matrix, firsts[first], firsts[second], blocks)
            schur.add_blocks(matrix, firsts[second], firsts[first], blocks.transpose(0, 2, 1).copy())
    diagonal = matrix.diagonal().copy()
    for family, (firsts, links) in zip(factors, composed, strict=True):
        if elements := family.elements:
            matrix -= schur.sum_elements(size, firsts, links, *elements[2:]).sum(0)
    # Couplings are single precision, so the complement can narrowly miss being positive.
    for margin in (1e-9, 1e-7, 1e-5, 1.0):
        with suppress(LinAlgError):
            root = cho_factor(matrix + np.diag(margin * diagonal + 1e-3), lower=True, check_finite=False)
            break

    def solve(values: Array) -> Array:
        totals = np.zeros((size // 6, 6))
        coarse.gather(values, totals)
        return coarse.spread(cho_solve(root, totals.ravel(), check_finite=False).reshape(-1, 6))

    return solve


def _conjugate_gradients(
    apply: Callable[[Array], Array], precondition: Callable[[Array], Array], target: Array
) -> Array:
    steps, residual = np.zeros_like(target), target
    direction = precondition(residual)
    energy = initial = np.vdot(residual, direction)
    for _ in range(_ITERATIONS):
        response = apply(direction)
        curvature = np.vdot(direction, response)
        if not curvature > 0:
            break
        steps, residual = steps + energy / curvature * direction, residual - energy / curvature * response
        preconditioned = precondition(residual)
        previous, energy = energy, np.vdot(residual, preconditioned)
        if energy < _TOLERANCE * initial:
            break
        direction = preconditioned + energy / previous * direction
    return steps


def _element_steps(family: Factors, steps: Array) -> Array:
    if not (elements := family.elements):
        return np.zeros((0, 3))
    x, y, z = (responses := elements.gradients).T
    schur.respond(*elements[2:], family.links.spread(steps), responses)
    lower = elements.hessians
    z = z / lower[:, 2, 2]
    y = (y - lower[:, 2, 1] * z) / lower[:, 1, 1]
    return -np.c_[(x - lower[:, 1, 0] * y - lower[:, 2, 0] * z) / lower[:, 0, 0], y, z]
