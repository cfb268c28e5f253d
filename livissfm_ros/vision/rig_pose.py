"""The pose of a rig of cameras from rays to known points."""

from dataclasses import dataclass

import numpy as np
import poselib
from scipy.spatial.transform import Rotation

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import apply_step, invert, make_pose, transform

LEAST_INLIERS = 15
_GATE_SIGMAS, _MOST_TRIALS, _MISS_CHANCE = 4.0, 150, 1e-3


@dataclass(frozen=True)
class RigPose:
    map_from_rig: Array
    hessian: Array
    inliers: Array  # bool


def find_rig_pose(origins: Array, rays: Array, sigmas_rad: Array, points: Array) -> RigPose | None:
    """By RANSAC on the generalised three-point solver. Rays and their origins are in the rig's frame."""
    if len(points) < LEAST_INLIERS:
        return None
    centre = points.mean(0)
    points = points - centre
    least_cosine = np.cos(_GATE_SIGMAS * sigmas_rad)

    def inliers_of(rig_from_map: Array) -> Array:
        seen = transform(rig_from_map, points) - origins
        return np.einsum("ij,ij->i", seen, rays) > least_cosine * np.sqrt(np.einsum("ij,ij->i", seen, seen))

    best, support = np.eye(4), 0
    triples = np.random.default_rng(0).integers(len(points), size=(_MOST_TRIALS, 3))
    triples = triples[(triples != np.roll(triples, 1, axis=1)).all(1)]
    for trial, chosen in enumerate(triples):
        if trial >= 8 and (1 - (support / len(points)) ** 3) ** trial < _MISS_CHANCE:
            break
        for rig_from_map in _minimal_poses(origins[chosen], rays[chosen], points[chosen]):
            if (count := np.count_nonzero(inliers_of(rig_from_map))) > support:
                best, support = rig_from_map, int(count)
    if support < LEAST_INLIERS // 2:
        return None
    pose = invert(make_pose(Rotation.from_matrix(best[:3, :3]).as_matrix(), best[:3, 3]))
    for _ in range(3):
        hessian, gradient = ray_factors(pose, origins, rays, sigmas_rad, points)
        pose = apply_step(pose, -np.linalg.solve(hessian + 1e-6 * np.eye(6), gradient))
    inliers = inliers_of(invert(pose))
    pose[:3, 3] += centre
    return RigPose(pose, hessian, inliers) if np.count_nonzero(inliers) >= LEAST_INLIERS else None


def _minimal_poses(origins: Array, rays: Array, points: Array) -> list[Array]:
    """The solver draws unseeded random numbers. Rounding and sorting its results makes runs repeatable."""
    poses = [make_pose(solution.R, solution.t).round(4) + 0.0 for solution in poselib.gp3p(origins, rays, points)]
    return sorted(poses, key=lambda pose: pose.tolist())


def ray_factors(pose: Array, origins: Array, rays: Array, sigmas_rad: Array, points: Array) -> tuple[Array, Array]:
    """Robust normal equations of the differences between unit rays and the directions of their points."""
    rotation, levers = pose[:3, :3], points - pose[:3, 3]
    seen = levers - origins @ rotation.T
    distances = np.linalg.norm(seen, axis=1, keepdims=True)
    directions = seen / distances
    residuals = (directions - rays @ rotation.T) / sigmas_rad[:, None]
    across = (np.eye(3) - directions[:, :, None] * directions[:, None]) / (distances * sigmas_rad[:, None])[:, None]
    jacobians = np.concatenate([np.cross(across, levers[:, None]), -across], axis=2)
    weights = 1 / (1 + np.einsum("ij,ij->i", residuals, residuals) / _GATE_SIGMAS**2) ** 2
    weighted = (jacobians * weights[:, None, None]).reshape(-1, 6)
    return weighted.T @ jacobians.reshape(-1, 6), weighted.T @ residuals.ravel()
