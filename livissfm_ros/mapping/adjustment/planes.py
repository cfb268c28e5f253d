"""Scans in bundle adjustment: clusters of points against planes that move with them."""

from collections.abc import Callable, Sequence

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.kernels import CHUNKS, inner_kernel, kernel, parallel_kernel, prange
from livissfm_ros.lidar.clusters import CLUSTER, FIXED, make_clusters
from livissfm_ros.lidar.sweep import Sweep
from livissfm_ros.lidar.voxel_map import VoxelMap
from livissfm_ros.mapping.adjustment.factors import Elements, Factors, Links

# Points of one cluster share errors of calibration and of the surface's shape, so it counts as at most this many.
_INDEPENDENT_POINTS = 10.0
_FIXED_GAIN = 4.0  # a voxel's older points come from several scans
_UPPER = [0, 1, 2, 4, 5, 8]


class PlaneProblem:
    """`times` and `projectors` describe the samples that the clusters name; a projector hides open directions."""

    def __init__(self, voxels: VoxelMap, clusters: Array, times: Array, projectors: Array, blur_m: float = 0.0) -> None:
        self._times, self._projectors, self._blur_m = times, projectors, blur_m
        nodes = voxels.refit()
        self._clusters = np.take(clusters, np.argsort(clusters["node"], kind="stable"))
        firsts = np.flatnonzero(np.diff(self._clusters["node"], prepend=-1))
        self._starts, self._nodes = np.r_[firsts, len(clusters)], self._clusters["node"][firsts]
        self._centres = nodes["centre"][self._nodes] + nodes["mean"][self._nodes]
        self._normals = nodes["normal"][self._nodes].astype(float)
        self._normals /= np.linalg.norm(self._normals, axis=1, keepdims=True)
        self._variances = np.maximum(nodes["variance"][self._nodes], voxels.noise_m**2).astype(float)
        self._fixed, self._fixed_origins = np.zeros(len(firsts), CLUSTER), self._centres.copy()

    def anchor(self, voxels: VoxelMap) -> None:
        """Tie the planes to the points that remain in their voxels, once the adjusted scans are out of the map."""
        counts, means, covariances = voxels.moments(self._nodes)
        self._fixed["sample"], self._fixed["count"], self._fixed["gain"] = FIXED, counts / _FIXED_GAIN, _FIXED_GAIN
        self._fixed["scatter"], self._fixed_origins = covariances.reshape(-1, 9)[:, _UPPER], means

    def linearise(self, trajectory: Trajectory) -> Factors:
        poses, *links = trajectory.linearise(self._times)
        elements = Elements.zeros(self._starts)
        planes = np.c_[self._centres, self._tangents(), self._normals, self._variances, self._fixed_origins]
        sums = _linearise(self._clusters, self._fixed, planes, poses, self._blur_m, *elements).sum(0)
        # Open directions are hidden where the knots meet the samples, which serves every term at once.
        blocks, jacobians = links[0], self._projectors[:, None] @ links[1]
        hessians, gradients = sums[:-1, :6, :6].copy(), sums[:-1, :6, 6].copy()
        return Factors(Links(blocks, jacobians), hessians, gradients, float(sums[:, 6, 6].sum()) / 2, elements)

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
    clusters, times = [], [sweep.slice_times(trajectory) for sweep in sweeps]
    counts = [len(slice_times) for slice_times in times]
    for number, (sweep, first) in enumerate(zip(sweeps, np.cumsum([0, *counts]), strict=False)):
        points, poses = sweep.placed(trajectory), trajectory.at(times[number])
        clusters.append(make_clusters(voxels, points, sweep.weights, sweep.slices[0], poses, blur_m))
        clusters[-1]["sample"] += first
        if gain:
            clusters[-1]["gain"] = gain(number, clusters[-1]["node"])
    # Joining plain bytes is many times faster than joining structures.
    joined = np.concatenate([part.view(np.uint8) for part in clusters]).view(CLUSTER)
    del clusters
    if not len(joined):
        return None
    # Gains shift weight among the scans, not between scans and images.
    joined["gain"] /= joined["gain"].mean()
    return PlaneProblem(voxels, joined, np.concatenate(times), np.repeat(projectors, counts, axis=0), blur_m)


