"""From a voxel's moments to its Gaussian, and the paper's planarity test."""

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.kernels import inner_kernel, parallel_kernel, prange
from livissfm_ros.lidar.octree import CELL_M, GAUSSIAN, PLANE, SHAPELESS

_FLATNESS, _ROUNDNESS = 0.03, 0.5  # the paper's sigma_d and sigma_s
# Those ratios alone pass 15 cm of relief in a 3 m cell, so a plane must also be about as thin as the noise.
_PLANE_THICKNESS = 1.3
_BROAD, _LEAST_TRUST = 200.0, 0.01
_GAUSSIAN_POINTS, _PLANE_POINTS = 6, 30


@inner_kernel
def principal_axes(
    xx: float, xy: float, xz: float, yy: float, yz: float, zz: float
) -> tuple[float, float, float, float, float, float]:
    """A covariance's eigenvalues, largest first, and the unit eigenvector of the smallest."""
    mean = (xx + yy + zz) / 3
    a, b, c = xx - mean, yy - mean, zz - mean
    radius = np.sqrt((a * a + b * b + c * c + 2 * (xy * xy + xz * xz + yz * yz)) / 6) + 1e-30
    determinant = a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz)
    cosine = np.cos(np.arccos(min(1.0, max(-1.0, determinant / (2 * radius**3)))) / 3)
    largest = mean + 2 * radius * cosine
    smallest = mean - radius * (cosine + np.sqrt(max(0.0, 3 - 3 * cosine * cosine)))
    a, b, c = xx - smallest, yy - smallest, zz - smallest
    # The longest row of the adjugate is the best-conditioned null vector.
    xs, ys, zs = b * c - yz * yz, a * c - xz * xz, a * b - xy * xy
    if xs >= ys and xs >= zs:
        x, y, z = xs, xz * yz - xy * c, xy * yz - xz * b
    elif ys >= zs:
        x, y, z = xz * yz - xy * c, ys, xy * xz - a * yz
    else:
        x, y, z = xy * yz - xz * b, xy * xz - a * yz, zs + 1e-60
    norm = np.sqrt(x * x + y * y + z * z) + 1e-300
    return largest, 3 * mean - largest - smallest, max(smallest, 0.0), x / norm, y / norm, z / norm


@inner_kernel
def _fit(nodes: Array, index: int, noise_m: float, lifetime: int) -> None:
    node = nodes[index]
    node.stale, node.kind, n = 0, SHAPELESS, node.count
    if n < _GAUSSIAN_POINTS:
        return
    x, y, z, outer = node.sum[0] / n, node.sum[1] / n, node.sum[2] / n, node.outer
    e1, e2, e3, node.normal[0], node.normal[1], node.normal[2] = principal_axes(
        outer[0] / n - x * x,
        outer[1] / n - x * y,
        outer[2] / n - x * z,
        outer[3] / n - y * y,
        outer[4] / n - y * z,
        outer[5] / n - z * z,
    )
    if node.normal[0] * node.facing[0] + node.normal[1] * node.facing[1] + node.normal[2] * node.facing[2] < 0:
        node.normal[0], node.normal[1], node.normal[2] = -node.normal[0], -node.normal[1], -node.normal[2]
    node.mean[0], node.mean[1], node.mean[2] = x, y, z
    node.variance, node.spread = e3 * n / (n - 3), e1 + e2
    # One ring of a spinning LiDAR is a line, whose normal says more about the beam than about the surface.
    if e2 < 2.5 * e3 or e2 < max(CELL_M / (1 << node.level) / 16, 1.5 * noise_m) ** 2:
        return
    floored = max(node.variance, noise_m**2)
    node.point_variance, node.tilt = floored * (1 + 8 / n), floored / (n * e2)
    # A person or a car passes through a voxel in a moment. What is broad and flat, or has lasted, stands still.
    breadth = min(1.0, node.spread / (_BROAD * node.variance + 1e-9)) ** 2
    node.trust = 1.0 if node.updated - node.created >= lifetime else max(breadth, _LEAST_TRUST)
    flat = e3 < _FLATNESS * e1 and e2 > _ROUNDNESS * e1 and e3 < (_PLANE_THICKNESS * noise_m) ** 2
    node.kind = PLANE if flat and n >= _PLANE_POINTS else GAUSSIAN


@parallel_kernel
def fit_gaussians(nodes: Array, indices: Array, noise_m: float, lifetime: int) -> None:
    """A voxel is trusted once it has taken points for `lifetime` sweeps."""
    for i in prange(len(indices)):
        _fit(nodes, indices[i], noise_m, lifetime)
