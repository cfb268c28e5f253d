"""Camera models, between pixels and unit bearing vectors. Pixel centres have whole coordinates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from livissfm_ros.errors import InputError
from livissfm_ros.geometry.arrays import Array
from livissfm_ros.kernels import inner_kernel, kernel, parallel_kernel, prange

# Each model's coefficients in order. Those left off the end are zero.
COEFFICIENTS = {
    "pinhole": ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6"),
    "equidistant": ("k1", "k2", "k3", "k4"),
    "unified": ("xi", "k1", "k2", "p1", "p2"),
    "double_sphere": ("xi", "alpha"),
    "eucm": ("alpha", "beta"),
    "equirectangular": (),  # focal lengths are in pixels per radian of longitude and latitude
}
_PINHOLE, _EQUIDISTANT, _UNIFIED, _DOUBLE_SPHERE, _EUCM, _EQUIRECTANGULAR = range(6)


@dataclass(frozen=True)
class Camera:
    model: str
    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if self.model not in COEFFICIENTS:
            raise InputError(f"Unknown camera model '{self.model}'. Use one of: {', '.join(COEFFICIENTS)}.")
        names = COEFFICIENTS[self.model]
        if len(self.distortion) > len(names):
            raise InputError(f"The {self.model} model takes at most {len(names)} coefficients: {', '.join(names)}.")
        numbers = (self.fx, self.fy, self.cx, self.cy, *self.distortion)
        if not np.isfinite(numbers).all() or min(self.fx, self.fy, self.width, self.height) <= 0:
            raise InputError("A camera needs finite intrinsics, and a positive size and focal length. Check them.")

    @staticmethod
    def panorama(width: int, height: int) -> Camera:
        """The whole sphere, with the optical axis in the middle."""
        return Camera(
            "equirectangular", width, height, width / 2 / np.pi, height / np.pi, width / 2 - 0.5, height / 2 - 0.5
        )

    @cached_property
    def packed(self) -> Array:
        """The camera as `project_point` takes it."""
        packed = np.zeros(14)
        packed[:6] = list(COEFFICIENTS).index(self.model), -1.0, self.fx, self.fy, self.cx, self.cy
        packed[6 : 6 + len(self.distortion)] = self.distortion
        if self.model == "equirectangular":
            return packed
        # Past the angle at which the radius stops growing, a model folds back into the image.
        angles, radii = _radial_profile(packed)
        packed[1] = np.cos(angles[len(radii) - 1])
        return packed

    @property
    def max_angle(self) -> float:
        """How far off axis, in radians, the model holds."""
        return float(np.arccos(self.packed[1]))

    def project(self, points: Array) -> Array:
        """Pixels of points in the optical frame: NaN where the model does not hold, but not clipped to the image."""
        return _project(self.packed, np.ascontiguousarray(points, float))

    def contains(self, pixels: Array) -> Array:
        u, v = pixels.T
        return (u >= -0.5) & (u < self.width - 0.5) & (v >= -0.5) & (v < self.height - 0.5)

    def bearings(self, pixels: Array) -> Array:
        """Unit vectors through pixels; NaN where no ray lands."""
        pixels = np.ascontiguousarray(pixels, float)
        x, y = (pixels[:, 0] - self.cx) / self.fx, (pixels[:, 1] - self.cy) / self.fy
        if self.model == "equirectangular":
            return np.c_[np.cos(y) * np.sin(x), np.sin(y), np.cos(y) * np.cos(x)]
        radius = np.maximum(np.hypot(x, y), 1e-12)
        radii, angles = self._angle_by_radius
        ratio = np.interp(radius, radii, angles) / radius
        return _unproject(self.packed, pixels, x * ratio, y * ratio)

    def resized(self, width: int, height: int) -> Camera:
        """The same lens for a scaled image."""
        across, down = width / self.width, height / self.height
        centre = {"cx": (self.cx + 0.5) * across - 0.5, "cy": (self.cy + 0.5) * down - 0.5}
        return replace(self, width=width, height=height, fx=self.fx * across, fy=self.fy * down, **centre)  # type: ignore[arg-type]

    @cached_property
    def _angle_by_radius(self) -> tuple[Array, Array]:
        angles, radii = _radial_profile(self.packed)
        return radii, angles[: len(radii)]


def _radial_profile(packed: Array) -> tuple[Array, Array]:
    """Angles off axis, and the normalised image radius for as many of them as it grows."""
    angles = np.linspace(0, np.radians(135), 1081)
    rays = np.stack([np.sin(angles), np.zeros_like(angles), np.cos(angles)], axis=1)
    radii = (_project(packed, rays)[:, 0] - _project(packed, rays * [-1, 1, 1])[:, 0]) / (2 * packed[2])
    return angles, radii[: 1 + int(np.argmin(np.r_[np.diff(radii) > 0, False]))]


@inner_kernel
def project_point(packed: Array, x: float, y: float, z: float) -> tuple[float, float]:
    """One point's pixel, or NaN. For use inside other kernels."""
    model, norm = int(packed[0]), np.sqrt(x * x + y * y + z * z)
    if not z >= packed[1] * norm or norm == 0:
        return np.nan, np.nan
    if model == _EQUIRECTANGULAR:
        return packed[2] * np.arctan2(x, z) + packed[4], packed[3] * np.arctan2(y, np.sqrt(x * x + z * z)) + packed[5]
    if model == _EQUIDISTANT:
        radius = np.sqrt(x * x + y * y)
        angle = np.pi / 2 - np.arctan(z / radius)  # in half the time of arctan2
        s = angle * angle
        scale = angle * (1 + s * (packed[6] + s * (packed[7] + s * (packed[8] + s * packed[9])))) / max(radius, 1e-300)
        return packed[2] * x * scale + packed[4], packed[3] * y * scale + packed[5]
    depth = z if model == _PINHOLE else z + packed[6] * norm
    if model == _DOUBLE_SPHERE:
        depth = packed[7] * np.sqrt(x * x + y * y + depth * depth) + (1 - packed[7]) * depth
    elif model == _EUCM:
        depth = packed[6] * np.sqrt(packed[7] * (x * x + y * y) + z * z) + (1 - packed[6]) * z
    if not depth > 1e-3 * norm:
        return np.nan, np.nan
    u, v = x / depth, y / depth
    if model < _DOUBLE_SPHERE:
        s, first = u * u + v * v, 6 if model == _PINHOLE else 7
        radial, p1, p2 = 1 + s * (packed[first] + s * packed[first + 1]), packed[first + 2], packed[first + 3]
        if model == _PINHOLE:
            radial = (radial + packed[10] * s * s * s) / (1 + s * (packed[11] + s * (packed[12] + s * packed[13])))
        u, v = u * radial + 2 * p1 * u * v + p2 * (s + 2 * u * u), v * radial + p1 * (s + 2 * v * v) + 2 * p2 * u * v
    return packed[2] * u + packed[4], packed[3] * v + packed[5]


