"""The kernel behind `LandmarkProblem`."""

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.camera import project_point
from livissfm_ros.kernels import CHUNKS, inner_kernel, kernel, parallel_kernel, prange
from livissfm_ros.mapping.adjustment.calibration import CAMERA_BLOCKS

SIGHTING = np.dtype([("sample", "i4"), ("camera", "i4"), ("pixel", "f4", 2), ("sigma", "f4"), ("error", "f4")])
SURFACE = np.dtype([("sample", "i8"), ("normal", "f8", 3), ("distance", "f8"), ("weight", "f8")])
LENS_STEP = 1e-6
# Cauchy scales in standard deviations. Features favour edges, where a voxel's plane is often the wrong surface.
PIXEL_SCALE, SURFACE_SCALE = 2.0, 1.5
# Columns of a residual's row, after the residual itself.
_POSE, _EXTRINSIC, _CLOCK, _LENS, _DRIFT, _READOUT, _POINT, _WIDTH = 1, 7, 13, 14, 19, 20, 22, 25

# Poses; each one's velocity and time since its clock's origin; extrinsics; lenses; points; image sizes with readouts.
Geometry = tuple[Array, Array, Array, Array, Array, Array]


@inner_kernel
def _into(frame: Array, x: float, y: float, z: float) -> tuple[float, float, float]:
    x, y, z = x - frame[0, 3], y - frame[1, 3], z - frame[2, 3]
    return (
        frame[0, 0] * x + frame[1, 0] * y + frame[2, 0] * z,
        frame[0, 1] * x + frame[1, 1] * y + frame[2, 1] * z,
        frame[0, 2] * x + frame[1, 2] * y + frame[2, 2] * z,
    )


@inner_kernel
def _chain(row: Array, column: int, frame: Array, x: float, y: float, z: float) -> None:
    """From the derivative by a point in `frame`, get those by the point (x, y, z) outside it and by a step of it."""
    u, v, w = row[_POINT], row[_POINT + 1], row[_POINT + 2]
    for k in range(3):
        row[_POINT + k] = frame[k, 0] * u + frame[k, 1] * v + frame[k, 2] * w
        row[column + 3 + k] = -row[_POINT + k]
    u, v, w = row[_POINT], row[_POINT + 1], row[_POINT + 2]
    x, y, z = x - frame[0, 3], y - frame[1, 3], z - frame[2, 3]
    row[column], row[column + 1], row[column + 2] = v * z - w * y, w * x - u * z, u * y - v * x


@inner_kernel
def _move(pose: Array, velocity: Array, delay_s: float, moved: Array) -> None:
    """The pose a moment later, to second order in the turn."""
    x, y, z = velocity[0] * delay_s, velocity[1] * delay_s, velocity[2] * delay_s
    for k in range(3):
        a, b, c = y * pose[2, k] - z * pose[1, k], z * pose[0, k] - x * pose[2, k], x * pose[1, k] - y * pose[0, k]
        moved[0, k], moved[1, k] = pose[0, k] + a + (y * c - z * b) / 2, pose[1, k] + b + (z * a - x * c) / 2
        moved[2, k], moved[k, 3] = pose[2, k] + c + (x * b - y * a) / 2, pose[k, 3] + velocity[3 + k] * delay_s


@inner_kernel
def _reproject(
    rows: Array, pose: Array, sightings: Array, i: int, e: int, geometry: Geometry, calibrate: bool
) -> float:
    """Write an observation's two rows and return their weight. Lenses are differentiated numerically.

    `pose` takes the one at which the shutter reached the pixel.
    """
    poses, motions, extrinsics, lenses, points, shutters = geometry
    seen = sightings[i]
    extrinsic, lens, shutter = extrinsics[seen.camera], lenses[seen.camera, 0], shutters[seen.camera]
    across, down = (seen.pixel[0] + 0.5) / shutter[0] - 0.5, (seen.pixel[1] + 0.5) / shutter[1] - 0.5
    _move(poses[seen.sample], motions[seen.sample], across * shutter[2] + down * shutter[3], pose)
    lx, ly, lz = _into(pose, points[e, 0], points[e, 1], points[e, 2])
    x, y, z = _into(extrinsic, lx, ly, lz)
    u, v = project_point(lens, x, y, z)
    rows[0, 0], rows[1, 0], check = u - seen.pixel[0], v - seen.pixel[1], 0.0
    for k in range(3):
        du, dv = project_point(lens, x + 1e-6 * (k == 0), y + 1e-6 * (k == 1), z + 1e-6 * (k == 2))
        rows[0, _POINT + k], rows[1, _POINT + k], check = (du - u) / 1e-6, (dv - v) / 1e-6, check + du - u
    for k in range(_DRIFT - _LENS if calibrate else 0):
        du, dv = project_point(lenses[seen.camera, 1 + k], x, y, z)
        rows[0, _LENS + k], rows[1, _LENS + k], check = (du - u) / LENS_STEP, (dv - v) / LENS_STEP, check + du
    seen.error = np.inf
    if np.isnan(check) or x * x + y * y + z * z < 0.01:
        return 0.0
    for r in range(2):
        _chain(rows[r], np.int64(_EXTRINSIC), extrinsic, lx, ly, lz)
        _chain(rows[r], np.int64(_POSE), pose, points[e, 0], points[e, 1], points[e, 2])
        rows[r, _CLOCK] = 0.0
        for k in range(6):
            rows[r, _CLOCK] += rows[r, _POSE + k] * motions[seen.sample, k]
        rows[r, _DRIFT] = rows[r, _CLOCK] * motions[seen.sample, 6]
        rows[r, _READOUT], rows[r, _READOUT + 1] = rows[r, _CLOCK] * across, rows[r, _CLOCK] * down
    squared = (rows[0, 0] ** 2 + rows[1, 0] ** 2) / seen.sigma**2
    seen.error = np.sqrt(squared)
    return 1 / (seen.sigma**2 * (1 + squared / PIXEL_SCALE**2))


