"""Rays against solids, and the colour where they land.

Rays go in packets of neighbours: a packet skips the solids outside its cone or behind what it has already hit, and
tests the rest in loops that compile to SIMD.
"""

from typing import Any

import numba
import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.simulation.shapes import BOX, CYLINDER, SPHERE
from livissfm_ros.simulation.texture import LEVELS, MATERIAL_LEVEL, SIZE

PACKET = 512
# SIMD needs fast maths and single precision, which the mapper's kernels must not use.
_fast: Any = numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
_inlined: Any = numba.njit(fastmath=True, error_model="numpy", forceinline=True)
_F = np.float32
_U = np.uint64
_LANES = _U(0x00FF00FF00FF00FF)
_ROUND = _U(0x0080008000800080)
_LEVEL_STARTS = np.cumsum([0] + [(SIZE >> level) ** 2 for level in range(LEVELS)])
_MATERIAL_TEXELS = int(_LEVEL_STARTS[-1] - _LEVEL_STARTS[MATERIAL_LEVEL])


def cast(shapes: Array, origins: Array, rays: Array, max_range_m: float) -> tuple[Array, Array]:
    """Distance and row of the first solid that each ray meets, or -1. Origins and unit rays are (3, N) float32."""
    gaps = np.linalg.norm(np.maximum(np.abs(shapes["shape_from_world"][:, :3, 3]) - shapes["half"], 0), axis=1)
    return _cast(shapes, np.argsort(gaps, kind="stable"), origins, rays, max_range_m)


@_fast
def _cast(shapes: Array, order: Array, origins: Array, rays: Array, max_range: float) -> tuple[Array, Array]:
    count = rays.shape[1]
    ranges, rows = np.full(count, max_range, _F), np.full(count, -1, np.int32)
    for start in range(0, count, PACKET):
        end = min(start + PACKET, count)
        ox, oy, oz = origins[0, start:end], origins[1, start:end], origins[2, start:end]
        dx, dy, dz = rays[0, start:end], rays[1, start:end], rays[2, start:end]
        px, py, pz, slack = _bounding_ball(ox, oy, oz)
        ax, ay, az, spread = _bounding_ball(dx, dy, dz)
        farthest = max_range
        for row in order:
            shape = shapes[row]
            m, near, far = shape.shape_from_world, 0.0, farthest
            for axis in range(3):
                at = m[axis, 0] * px + m[axis, 1] * py + m[axis, 2] * pz + m[axis, 3]
                along, reach = m[axis, 0] * ax + m[axis, 1] * ay + m[axis, 2] * az, shape.half[axis] + slack
                near, far = _narrow(near, far, along + spread, -reach - at)
                near, far = _narrow(near, far, spread - along, at - reach)
                if near > far:
                    break
            if near <= far:
                farthest = _intersect(shape, row, ox, oy, oz, dx, dy, dz, ranges[start:end], rows[start:end])
    return ranges, rows


@_fast
def _bounding_ball(x: Array, y: Array, z: Array) -> tuple[float, float, float, float]:
    cx = cy = cz = radius = 0.0
    for i in range(len(x)):
        cx, cy, cz = cx + x[i], cy + y[i], cz + z[i]
    cx, cy, cz = cx / len(x), cy / len(x), cz / len(x)
    for i in range(len(x)):
        radius = max(radius, (x[i] - cx) ** 2 + (y[i] - cy) ** 2 + (z[i] - cz) ** 2)
    return cx, cy, cz, np.sqrt(radius) + 1e-4


@_inlined
def _narrow(near: float, far: float, slope: float, least: float) -> tuple[float, float]:
    """The part of an interval of t in which slope * t >= least."""
    if slope > 0:
        return max(near, least / slope), far
    return near, min(far, least / min(slope, -1e-12))


@_inlined
def _slab(origin: Any, ray: Any, half: Any) -> tuple[Any, Any]:
    inverse = _F(1) / (ray if abs(ray) > _F(1e-9) else _F(1e-9))
    middle, width = -origin * inverse, half * abs(inverse)
    return middle - width, middle + width