@inner_kernel
def _add_cluster(clusters: Array, m: int, plane: Array, pose: Array, blur_m: float, axes: Array, rows: Array) -> float:
    """Write the cluster's three rows (pose, residual, plane) and return their weight."""
    cluster = clusters[m]
    mean, scatter = cluster.mean, cluster.scatter
    for k in range(3):
        for a in range(3):
            axes[k, a] = pose[0, a] * plane[3 + 3 * k] + pose[1, a] * plane[4 + 3 * k] + pose[2, a] * plane[5 + 3 * k]
    x = pose[0, 0] * mean[0] + pose[0, 1] * mean[1] + pose[0, 2] * mean[2]
    y = pose[1, 0] * mean[0] + pose[1, 1] * mean[1] + pose[1, 2] * mean[2]
    z = pose[2, 0] * mean[0] + pose[2, 1] * mean[1] + pose[2, 2] * mean[2]
    dx, dy, dz = x + pose[0, 3] - plane[0], y + pose[1, 3] - plane[1], z + pose[2, 3] - plane[2]
    nx, ny, nz = plane[9], plane[10], plane[11]
    residual = nx * dx + ny * dy + nz * dz
    rows[0, 0], rows[0, 1], rows[0, 2] = y * nz - z * ny, z * nx - x * nz, x * ny - y * nx
    rows[0, 3], rows[0, 4], rows[0, 5], rows[0, 6], rows[0, 9] = nx, ny, nz, residual, -1.0
    rows[0, 7], rows[0, 8] = (
        plane[3] * dx + plane[4] * dy + plane[5] * dz,
        plane[6] * dx + plane[7] * dy + plane[8] * dz,
    )
    # The scatter acts as two more points: the columns of its Cholesky factor in the plane's own frame.
    uu, uv, un = _quadratic(scatter, axes, 0, 0), _quadratic(scatter, axes, 0, 1), _quadratic(scatter, axes, 0, 2)
    along = np.sqrt(abs(uu) + 1e-7)
    sheared, raised = uv / along, un / along
    across = np.sqrt(max(_quadratic(scatter, axes, 1, 1) - sheared**2, 0.0) + 1e-7)
    rows[1, 6], rows[1, 7], rows[1, 8] = raised, along, sheared
    rows[2, 6], rows[2, 8] = (_quadratic(scatter, axes, 1, 2) - sheared * raised) / across, across
    for a in range(3):
        rows[1, a], rows[2, a] = sheared * plane[3 + a] - along * plane[6 + a], across * plane[3 + a]
    weight = 1 / (plane[12] * (1 / cluster.count + 1 / _INDEPENDENT_POINTS))
    return cluster.gain * weight / (1 + residual * residual / (6 / weight + blur_m * blur_m))


@inner_kernel
def _quadratic(scatter: Array, axes: Array, i: int, j: int) -> float:
    x, y, z = axes[j, 0], axes[j, 1], axes[j, 2]
    return (
        axes[i, 0] * (scatter[0] * x + scatter[1] * y + scatter[2] * z)
        + axes[i, 1] * (scatter[1] * x + scatter[3] * y + scatter[4] * z)
        + axes[i, 2] * (scatter[2] * x + scatter[4] * y + scatter[5] * z)
    )


@kernel
def _add_planes(
    chunk: int,
    sums: Array,
    clusters: Array,
    fixed: Array,
    planes: Array,
    poses: Array,
    blur_m: float,
    hessians: Array,
    gradients: Array,
    starts: Array,
    samples: Array,
    couplings: Array,
) -> None:
    axes, rows, still = np.zeros((3, 3)), np.zeros((3, 10)), np.zeros((4, 4))
    for e in range(chunk * len(planes) // CHUNKS, (chunk + 1) * len(planes) // CHUNKS):
        for m in range(starts[e] - (fixed[e].count > 0), starts[e + 1]):
            if m < starts[e]:
                for a in range(3):
                    still[a, a], still[a, 3] = 1.0, planes[e, 13 + a]
                s, weight = FIXED, _add_cluster(fixed, e, planes[e], still, blur_m, axes, rows)
            else:
                s = samples[m] = clusters[m].sample
                weight = _add_cluster(clusters, m, planes[e], poses[s], blur_m, axes, rows)
            for a in range(10):
                x, y, z = weight * rows[0, a], weight * rows[1, a], weight * rows[2, a]
                if a < 7:
                    for b in range(7):
                        sums[s, a, b] += x * rows[0, b] + y * rows[1, b] + z * rows[2, b]
                for b in range(3):
                    product = x * rows[0, 7 + b] + y * rows[1, 7 + b] + z * rows[2, 7 + b]
                    if a > 6:
                        hessians[e, a - 7, b] += product
                    elif a == 6:
                        gradients[e, b] += product
                    elif s != FIXED:
                        couplings[m, a, b] = product


@parallel_kernel
def _linearise(
    clusters: Array,
    fixed: Array,
    planes: Array,
    poses: Array,
    blur_m: float,
    hessians: Array,
    gradients: Array,
    starts: Array,
    samples: Array,
    couplings: Array,
) -> Array:
    """Per sample, the Hessian bordered by gradient and error. The last row takes the fixed clusters."""
    sums = np.zeros((CHUNKS, len(poses) + 1, 7, 7))
    for part in prange(CHUNKS):
        chunk = np.int64(part)
        _add_planes(
            chunk, sums[chunk], clusters, fixed, planes, poses, blur_m, hessians, gradients, starts, samples, couplings
        )
    return sums
