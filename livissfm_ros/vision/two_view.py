"""Geometry of two views."""

from dataclasses import dataclass

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import apply_step, make_pose, skew
from livissfm_ros.vision.five_points import poses_of_five

_LEAST_INLIERS, _LEAST_SHARE, _GATE_SIGMAS = 20, 0.3, 2.0
_TRIALS_AT_ONCE, _MOST_TRIALS, _MISS_CHANCE = 12, 200, 1e-2
_RIVALS, _STEPS = 5, 5  # with little parallax the cost has several minima, so several poses are refined
_AXES = skew(np.eye(3))


@dataclass(frozen=True)
class TwoViews:
    first_from_second: Array  # with a baseline of length 1
    inliers: Array  # rows of the matches


def relate_views(first: Array, second: Array, sigma_rad: float) -> TwoViews | None:
    """The relative pose that matched bearings agree on, by RANSAC. Bearings may point anywhere, also backwards."""
    if len(first) < _LEAST_INLIERS:
        return None
    gate_rad, random = _GATE_SIGMAS * sigma_rad, np.random.default_rng(0)
    # Identical images leave the five-point problem without isolated solutions, so not turning is the first guess.
    poses, share = make_pose(np.eye(3), np.eye(3)[2])[None], 0.0
    for trials in range(0, _MOST_TRIALS, _TRIALS_AT_ONCE):
        if (1 - share**5) ** trials < _MISS_CHANCE:
            break
        samples = random.integers(len(first), size=(_TRIALS_AT_ONCE, 5))
        poses = np.r_[poses, poses_of_five(first[samples], second[samples])]
        poses, misfits = _best_few(poses, first, second, gate_rad)
        share = float(np.mean(misfits < 1))
    for _ in range(_STEPS):
        poses = _improved(poses, first, second, sigma_rad)
    poses, misfits = _best_few(poses, first, second, gate_rad)
    inliers = np.flatnonzero(misfits < 1)
    return TwoViews(poses[0], inliers) if len(inliers) >= max(_LEAST_INLIERS, _LEAST_SHARE * len(first)) else None


def _best_few(poses: Array, first: Array, second: Array, gate_rad: float) -> tuple[Array, Array]:
    """The poses that fit best, in order and with their baselines' signs settled, and the misfits to the first.

    A misfit is a squared error in gates, at most 1. A match must lie in its epipolar plane, and its rays must not part:
    only that tells apart the two motions that a flat scene allows.
    """
    rotations, baselines = poses[:, :3, :3], poses[:, :3, 3]
    along_first, along_second = baselines @ first.T, np.einsum("ni,nij->nj", baselines, rotations) @ second.T
    volumes = (skew(baselines) @ rotations).reshape(-1, 9) @ _products(first, second)
    parallax = along_first - along_second
    squares = volumes**2 + np.minimum([parallax, -parallax], 0) ** 2
    misfits = np.minimum(squares / (gate_rad**2 * _spreads(along_first, along_second)), 1)
    costs = misfits.sum(2)
    rows = np.argsort(costs.min(0), kind="stable")[:_RIVALS]
    backwards = costs.argmin(0)[rows]
    return make_pose(rotations[rows], (1 - 2 * backwards[:, None]) * baselines[rows]), misfits[backwards[0], rows[0]]


def _improved(poses: Array, first: Array, second: Array, sigma_rad: float) -> Array:
    """A robust Gauss-Newton step. Damping holds the baseline's length, and its direction without parallax."""
    errors, jacobians = (values / sigma_rad for values in epipolar_errors(poses, first, second))
    weighted = jacobians / (1 + (errors[:, None] / _GATE_SIGMAS) ** 4) ** 2
    steps = -np.linalg.solve(weighted @ jacobians.swapaxes(1, 2) + np.eye(6), weighted @ errors[:, :, None])
    poses = apply_step(poses, steps[:, :, 0])
    poses[:, :3, 3] /= np.linalg.norm(poses[:, :3, 3], axis=1, keepdims=True)
    return poses


def epipolar_errors(poses: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """The angles by which matches miss their epipolar planes (Sampson's error on the sphere), and their Jacobians.

    Baselines have length 1. The shapes are (poses, matches) and (poses, 6, matches).
    """
    rotations, baselines = poses[:, None, :3, :3], poses[:, :3, 3]
    crosses, products = skew(baselines)[:, None], _products(first, second)
    volume_slopes = (np.concatenate([crosses @ _AXES @ rotations, _AXES @ rotations], 1)).reshape(-1, 6, 9) @ products
    turned = rotations[:, 0] @ second.T
    volumes = baselines[:, None] @ volume_slopes[:, 3:]
    along_first, along_second = (baselines @ first.T)[:, None], baselines[:, None] @ turned
    spreads = _spreads(along_first, along_second)
    by_shift = 2 * baselines[:, :, None] - along_first * first.T - along_second * turned
    half_spread_slopes = np.concatenate([along_second * (crosses[:, 0] @ turned), by_shift], 1)
    scales = 1 / np.sqrt(spreads)
    return (scales * volumes)[:, 0], scales * (volume_slopes - volumes / spreads * half_spread_slopes)


def _products(first: Array, second: Array) -> Array:
    """What the nine entries of an essential matrix are multiplied by, for each match."""
    return (first.T[:, None] * second.T).reshape(9, -1)


def _spreads(along_first: Array, along_second: Array) -> Array:
    """The variance of the volume that two rays span with the baseline, for unit noise, from their cosines to it."""
    return 2 + 1e-12 - along_first**2 - along_second**2


def triangulate(origin: Array, rays: Array, other_origin: Array, other_rays: Array) -> tuple[Array, Array]:
    """How far along each first ray it passes closest to the other, and the sine of the angle between them."""
    cosines = np.einsum("ij,ij->i", rays, other_rays)
    sines_squared = np.maximum(1 - cosines**2, 1e-12)
    along = (rays - cosines[:, None] * other_rays) @ (other_origin - origin) / sines_squared
    return along, np.sqrt(sines_squared)
