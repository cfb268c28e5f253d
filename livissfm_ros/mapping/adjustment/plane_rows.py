"""The kernel behind `PlaneProblem`."""

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.kernels import CHUNKS, inner_kernel, kernel, parallel_kernel, prange
from livissfm_ros.lidar.clusters import FIXED

# Points of one cluster share errors of calibration and of the surface's shape, so it counts as at most this many.
_INDEPENDENT_POINTS = 10.0
# Columns of a residual's row, after the six of the pose.
RESIDUAL, ELEVATION, _PLANE, _WIDTH = 6, 7, 8, 11


@inner_kernel
def _cluster_rows(clusters: Array, m: int, plane: Array, pose: Array, axes: Array, rows: Array) -> float:
    """One row for the cluster's mean and two for its scatter. Returns the squared error that no tilt removes.

    `plane` is a point on it, two tangents, the normal and the variance.
    """
    mean, scatter = clusters[m].mean, clusters[m].scatter
    for k in range(3):
        for a in range(3):
            axes[k, a] = pose[0, a] * plane[3 + 3 * k] + pose[1, a] * plane[4 + 3 * k] + pose[2, a] * plane[5 + 3 * k]
    x = pose[0, 0] * mean[0] + pose[0, 1] * mean[1] + pose[0, 2] * mean[2]
    y = pose[1, 0] * mean[0] + pose[1, 1] * mean[1] + pose[1, 2] * mean[2]
    z = pose[2, 0] * mean[0] + pose[2, 1] * mean[1] + pose[2, 2] * mean[2]
    dx, dy, dz = x + pose[0, 3] - plane[0], y + pose[1, 3] - plane[1], z + pose[2, 3] - plane[2]
    nx, ny, nz = plane[9], plane[10], plane[11]
    rows[0, 0], rows[0, 1], rows[0, 2] = y * nz - z * ny, z * nx - x * nz, x * ny - y * nx
    rows[0, 3], rows[0, 4], rows[0, 5], rows[0, RESIDUAL] = nx, ny, nz, nx * dx + ny * dy + nz * dz
    rows[0, _PLANE] = plane[3] * dx + plane[4] * dy + plane[5] * dz
    rows[0, _PLANE + 1], rows[0, _PLANE + 2] = plane[6] * dx + plane[7] * dy + plane[8] * dz, -1.0
    # The scatter acts as two more points: the columns of its Cholesky factor in the plane's own frame.
    u, v, n = axes[0], axes[1], axes[2]
    uu, uv, un = _quadratic(scatter, u, u), _quadratic(scatter, u, v), _quadratic(scatter, u, n)
    along = np.sqrt(abs(uu) + 1e-7)
    sheared, raised = uv / along, un / along
    across = np.sqrt(max(_quadratic(scatter, v, v) - sheared**2, 0.0) + 1e-7)
    rows[1, RESIDUAL], rows[1, _PLANE], rows[1, _PLANE + 1] = raised, along, sheared
    rows[2, RESIDUAL], rows[2, _PLANE + 1] = (_quadratic(scatter, v, n) - sheared * raised) / across, across
    for a in range(3):
        rows[1, a], rows[2, a] = sheared * plane[3 + a] - along * plane[6 + a], across * plane[3 + a]
    return _quadratic(scatter, n, n) - raised**2 - rows[2, RESIDUAL] ** 2


@inner_kernel
def _raise_beams(rows: Array, mean: Array, pose: Array, elevation_rad: float, origin: Array) -> None:
    """Raising the beams turns a cluster about the level axis across them, through where they begin."""
    x, y = mean[1] - origin[1], origin[0] - mean[0]
    scale = 1 / np.sqrt(x * x + y * y + 1e-9)
    shift = -y * origin[2], x * origin[2], y * origin[0] - x * origin[1]
    for r in range(3):
        rows[r, ELEVATION] = 0.0
        for a in range(3):
            rows[r, ELEVATION] += rows[r, a] * (pose[a, 0] * x + pose[a, 1] * y) * scale
            moved = pose[a, 0] * shift[0] + pose[a, 1] * shift[1] + pose[a, 2] * shift[2]
            rows[r, ELEVATION] += rows[r, 3 + a] * moved * scale
        rows[r, RESIDUAL] += rows[r, ELEVATION] * elevation_rad