@_fast
def _intersect(
    shape: Any, row: int, ox: Array, oy: Array, oz: Array, dx: Array, dy: Array, dz: Array, ranges: Array, rows: Array
) -> float:
    """Shorten the rays that meet one solid, from outside or inside. Returns the longest ray."""
    m, hx, hy, hz, kind = shape.shape_from_world, shape.half[0], shape.half[1], shape.half[2], shape.kind
    a0, a1, a2, a3 = _F(m[0, 0]), _F(m[0, 1]), _F(m[0, 2]), _F(m[0, 3])
    b0, b1, b2, b3 = _F(m[1, 0]), _F(m[1, 1]), _F(m[1, 2]), _F(m[1, 3])
    c0, c1, c2, c3 = _F(m[2, 0]), _F(m[2, 1]), _F(m[2, 2]), _F(m[2, 3])
    curved_z, farthest = _F(kind == SPHERE), _F(0)
    for i in range(len(ranges)):
        x, u = a0 * ox[i] + a1 * oy[i] + a2 * oz[i] + a3, a0 * dx[i] + a1 * dy[i] + a2 * dz[i]
        y, v = b0 * ox[i] + b1 * oy[i] + b2 * oz[i] + b3, b0 * dx[i] + b1 * dy[i] + b2 * dz[i]
        z, w = c0 * ox[i] + c1 * oy[i] + c2 * oz[i] + c3, c0 * dx[i] + c1 * dy[i] + c2 * dz[i]
        enter, leave = _slab(z, w, hz)
        if kind == BOX:
            (enter_x, leave_x), (enter_y, leave_y) = _slab(x, u, hx), _slab(y, v, hy)
            enter, leave = max(enter, max(enter_x, enter_y)), min(leave, min(leave_x, leave_y))
        else:
            inverse = _F(1) / (u * u + v * v + curved_z * w * w + _F(1e-12))
            middle = -(x * u + y * v + curved_z * z * w) * inverse
            x, y, z = x + middle * u, y + middle * v, curved_z * (z + middle * w)
            inside = hx * hx - x * x - y * y - z * z
            width = np.sqrt(abs(inside) * inverse) if inside > _F(0) else _F(-1)
            enter, leave = max(enter, middle - width), min(leave, middle + width)
        distance = enter if enter > _F(0) else leave
        hit = (enter <= leave) & (distance > _F(0)) & (distance < ranges[i])
        ranges[i], rows[i] = (distance, np.int32(row)) if hit else (ranges[i], rows[i])
        farthest = max(farthest, ranges[i])
    return float(farthest)


@_inlined
def _blend(a: Any, b: Any, share: Any) -> Any:
    """Four 8-bit channels at once, each in 16 bits of one integer; `share` is of 256."""
    return ((a * (_U(256) - share) + b * share + _ROUND) >> _U(8)) & _LANES


@_inlined
def _texel(texture: Array, index: int) -> Any:
    packed = _U(texture[_U(index)])
    return (packed | packed << _U(24)) & _LANES


@_inlined
def _bilinear(texture: Array, u: int, v: int, level: int, start: int) -> Any:
    """`u` and `v` are in 256ths of a finest texel of the noise. `start` leads from its levels to a material's."""
    u, v, size = (u >> level) - 128, (v >> level) - 128, SIZE >> level
    left, right, across = (u >> 8) & (size - 1), ((u >> 8) + 1) & (size - 1), _U(u & 255)
    top = start + _LEVEL_STARTS[_U(level)] + ((v >> 8) & (size - 1)) * size
    bottom = start + _LEVEL_STARTS[_U(level)] + (((v >> 8) + 1) & (size - 1)) * size
    upper = _blend(_texel(texture, top + left), _texel(texture, top + right), across)
    lower = _blend(_texel(texture, bottom + left), _texel(texture, bottom + right), across)
    return _blend(upper, lower, _U(v & 255))


@_inlined
def _trilinear(texture: Array, u: int, v: int, footprint: float, start: int) -> Any:
    """The ray's footprint in texels picks two mip levels."""
    bits = np.int64(_F(footprint).view(np.int32)) - (127 << 23)
    level, share = bits >> 23, _U((bits >> 15) & 255)
    return _blend(_bilinear(texture, u, v, level, start), _bilinear(texture, u, v, level + 1, start), share)


@_inlined
def _material(shape: Any, texture: Array, right: float, down: float, footprint_m: float) -> Any:
    across, along = SIZE * shape.pattern[2], SIZE * shape.pattern[3]
    footprint = min(max(footprint_m * np.sqrt(across * along), 2.0**MATERIAL_LEVEL), 1023.0)
    u, v = int(256 * (SIZE / 2 + across * right)), int(256 * (SIZE / 2 + along * down))
    return _trilinear(texture, u, v, footprint, shape.material * _MATERIAL_TEXELS)


