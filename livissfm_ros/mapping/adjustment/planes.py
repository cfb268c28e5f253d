"""Scans in bundle adjustment: clusters of points against planes that move with them."""

from collections.abc import Callable, Sequence
from itertools import chain

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.beams import ORIGIN
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.kernels import in_parallel
from livissfm_ros.lidar.clusters import CLUSTER, FIXED, make_clusters, stable_order
from livissfm_ros.lidar.sweep import Sweep
from livissfm_ros.lidar.voxel_map import VoxelMap
from livissfm_ros.mapping.adjustment.factors import Elements, Factors, Links, direct_links, join_links
from livissfm_ros.mapping.adjustment.plane_rows import ELEVATION, RESIDUAL, linearise_planes

_FIXED_GAIN = 4.0  # a voxel's older points come from several scans
_BATCH = 16  # sweeps
_UPPER = [0, 1, 2, 4, 5, 8]


class PlaneProblem:
    """`times` and `projectors` describe the samples that the clusters name; a projector hides open directions."""

    def __init__(self, voxels: VoxelMap, clusters: Array, times: Array, projectors: Array, blur_m: float = 0.0) -> None:
        self._times, self._projectors, self._blur_m = times, projectors, blur_m
        nodes = voxels.refit()
        self._clusters = np.take(clusters, stable_order(clusters["node"]))
        firsts = np.flatnonzero(np.diff(self._clusters["node"], prepend=-1))
        self._starts, self._nodes = np.r_[firsts, len(clusters)], self._clusters["node"][firsts]
        self._centres = nodes["centre"][self._nodes] + nodes["mean"][self._nodes]
        self._normals = nodes["normal"][self._nodes].astype(float)
        self._normals /= np.linalg.norm(self._normals, axis=1, keepdims=True)
        self._variances = np.maximum(nodes["variance"][self._nodes], voxels.noise_m**2).astype(float)
        self._fixed, self._fixed_origins = np.zeros(len(firsts), CLUSTER), self._centres.copy()
        self._fixed["gain"] = _FIXED_GAIN * nodes["trust"][self._nodes]

    def anchor(self, voxels: VoxelMap) -> None:
        """Tie the planes to the points that remain in their voxels, once the adjusted scans are out of the map."""
        counts, means, covariances = voxels.moments(self._nodes)
        self._fixed["sample"], self._fixed["count"] = FIXED, counts / _FIXED_GAIN
        self._fixed["scatter"], self._fixed_origins = covariances.reshape(-1, 9)[:, _UPPER], means

    def linearise(
        self, trajectory: Trajectory, beam_block: int | None = None, elevation_rad: float = 0.0, origin: Array = ORIGIN
    ) -> Factors:
        """With `beam_block`, the beams' elevation is that block's first unknown, and is `elevation_rad` so far."""
        poses, blocks, jacobians = trajectory.linearise(self._times)
        elements = Elements.zeros(self._starts + np.arange(len(self._starts)) * (beam_block is not None))
        planes = np.c_[self._centres, self._tangents(), self._normals, self._variances, self._fixed_origins]
        options = np.array([self._blur_m, elevation_rad, *origin])
        sums = linearise_planes(self._clusters, self._starts, self._fixed, planes, poses, options, *elements).sum(0)
        # Open directions are hidden where the knots meet the samples, which serves every term at once.
        links, error = (
            Links(blocks, self._projectors[:, None] @ jacobians),
            float(sums[:, RESIDUAL, RESIDUAL].sum()) / 2,
        )
        factors = Factors(links, sums[:-1, :6, :6].copy(), sums[:-1, :6, RESIDUAL].copy(), error, elements)
        if beam_block is not None:
            first, total = np.eye(6)[:1], sums[:-1, ELEVATION].sum(0)
            factors.links = join_links(links, direct_links(np.array([beam_block])))
            factors.hessians = np.r_[factors.hessians, [total[ELEVATION] * first.T @ first]]
            factors.gradients = np.r_[factors.gradients, total[RESIDUAL] * first]
            factors.pairs = np.c_[np.arange(len(poses)), np.full(len(poses), len(poses))]
            factors.pair_hessians = sums[:-1, :6, ELEVATION, None] * first
        return factors

    def step(self, steps: Array) -> None:
        """Tilt each plane towards its two tangents, and shift it along its normal."""
        tangents = self._tangents()
        self._centres += steps[:, 2:] * self._normals
        self._normals += steps[:, :1] * tangents[:, :3] + steps[:, 1:2] * tangents[:, 3:]
        self._normals /= np.linalg.norm(self._normals, axis=1, keepdims=True)

    def _tangents(self) -> Array:
        """Two unit vectors that make a right-handed frame with each normal (Duff and others, 2017)."""
        x, y, z = self._normals.T
        sign = np.copysign(1.0, z)
        a = -1 / (sign + z)
        return np.c_[1 + sign * x * x * a, sign * x * y * a, -sign * x, x * y * a, sign + y * y * a, -y]


def plane_problem(
    voxels: VoxelMap,
    sweeps: Sequence[Sweep],
    projectors: Array,
    trajectory: Trajectory,
    blur_m: float,
    gain: Callable[[int, Array], Array] | None = None,
) -> PlaneProblem | None:
    """None if no point lies on a surface. `gain` weighs a sweep's clusters, given its number and their nodes."""
    times = [sweep.slice_times(trajectory) for sweep in sweeps]
    counts = [len(slice_times) for slice_times in times]
    firsts, poses = np.cumsum([0, *counts]), trajectory.at(np.concatenate(times))
    voxels.refit()

    def cluster(number: int) -> tuple[Array, float]:
        sweep, own = sweeps[number], poses[firsts[number] : firsts[number + 1]]
        clusters = make_clusters(voxels, sweep.placed(trajectory), sweep.weights, sweep.slices[0], own, blur_m)
        gains = gain(number, clusters["node"]) if gain else np.ones(len(clusters))
        clusters["sample"] += firsts[number]
        clusters["gain"] *= gains
        # Joining plain bytes is many times faster than joining structures.
        return clusters.view(np.uint8), gains.sum()

    def batch(first: int) -> list[tuple[Array, float]]:
        return list(map(cluster, range(len(sweeps))[first : first + _BATCH]))

    batches = in_parallel(batch, range(0, len(sweeps), _BATCH), serial_kernels=False)
    parts, total_gains = zip(*chain.from_iterable(batches), strict=True)
    joined = np.concatenate(parts).view(CLUSTER)
    del parts
    if not len(joined):
        return None
    # Gains shift weight among the scans, not between scans and images.
    joined["gain"] *= len(joined) / sum(total_gains)
    return PlaneProblem(voxels, joined, np.concatenate(times), np.repeat(projectors, counts, axis=0), blur_m)
