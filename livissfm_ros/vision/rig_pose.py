"""The pose of a rig of cameras from rays to known points."""

from dataclasses import dataclass

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import apply_step, invert
from livissfm_ros.vision.three_rays import poses_on_rays

LEAST_INLIERS = 15
_GATE_SIGMAS, _MOST_TRIALS, _MISS_CHANCE = 4.0, 160, 1e-3
_TRIALS_AT_ONCE = 16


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
        """Of one pose, or of each in a stack."""
        seen = rig_from_map[..., :3, :3] @ points.T + rig_from_map[..., :3, 3:] - origins.T
        distances = np.sqrt(np.einsum("...ij,...ij->...j", seen, seen))
        return np.einsum("...ij,ji->...j", seen, rays) > least_cosine * distances

    best, support, random = np.eye(4), 0, np.random.default_rng(0)
    for trials in range(0, _MOST_TRIALS, _TRIALS_AT_ONCE):
        if (1 - (support / len(points)) ** 3) ** trials < _MISS_CHANCE:
            break
        triples = random.integers(len(points), size=(_TRIALS_AT_ONCE, 3))
        poses = poses_on_rays(origins[triples], rays[triples], points[triples])
        counts = inliers_of(poses).sum(1)
        if counts.max(initial=0) > support:
            best, support = poses[counts.argmax()], int(counts.max())
    if support < LEAST_INLIERS // 2:
        return None
    pose = invert(best)
    for _ in range(3):
        hessian, gradient = ray_factors(pose, origins, rays, sigmas_rad, points)
        pose = apply_step(pose, -np.linalg.solve(hessian + 1e-6 * np.eye(6), gradient))
    inliers = inliers_of(invert(pose))
    pose[:3, 3] += centre
    return RigPose(pose, hessian, inliers) if np.count_nonzero(inliers) >= LEAST_INLIERS else None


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