@inner_kernel
def _quadratic(scatter: Array, left: Array, right: Array) -> float:
    x, y, z = right[0], right[1], right[2]
    return (
        left[0] * (scatter[0] * x + scatter[1] * y + scatter[2] * z)
        + left[1] * (scatter[1] * x + scatter[3] * y + scatter[4] * z)
        + left[2] * (scatter[2] * x + scatter[4] * y + scatter[5] * z)
    )


@kernel
def _add_planes(
    chunk: int, sums: Array, clusters: Array, firsts: Array, fixed: Array, planes: Array, poses: Array, options: Array,
    hessians: Array, gradients: Array, starts: Array, samples: Array, couplings: Array,
) -> None:  # fmt: skip
    blur_m, elevation_rad, calibrate = options[0], options[1], starts[-1] > firsts[-1]
    origin = options[2:]
    axes, rows, still = np.zeros((3, 3)), np.zeros((3, _WIDTH)), np.zeros((4, 4))
    for e in range(chunk * len(planes) // CHUNKS, (chunk + 1) * len(planes) // CHUNKS):
        last = starts[e + 1] - 1
        samples[last] = len(poses)
        for m in range(firsts[e] - (fixed[e].count > 0), firsts[e + 1]):
            row = starts[e] + m - firsts[e]
            if m < firsts[e]:
                for a in range(3):
                    still[a, a], still[a, 3] = 1.0, planes[e, 13 + a]
                cluster, s = fixed[e], FIXED
                roughness = _cluster_rows(fixed, e, planes[e], still, axes, rows)
            else:
                cluster = clusters[m]
                s = samples[row] = cluster.sample
                roughness = _cluster_rows(clusters, m, planes[e], poses[s], axes, rows)
                if calibrate:
                    _raise_beams(rows, cluster.mean, poses[s], elevation_rad, origin)
            variance = planes[e, 12] * (1 / cluster.count + 1 / _INDEPENDENT_POINTS)
            weight = cluster.gain / variance / (1 + rows[0, RESIDUAL] ** 2 / (6 * variance + blur_m * blur_m))
            sums[s, RESIDUAL, RESIDUAL] += weight * roughness
            for a in range(_WIDTH):
                x, y, z = weight * rows[0, a], weight * rows[1, a], weight * rows[2, a]
                if a < _PLANE:
                    for b in range(_PLANE):
                        sums[s, a, b] += x * rows[0, b] + y * rows[1, b] + z * rows[2, b]
                for b in range(3):
                    product = x * rows[0, _PLANE + b] + y * rows[1, _PLANE + b] + z * rows[2, _PLANE + b]
                    if a >= _PLANE:
                        hessians[e, a - _PLANE, b] += product
                    elif a == RESIDUAL:
                        gradients[e, b] += product
                    elif a == ELEVATION:
                        couplings[last, 0, b] += product * calibrate
                    elif s != FIXED:
                        couplings[row, a, b] = product


@parallel_kernel
def linearise_planes(
    clusters: Array, firsts: Array, fixed: Array, planes: Array, poses: Array, options: Array,
    hessians: Array, gradients: Array, starts: Array, samples: Array, couplings: Array,
) -> Array:  # fmt: skip
    """Fill the elements, and return per chunk and sample the products of the rows' columns before the plane's.

    The last sample takes the fixed clusters. An element with a spare row couples to the beams' elevation there.
    """
    sums = np.zeros((CHUNKS, len(poses) + 1, _PLANE, _PLANE))
    for part in prange(CHUNKS):
        chunk = np.int64(part)
        _add_planes(
            chunk, sums[chunk], clusters, firsts, fixed, planes, poses, options,
            hessians, gradients, starts, samples, couplings,
        )  # fmt: skip
    return sums
