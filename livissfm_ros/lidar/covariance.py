"""Algebra on a 3x3 covariance, for use inside kernels."""

import numpy as np

from livissfm_ros.kernels import inner_kernel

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
def along(covariance: Covariance, u: Vector, v: Vector) -> float:
    xx, xy, xz, yy, yz, zz = covariance
    x, y, z = v
    return u[0] * (xx * x + xy * y + xz * z) + u[1] * (xy * x + yy * y + yz * z) + u[2] * (xz * x + yz * y + zz * z)


@inner_kernel
def across(u: Vector, v: Vector) -> Vector:
    """The unit vector at right angles to both."""
    x, y, z = u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0] + 1e-30
    norm = np.sqrt(x * x + y * y + z * z)
    return x / norm, y / norm, z / norm