@inner_kernel
def _touch(rows: Array, surfaces: Array, e: int, pose: Array, point: Array) -> float:
    """The same for a landmark's distance from its surface, which needs one row."""
    normal = surfaces[e].normal
    x, y, z = _into(pose, point[0], point[1], point[2])
    for k in range(_WIDTH):
        rows[1, k] = 0.0
    rows[0, 0] = normal[0] * x + normal[1] * y + normal[2] * z - surfaces[e].distance
    rows[0, _POINT], rows[0, _POINT + 1], rows[0, _POINT + 2] = normal[0], normal[1], normal[2]
    _chain(rows[0], np.int64(_POSE), pose, point[0], point[1], point[2])
    return surfaces[e].weight / (1 + surfaces[e].weight * (rows[0, 0] / SURFACE_SCALE) ** 2)


@kernel
def _add_landmarks(
    chunk: int,
    sums: Array,
    sightings: Array,
    firsts: Array,
    surfaces: Array,
    geometry: Geometry,
    calibrate: bool,
    hessians: Array,
    gradients: Array,
    starts: Array,
    samples: Array,
    couplings: Array,
) -> None:
    poses, points, rows, moved = geometry[0], geometry[4], np.zeros((2, _WIDTH)), np.zeros((3, 4))
    for e in range(chunk * len(points) // CHUNKS, (chunk + 1) * len(points) // CHUNKS):
        camera, shared = -1, starts[e] + firsts[e + 1] - firsts[e] + 1 - CAMERA_BLOCKS
        for i in range(firsts[e], firsts[e + 1] + 1):
            m, width = starts[e] + i - firsts[e], _EXTRINSIC
            if i == firsts[e + 1]:
                s = len(poses) // 2 + surfaces[e].sample
                weight = _touch(rows, surfaces, e, poses[s], points[e])
            else:
                s, weight = sightings[i].sample, _reproject(rows, moved, sightings, i, e, geometry, calibrate)
                if calibrate:
                    width = _POINT
                    if sightings[i].camera != camera:
                        camera, shared = sightings[i].camera, shared + CAMERA_BLOCKS
                        for k in range(CAMERA_BLOCKS):
                            samples[shared + k] = len(poses) + CAMERA_BLOCKS * camera + k
            samples[m] = s
            for a in range(_WIDTH if weight > 0 else 0):
                if width <= a < _POINT:
                    continue
                x, y = weight * rows[0, a], weight * rows[1, a]
                for b in range(width if a < width else 0):
                    sums[s, a, b] += x * rows[0, b] + y * rows[1, b]
                for b in range(3):
                    product = x * rows[0, _POINT + b] + y * rows[1, _POINT + b]
                    if a == 0:
                        gradients[e, b] += product
                    elif a < _EXTRINSIC:
                        couplings[m, a - _POSE, b] += product
                    elif a < _POINT:
                        couplings[shared + (a - _EXTRINSIC) // 6, (a - _EXTRINSIC) % 6, b] += product
                    else:
                        hessians[e, a - _POINT, b] += product


@parallel_kernel
def _linearise(
    sums: Array,
    sightings: Array,
    firsts: Array,
    surfaces: Array,
    geometry: Geometry,
    calibrate: bool,
    hessians: Array,
    gradients: Array,
    starts: Array,
    samples: Array,
    couplings: Array,
) -> None:
    for part in prange(CHUNKS):
        chunk = np.int64(part)
        _add_landmarks(
            chunk, sums[chunk], sightings, firsts, surfaces, geometry, calibrate,
            hessians, gradients, starts, samples, couplings,
        )  # fmt: skip


def linearise_landmarks(
    sightings: Array, firsts: Array, surfaces: Array, geometry: Geometry, calibrate: bool, *elements: Array
) -> Array:
    """Fill the elements, and return per sample the products of the rows' columns before the point's."""
    width = _POINT if calibrate else _EXTRINSIC
    sums = np.zeros((CHUNKS, len(geometry[0]), width, width))
    _linearise(sums, sightings, firsts, surfaces, geometry, calibrate, *elements)
    return sums.sum(0)
