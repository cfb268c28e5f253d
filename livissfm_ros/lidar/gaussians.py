"""From a voxel's moments to its Gaussian, and the paper's planarity test."""

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.kernels import inner_kernel, parallel_kernel, prange
from livissfm_ros.lidar.octree import CELL_M, CLUMP, GAUSSIAN, PLANE, POST, SHAPELESS

_FLATNESS, _ROUNDNESS = 0.03, 0.5  # the paper's sigma_d and sigma_s
# Those ratios alone pass 15 cm of relief in a 3 m cell, so a plane must also be about as thin as the noise.
_PLANE_THICKNESS = 1.3
_BROAD, _LEAST_TRUST = 200.0, 0.01
_POST_POINTS, _GAUSSIAN_POINTS, _PLANE_POINTS = 3, 6, 30

Vector = tuple[float, float, float]
Covariance = tuple[float, float, float, float, float, float]  # xx xy xz yy yz zz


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
def _along(covariance: Covariance, u: Vector, v: Vector) -> float:
    xx, xy, xz, yy, yz, zz = covariance
    x, y, z = v
    return u[0] * (xx * x + xy * y + xz * z) + u[1] * (xy * x + yy * y + yz * z) + u[2] * (xz * x + yz * y + zz * z)


@inner_kernel
def _across(u: Vector, v: Vector) -> Vector:
    x, y, z = u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0] + 1e-30
    norm = np.sqrt(x * x + y * y + z * z)
    return x / norm, y / norm, z / norm


@inner_kernel
def _is_trace(covariance: Covariance, sideways: Vector, upwards: Vector, distance_m: float, noise_m: float, tune: Array) -> bool:
    """Whether the sensor saw these points as a line. Range noise, a corner or a bush may spread one beam's trace over
    a perfect plane, but that is the beam's own, and it travels with the sensor."""
    wide, high = _along(covariance, sideways, sideways), _along(covariance, upwards, upwards)
    gap = np.sqrt((wide - high) ** 2 / 4 + _along(covariance, sideways, upwards) ** 2)
    length, breadth = (wide + high) / 2 + gap, (wide + high) / 2 - gap
    return breadth < (tune[0] * noise_m) ** 2 + (tune[1] * length / distance_m) ** 2 + tune[6] ** 2 * length


@inner_kernel
def _fit(nodes: Array, index: int, noise_m: float, lifetime: int, axis: Vector, tune: Array) -> None:
    node = nodes[index]
    node.stale, node.kind, n = 0, SHAPELESS, node.count
    if n < _POST_POINTS:
        return
    x, y, z, outer = node.sum[0] / n, node.sum[1] / n, node.sum[2] / n, node.outer
    covariance = (
        outer[0] / n - x * x,
        outer[1] / n - x * y,
        outer[2] / n - x * z,
        outer[3] / n - y * y,
        outer[4] / n - y * z,
        outer[5] / n - z * z,
    )
    e1, e2, e3, nx, ny, nz = principal_axes(*covariance)
    node.mean[0], node.mean[1], node.mean[2] = x, y, z
    view = np.float64(node.facing[0]), np.float64(node.facing[1]), np.float64(node.facing[2])
    sideways = _across(axis, view)
    upwards = _across(view, sideways)
    sign = -1.0 if nx * view[0] + ny * view[1] + nz * view[2] < 0 else 1.0
    node.normal[0], node.normal[1], node.normal[2] = sign * nx, sign * ny, sign * nz
    node.variance, node.spread = e3 * n / max(n - 3, 1), e1 + e2
    lasting = node.updated - node.created >= lifetime
    size_m = CELL_M / (1 << node.level)

    broad = n >= _GAUSSIAN_POINTS and e2 > max(size_m / 16, 1.5 * noise_m) ** 2
    if broad and not (node.reach > 0 and _is_trace(covariance, sideways, upwards, node.reach / n, noise_m, tune)):
        floored = max(node.variance, noise_m**2)
        node.point_variance, node.tilt = floored * (1 + 8 / n), floored / (n * e2)
        # A person or a car passes through a voxel in a moment. What is broad and flat, or has lasted, stands still.
        breadth = min(1.0, node.spread / (_BROAD * node.variance + 1e-9)) ** 2
        node.trust = 1.0 if lasting else max(breadth, _LEAST_TRUST)
        flat = e3 < _FLATNESS * e1 and e2 > _ROUNDNESS * e1 and e3 < (_PLANE_THICKNESS * noise_m) ** 2
        node.kind = PLANE if flat and n >= _PLANE_POINTS else GAUSSIAN
        if e2 < 2.5 * e3:
            node.kind, node.tilt = CLUMP if tune[2] else SHAPELESS, tune[2]
    if node.kind in (SHAPELESS, CLUMP) and tune[3] and node.reach > 0 and _along(covariance, upwards, upwards) > max(tune[4] * (e1 + e2 + e3), (size_m / 8) ** 2):
        # One step of power iteration turns `upwards` into the post's own direction.
        x = _along(covariance, (1.0, 0.0, 0.0), upwards)
        y = _along(covariance, (0.0, 1.0, 0.0), upwards)
        z = _along(covariance, (0.0, 0.0, 1.0), upwards)
        normal = _across((x, y, z), view)
        node.normal[0], node.normal[1], node.normal[2] = normal
        node.variance = _along(covariance, normal, normal) + (tune[5] * noise_m) ** 2
        node.kind, node.point_variance, node.tilt = POST, node.variance * (1 + 8 / n), tune[3]
        node.trust = 1.0 if lasting else tune[7]


@parallel_kernel
def fit_gaussians(nodes: Array, indices: Array, noise_m: float, lifetime: int, axis: Array, tune: Array) -> None:
    """A voxel is trusted once it has taken points for `lifetime` sweeps. The LiDAR spins about `axis`."""
    for i in prange(len(indices)):
        _fit(nodes, indices[i], noise_m, lifetime, (axis[0], axis[1], axis[2]), tune)
