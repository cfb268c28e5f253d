"""Points summed per slice and voxel, so that bundle adjustment costs per cluster and not per point (as in BALM2)."""

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.kernels import kernel
from livissfm_ros.lidar.lookup import offset_from_mean
from livissfm_ros.lidar.point_factors import WELSCH
from livissfm_ros.lidar.voxel_map import VoxelMap

FIXED = -1  # the sample of a cluster that is given in the map's frame and does not move
CLUSTER = np.dtype(
    [("node", "i4"), ("sample", "i4"), ("count", "f4"), ("gain", "f4"), ("mean", "f4", 3), ("scatter", "f4", 6)]
)


def make_clusters(
    voxels: VoxelMap, points: Array, weights: Array, slices: Array, poses: Array, blur_m: float = 0.0
) -> Array:
    """Clusters, in the frames of their slices, of points that the slices' `poses` placed in the map."""
    found = voxels.associate(points, poses[len(poses) // 2, :3, 3])
    clusters = np.zeros(len(points), CLUSTER)
    order = stable_order(found.astype(np.int64) * len(poses) + slices)
    count = _sum(clusters, voxels.refit(), found, order, points, weights, slices, poses, blur_m)
    return clusters[:count].view(np.uint8).copy().view(CLUSTER)


def stable_order(keys: Array) -> Array:
    """A stable argsort of small integers. Sorting values is several times faster than sorting indices."""
    return np.sort(keys.astype(np.int64) << 30 | np.arange(len(keys))) & (1 << 30) - 1


@kernel
def _sum(
    clusters: Array,
    nodes: Array,
    found: Array,
    order: Array,
    points: Array,
    weights: Array,
    slices: Array,
    poses: Array,
    blur_m: float,
) -> int:
    count, sums, local = 0, np.zeros((4, 4)), np.ones(4)
    for position in range(len(order)):
        i = order[position]
        index, s = found[i], slices[i]
        if index < 0:
            continue
        x, y, z = offset_from_mean(nodes, index, points[i, 0], points[i, 1], points[i, 2])
        residual = nodes[index].normal[0] * x + nodes[index].normal[1] * y + nodes[index].normal[2] * z
        variance = nodes[index].point_variance + blur_m * blur_m
        weight = weights[i] * np.exp(-residual * residual / (WELSCH * variance))
        x, y, z = points[i, 0] - poses[s, 0, 3], points[i, 1] - poses[s, 1, 3], points[i, 2] - poses[s, 2, 3]
        for a in range(3):
            local[a] = poses[s, 0, a] * x + poses[s, 1, a] * y + poses[s, 2, a] * z
        for a in range(4):
            for b in range(a, 4):
                sums[a, b] += weight * local[a] * local[b]
        if position + 1 < len(order) and found[order[position + 1]] == index and slices[order[position + 1]] == s:
            continue
        if sums[3, 3] > 0.1:
            cluster, total, entry = clusters[count], sums[3, 3], 0
            cluster.node, cluster.sample, cluster.count, cluster.gain = index, s, total, nodes[index].trust
            for a in range(3):
                cluster.mean[a] = sums[a, 3] / total
                for b in range(a, 3):
                    cluster.scatter[entry] = sums[a, b] / total - sums[a, 3] * sums[b, 3] / (total * total)
                    entry += 1
            count += 1
        for a in range(4):
            for b in range(4):
                sums[a, b] = 0.0
    return count