@parallel_kernel
def _project(packed: Array, points: Array) -> Array:
    pixels = np.empty((len(points), 2))
    for i in prange(len(points)):
        pixels[i, 0], pixels[i, 1] = project_point(packed, points[i, 0], points[i, 1], points[i, 2])
    return pixels


@inner_kernel
def _ray(a: float, b: float) -> tuple[float, float, float]:
    angle = max(np.sqrt(a * a + b * b), 1e-300)
    scale = np.sin(angle) / angle
    return a * scale, b * scale, np.cos(angle)


@inner_kernel
def _project_angles(packed: Array, a: float, b: float) -> tuple[float, float]:
    x, y, z = _ray(a, b)
    return project_point(packed, x, y, z)


@kernel
def _unproject(packed: Array, pixels: Array, across: Array, down: Array) -> Array:
    """Newton's method on the ray's angle vector, which has no singularity at 90 degrees."""
    bearings = np.full((len(pixels), 3), np.nan)
    for i in range(len(pixels)):
        a, b, h = across[i], down[i], 1e-7
        for _ in range(12):
            u, v = _project_angles(packed, a, b)
            du, dv = pixels[i, 0] - u, pixels[i, 1] - v
            if du * du + dv * dv < 1e-12:
                bearings[i, 0], bearings[i, 1], bearings[i, 2] = _ray(a, b)
            if not du * du + dv * dv >= 1e-12:
                break
            ua, va = _project_angles(packed, a + h, b)
            ub, vb = _project_angles(packed, a, b + h)
            scale = h / ((ua - u) * (vb - v) - (ub - u) * (va - v))
            a, b = a + scale * ((vb - v) * du - (ub - u) * dv), b + scale * ((ua - u) * dv - (va - v) * du)
    return bearings
