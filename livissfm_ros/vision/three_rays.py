"""The generalised three-point problem: the poses that put three known points on three rays with any origins."""

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import make_pose

_DEGREE = 8
_UNIT_ROOTS = np.exp(2j * np.pi * np.arange(_DEGREE + 1) / (_DEGREE + 1))
_SIGNS = np.array([[1, 1, -1, -1], [1, -1, 1, -1]])
_NEARLY_REAL = 1e-4  # rounding moves a double root off the real axis


def poses_on_rays(origins: Array, rays: Array, points: Array) -> Array:
    """Every `rig_from_map` of every triple, in one stack. The arguments are (triples, 3, 3), and rays have length 1."""
    with np.errstate(all="ignore"):  # a triple of equal points or parallel rays has no solution, and is dropped below
        depths = _depths(origins, rays, points)
        triples, solutions = np.nonzero((depths > 0).all(2))
        seen, known = origins[triples] + depths[triples, solutions, :, None] * rays[triples], points[triples]
        rotations = _axes(seen) @ _axes(known).swapaxes(1, 2)
        poses = make_pose(rotations, seen[:, 0] - np.einsum("nij,nj->ni", rotations, known[:, 0]))
    return poses[np.isfinite(poses).all((1, 2))]


def _depths(origins: Array, rays: Array, points: Array) -> Array:
    """The depths at which the rays' points are as far apart as the known ones: (triples, 8, 3), NaN where not real.

    Given the first depth, the second point lies on its ray at ±u from the foot of the first point, and the third at ±v.
    Their distance is right if a + b u + c v + d u v = 0. Multiplied over the four signs, this is a polynomial of degree
    8 in the first depth.
    """
    sides = np.sum((points - points[:, [1, 2, 0]]) ** 2, axis=2)[:, :, None]
    d = -2 * _dot(rays[:, 1], rays[:, 2])[:, None]

    def terms(first: Array) -> tuple[Array, ...]:
        offsets = (origins[:, :1] - origins[:, 1:])[:, :, None] + first[:, None, :, None] * rays[:, None, :1]
        feet = _dot(offsets, rays[:, 1:, None])
        across = feet[..., None] * rays[:, 1:, None] - offsets
        uu, vv = (sides[:, [0, 2]] - _dot(across, across)).swapaxes(0, 1)
        gap = across[:, 0] - across[:, 1]
        a = _dot(gap, gap) + uu + vv - sides[:, 1]
        return a, 2 * _dot(gap, rays[:, 1:2]), -2 * _dot(gap, rays[:, 2:]), uu, vv, feet

    # In units of the greatest possible first depth, the real roots lie in the unit circle and are well conditioned.
    reach = np.sqrt(sides[:, [0, 2], 0]) + np.linalg.norm(origins[:, 1:] - origins[:, :1], axis=2)
    unit = np.min(reach / np.sqrt(1 - _dot(rays[:, 1:], rays[:, :1]) ** 2), axis=1, keepdims=True)
    a, b, c, uu, vv, _ = terms(unit * _UNIT_ROOTS)
    values = (a * a + d * d * uu * vv - b * b * uu - c * c * vv) ** 2 - 4 * uu * vv * (a * d - b * c) ** 2
    first = unit * _real_roots(np.fft.fft(values).real)

    a, b, c, uu, vv, feet = terms(first)
    lengths = np.sqrt(np.maximum([uu, vv], 0))
    u, v = _SIGNS[:, :, None, None] * lengths[:, None]
    u, v = _SIGNS[:, np.abs(a + b * u + c * v + d * u * v).argmin(0)] * lengths
    return np.stack([first, feet[:, 0] + u, feet[:, 1] + v], axis=2)


def _real_roots(coefficients: Array) -> Array:
    """Of each row's polynomial, lowest power first. The other roots are NaN."""
    companions = np.tile(np.eye(_DEGREE, k=-1), (len(coefficients), 1, 1))
    companions[:, :, -1] = np.nan_to_num(-coefficients[:, :-1] / coefficients[:, -1:], posinf=0, neginf=0)
    roots = np.linalg.eigvals(companions)
    return np.where((roots.imag >= 0) & (roots.imag < _NEARLY_REAL), roots.real, np.nan)


def _axes(triangles: Array) -> Array:
    """A rotation that each triangle carries with it."""
    along = triangles[:, 1] - triangles[:, 0]
    normal = np.cross(along, triangles[:, 2] - triangles[:, 0])
    axes = np.stack([along, np.cross(normal, along), normal], axis=2)
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("...i,...i", first, second)