@_fast
def shade(
    shapes: Array, texture: Array, origins: Array, rays: Array, ranges: Array, rows: Array, ray_width_rad: float
) -> Array:
    """RGB where rays land, and in a fourth channel how squarely. It does not depend on the viewpoint but for blur."""
    colours = np.zeros((len(rows), 4), np.uint8)
    for i in range(len(rows)):
        if rows[i] < 0:
            colours[i, 0], colours[i, 1], colours[i, 2] = 165, 200, 240
            continue
        shape, dx, dy, dz = shapes[rows[i]], rays[0, i], rays[1, i], rays[2, i]
        px, py, pz = origins[0, i] + ranges[i] * dx, origins[1, i] + ranges[i] * dy, origins[2, i] + ranges[i] * dz
        m, half, pattern = shape.shape_from_world, shape.half, shape.pattern
        x = m[0, 0] * px + m[0, 1] * py + m[0, 2] * pz + m[0, 3]
        y = m[1, 0] * px + m[1, 1] * py + m[1, 2] * pz + m[1, 3]
        z = m[2, 0] * px + m[2, 1] * py + m[2, 2] * pz + m[2, 3]
        out_x, out_y, out_z = abs(x) - half[0], abs(y) - half[1], abs(z) - half[2]
        if shape.kind == CYLINDER and np.sqrt(x * x + y * y) - half[0] > out_z:
            nx, ny, nz, s, t = x / half[0], y / half[0], 0.0, np.arctan2(_F(y), _F(x)) * half[0], z
        elif shape.kind == CYLINDER or out_z >= max(out_x, out_y):
            nx, ny, nz, s, t = 0.0, 0.0, np.sign(z), x + 3.1 * np.sign(z), y
        elif out_x >= out_y:
            nx, ny, nz, s, t = np.sign(x), 0.0, 0.0, y, z + 4.3 * np.sign(x)
        else:
            nx, ny, nz, s, t = 0.0, np.sign(y), 0.0, x + 5.3, z + 7.9 * np.sign(y)
        if shape.kind == SPHERE:
            nx, ny, nz = x / half[0], y / half[0], z / half[0]
        facing = abs(
            nx * (m[0, 0] * dx + m[0, 1] * dy + m[0, 2] * dz)
            + ny * (m[1, 0] * dx + m[1, 1] * dy + m[1, 2] * dz)
            + nz * (m[2, 0] * dx + m[2, 1] * dy + m[2, 2] * dz)
        )
        light = 0.88 + 0.16 * (nx * shape.light[0] + ny * shape.light[1] + nz * shape.light[2])
        colours[i, 3] = np.int64(255 * min(facing, 1.0))
        # The ray's footprint is taken between its short and its long axis.
        squareness = facing * (0.3 + 0.7 * facing) + 1e-3
        if shape.material:
            # As seen from outside, so that writing is not mirrored.
            right, down = (x, -y) if abs(nz) > 0.7 else (y * nx - x * ny if shape.kind == BOX else s, -z)
            texel = _material(shape, texture, right, down, ranges[i] * ray_width_rad / np.sqrt(squareness))
            for channel, shift in ((0, 0), (1, 32), (2, 16)):
                value = np.int64((texel >> _U(shift)) & _U(255)) * shape.tint[channel] * light / 255
                colours[i, channel] = np.int64(min(value, 255.0))
            continue
        scale = np.sqrt((pattern[2] ** 2 + pattern[3] ** 2) / squareness)
        footprint = min(max(ranges[i] * ray_width_rad * scale, 1.0), 1023.0)
        u, v = pattern[0] + pattern[2] * s - pattern[3] * t, pattern[1] + pattern[3] * s + pattern[2] * t
        # A second layer, turned and scaled by no simple ratio, keeps the sum from ever repeating.
        u1, v1, u2, v2 = int(256 * u), int(256 * v), int(151.37 * u - 97.61 * v), int(97.61 * u + 151.37 * v)
        both = _trilinear(texture, u1, v1, footprint, 0) + _trilinear(texture, u2, v2, footprint, 0)
        for channel, shift in ((0, 0), (1, 32), (2, 16)):
            detail = (np.int64((both >> _U(shift)) & _U(511)) - 256) * shape.contrast / 128
            colours[i, channel] = np.int64(min(max(shape.tint[channel] * light * (1 + detail), 0.0), 255.0))
    return colours


@_fast
def nearest_surface(shapes: Array, points: Array) -> tuple[Array, Array]:
    """Each point's distance to the nearest solid's surface, and that solid's row."""
    distances, rows = np.full(len(points), 1e9), np.zeros(len(points), np.int32)
    for i in range(len(points)):
        px, py, pz = points[i, 0], points[i, 1], points[i, 2]
        # Neighbouring points tend to share a solid, and a good first guess rules most others out on one axis.
        for attempt in range(len(shapes) + 1):
            row = attempt - 1 if attempt else np.int64(rows[max(i - 1, 0)])
            shape = shapes[row]
            m, half = shape.shape_from_world, shape.half
            x = abs(m[0, 0] * px + m[0, 1] * py + m[0, 2] * pz + m[0, 3])
            if x - half[0] > distances[i]:
                continue
            y = abs(m[1, 0] * px + m[1, 1] * py + m[1, 2] * pz + m[1, 3])
            z = abs(m[2, 0] * px + m[2, 1] * py + m[2, 2] * pz + m[2, 3])
            if shape.kind == BOX:
                x, y, z = x - half[0], y - half[1], z - half[2]
            elif shape.kind == CYLINDER:
                x, y, z = np.sqrt(x * x + y * y) - half[0], -1e9, z - half[2]
            else:
                x, y, z = np.sqrt(x * x + y * y + z * z) - half[0], -1e9, -1e9
            distance = np.sqrt(max(x, 0.0) ** 2 + max(y, 0.0) ** 2 + max(z, 0.0) ** 2) - min(max(x, max(y, z)), 0.0)
            if distance < distances[i]:
                distances[i], rows[i] = distance, row
    return distances, rows
