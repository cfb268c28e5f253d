"""The five-point problem on bearings, solved as an eigenproblem after Stewénius, Engels and Nistér (2006)."""

from itertools import combinations_with_replacement, product

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import make_pose

# The essential matrix mixes four matrices by weights 0 to 3. A monomial lists its three weights. The ten without
# weight 3 come first: they are eliminated, and the other ten are the basis of the eigenproblem.
_MONOMIALS: list[tuple[int, ...]] = sorted(combinations_with_replacement(range(4), 3), key=lambda weights: 3 in weights)
_BASIS = _MONOMIALS[10:]
_COLLECT = np.eye(20)[[_MONOMIALS.index(tuple(sorted(term))) for term in product(range(4), repeat=3)]]
_TIMES_FIRST_WEIGHT = [_MONOMIALS.index((0, *monomial[:2])) for monomial in _BASIS]
_WEIGHTS = [_BASIS.index((weight, 3, 3)) for weight in range(4)]
_QUARTER_TURN = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1.0]])


def poses_of_five(first: Array, second: Array) -> Array:
    """Every `first_from_second` of every sample, in one stack. The arguments are (samples, 5, 3).

    Baselines have length 1 and either sign.
    """
    left, _, right = np.linalg.svd(_essential_matrices(first, second))
    right *= np.sign(np.linalg.det(left @ right))[:, None, None]
    rotations = np.array([left @ _QUARTER_TURN @ right, left @ _QUARTER_TURN.T @ right])
    # The two differ by half a turn about the baseline. The true one leaves matched rays nearer to parallel.
    agreement = np.einsum("knij,ij->kn", rotations, first.reshape(-1, 3).T @ second.reshape(-1, 3))
    return make_pose(rotations[agreement.argmax(0), np.arange(len(left))], left[:, :, 2])


def _essential_matrices(first: Array, second: Array) -> Array:
    products = np.einsum("nki,nkj->nijk", first, second).reshape(-1, 9, 5)
    spans = np.linalg.qr(products, "complete")[0][:, :, 5:].swapaxes(1, 2).reshape(-1, 4, 3, 3)
    equations = _cubic_constraints(spans)
    solvable = np.flatnonzero(np.linalg.det(equations[:, :, :10]))
    eliminated = -np.linalg.solve(equations[solvable, :, :10], equations[solvable, :, 10:])
    in_basis = np.concatenate([eliminated, np.broadcast_to(np.eye(10), eliminated.shape)], axis=1)
    values, vectors = np.linalg.eig(in_basis[:, _TIMES_FIRST_WEIGHT])
    rows, roots = np.nonzero(values.imag == 0)
    weights = vectors.real[rows, :, roots][:, _WEIGHTS]
    return np.einsum("nk,nkij->nij", weights, spans[solvable[rows]])


def _cubic_constraints(spans: Array) -> Array:
    """The monomials' coefficients in 2 E E' E - trace(E E') E = 0 and det(E) = 0: (samples, 10, 20)."""
    squares = spans[:, :, None] @ spans[:, None].swapaxes(3, 4)
    squares = 2 * squares - np.einsum("...ii", squares)[..., None, None] * np.eye(3)
    cubes = squares.reshape(-1, 1, 48, 3) @ spans
    minors = np.cross(spans[:, :, None, 0], spans[:, None, :, 1]).reshape(-1, 16, 3)
    determinants = minors @ spans[:, :, 2].swapaxes(1, 2)
    return np.concatenate([cubes.reshape(-1, 64, 9), determinants.reshape(-1, 64, 1)], axis=2).swapaxes(1, 2) @ _COLLECT
