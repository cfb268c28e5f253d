"""Small planes through the returns of a tile, one for each face of a surface, and the returns' distances from them.

Returns are summed by cell and by the octant from which they were seen. A cell's plane is fitted to the sums round it
that face the same way and lie on it, so it stops at an edge and keeps to one face of a door.
"""

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.kernels import inner_kernel, kernel

_LEVELS = 64  # of each component of a direction, all packed into one float32
VIEW_CODES = _LEVELS**3
_SUMS, _CHOICES = 13, 6  # count, position, its products, and the direction to the sensor; planes per cell
# In units of the noise: a sum's distance from its plane, a plane's thickness, and a return's distance.
_MEMBER, _THICKNESS, _REACH = 2.2, 1.3, 4.0
_LEAST_RETURNS, _LEAST_BREADTH = 10, 0.35  # the breadth is in cells
_LEAST_SHARE = 0.2  # of the returns round a cell: a slice through leaves holds fewer
_AROUND = np.array(sorted(np.ndindex(3, 3, 3), key=lambda offset: np.abs(np.subtract(offset, 1)).sum())) - 1


def nearest_facets(rows: Array, tile_m: float, cell_m: float, noise_m: float) -> tuple[Array, Array]:
    """For rows of x y z from a tile's corner with a view code last: a plane's normal and the distance, or zeros.

    Also how many returns share each one's cell.
    """
    side = int(tile_m / cell_m) + 3
    grid, cells = np.zeros((side,) * 3, np.int32), np.empty(len(rows), np.int32)
    most = min(len(rows), side**3) + 1
    # Pages of zeros cost no memory until they are written. Row 0 of each table stands for none.
    # A place is a cell's index in the grid, and its number of returns.
    places, groups, sums = (
        np.zeros((most, 4), np.int32),
        np.zeros((most, 8), np.int32),
        np.zeros((len(rows) + 1, _SUMS)),
    )
    count = _add_up(rows, cell_m, grid, cells, places, groups, sums)
    planes, choices = np.zeros((2 * count + 2, 4)), np.zeros((count + 1, _CHOICES), np.int32)
    _fit_planes(grid, places[: count + 1], groups, sums, cell_m, noise_m, planes)
    _offer_planes(grid, places[: count + 1], planes, cell_m, noise_m, choices)
    found = np.zeros((len(rows), 4), np.float32)
    _choose_planes(rows, cells, choices, planes, noise_m, found)
    return found, places[:, 3].take(cells)


@kernel
def view_codes(points: Array, origin: Array) -> Array:
    """The direction from each point to the sensor."""
    codes = np.empty(len(points), np.float32)
    for i in range(len(points)):
        x, y, z = origin[0] - points[i, 0], origin[1] - points[i, 1], origin[2] - points[i, 2]
        scale, half = (_LEVELS / 2 - 0.01) / (np.sqrt(x * x + y * y + z * z) + 1e-9), _LEVELS / 2
        codes[i] = (int(x * scale + half) * _LEVELS + int(y * scale + half)) * _LEVELS + int(z * scale + half)
    return codes


@inner_kernel
def _view(code: float) -> tuple[float, float, float]:
    bits, middle = np.int64(code), _LEVELS / 2 - 0.5
    return (bits >> 12 & 63) - middle, (bits >> 6 & 63) - middle, (bits & 63) - middle


@kernel
def _add_up(rows: Array, cell_m: float, grid: Array, cells: Array, places: Array, groups: Array, sums: Array) -> int:
    count, used, last = 0, 0, len(grid) - 3
    for i in range(len(rows)):
        x, y, z = np.float64(rows[i, 0]), np.float64(rows[i, 1]), np.float64(rows[i, 2])
        a, b, c = min(int(x / cell_m), last) + 1, min(int(y / cell_m), last) + 1, min(int(z / cell_m), last) + 1
        if not grid[a, b, c]:
            count += 1
            grid[a, b, c], places[count, 0], places[count, 1], places[count, 2] = count, a, b, c
        u, v, w = _view(rows[i, -1])
        cells[i], octant = grid[a, b, c], (u > 0) * 4 + (v > 0) * 2 + (w > 0)
        places[cells[i], 3] += 1
        if rows[i, -1] >= VIEW_CODES:  # suspected of being dust, in which any plane could be found
            continue
        if not groups[cells[i], octant]:
            used += 1
            groups[cells[i], octant] = used
        g = groups[cells[i], octant]
        for k, value in enumerate((1.0, x, y, z, x * x, y * y, z * z, x * y, x * z, y * z, u, v, w)):
            sums[g, k] += value
    return count


@inner_kernel
def _plane_of(total: Array, plane: Array) -> tuple[float, float]:
    """Write the normal, which faces the sensors, and the offset. Returns the least and the middle variance."""
    n = total[0]
    x, y, z = total[1] / n, total[2] / n, total[3] / n
    xx, yy, zz = total[4] / n - x * x + 1e-8, total[5] / n - y * y + 1e-8, total[6] / n - z * z + 1e-8
    xy, xz, yz = total[7] / n - x * y, total[8] / n - x * z, total[9] / n - y * z
    # The adjugate's greatest eigenvector is the covariance's least.
    a, b, c = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
    p, q, r = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
    u, v, w = (a, p, q) if a >= b and a >= c else (p, b, r) if b >= c else (q, r, c)
    size = 1.0
    for _ in range(5):
        u, v, w = a * u + p * v + q * w, p * u + b * v + r * w, q * u + r * v + c * w
        size = np.sqrt(u * u + v * v + w * w) + 1e-300
        u, v, w = u / size, v / size, w / size
    sign = 1.0 if u * total[10] + v * total[11] + w * total[12] > 0 else -1.0
    plane[0], plane[1], plane[2], plane[3] = sign * u, sign * v, sign * w, sign * (u * x + v * y + w * z)
    least = u * u * xx + v * v * yy + w * w * zz + 2 * (u * v * xy + u * w * xz + v * w * yz)
    half = (xx + yy + zz - least) / 2
    return least, half - np.sqrt(max(half * half - size, 0.0))


@inner_kernel
def _lies_on(sums: Array, g: int, plane: Array, noise_m: float) -> bool:
    u, v, w, offset = plane[0], plane[1], plane[2], plane[3]
    if u * sums[g, 10] + v * sums[g, 11] + w * sums[g, 12] <= 0:
        return False
    squares = u * u * sums[g, 4] + v * v * sums[g, 5] + w * w * sums[g, 6]
    squares += 2 * (u * v * sums[g, 7] + u * w * sums[g, 8] + v * w * sums[g, 9])
    squares += offset * (offset * sums[g, 0] - 2 * (u * sums[g, 1] + v * sums[g, 2] + w * sums[g, 3]))
    return squares < sums[g, 0] * (_MEMBER * noise_m) ** 2


@inner_kernel
def _grow(
    sums: Array, near: Array, count: int, seed: int, cell_m: float, noise_m: float, total: Array, plane: Array
) -> bool:
    """From the plane of `total`, to that of the near sums which lie on it. Returns whether it is one, with the seed."""
    least = middle = 0.0
    for turn in range(3):
        if total[0] < (_LEAST_RETURNS if turn else 4):
            return False
        least, middle = _plane_of(total, plane)
        if turn < 2:
            for k in range(_SUMS):
                total[k] = 0.0
            for j in range(count):
                if _lies_on(sums, near[j], plane, noise_m):
                    for k in range(_SUMS):
                        total[k] += sums[near[j], k]
    flat = least < (_THICKNESS * noise_m) ** 2 and middle > (_LEAST_BREADTH * cell_m) ** 2
    return flat and _lies_on(sums, seed, plane, noise_m)


@kernel
def _fit_planes(
    grid: Array, places: Array, groups: Array, sums: Array, cell_m: float, noise_m: float, planes: Array
) -> None:
    near, total = np.zeros(8 * len(_AROUND), np.int32), np.zeros(_SUMS)
    for cell in range(1, len(places)):
        count = own = around = 0
        for j in range(len(_AROUND)):
            other = grid[
                places[cell, 0] + _AROUND[j, 0], places[cell, 1] + _AROUND[j, 1], places[cell, 2] + _AROUND[j, 2]
            ]
            for octant in range(8 if other else 0):
                if groups[other, octant]:
                    near[count], count = groups[other, octant], count + 1
            own, around = own if j else count, around + places[other, 3]
        for face in range(2):
            first, plane, seed = planes[2 * cell], planes[2 * cell + face], 0
            for g in near[:own]:
                behind = first[0] * sums[g, 10] + first[1] * sums[g, 11] + first[2] * sums[g, 12] < 0
                seed = g if sums[g, 0] > sums[seed, 0] and (behind or not face) else seed
            found = False
            # Beside an edge the neighbours mislead, and the cell's own returns give a better start.
            for reach in (count, own):
                if seed and not found:
                    total[:] = 0.0
                    for g in near[:reach]:
                        if (
                            sums[g, 10] * sums[seed, 10] + sums[g, 11] * sums[seed, 11] + sums[g, 12] * sums[seed, 12]
                            > 0
                        ):
                            for k in range(_SUMS):
                                total[k] += sums[g, k]
                    found = _grow(sums, near, count, np.int64(seed), cell_m, noise_m, total, plane)
                    found &= total[0] > _LEAST_SHARE * around
            if not found:
                plane[:] = 0.0


@inner_kernel
def _height(planes: Array, p: int, x: float, y: float, z: float) -> float:
    return planes[p, 0] * x + planes[p, 1] * y + planes[p, 2] * z - planes[p, 3]


@kernel
def _offer_planes(grid: Array, places: Array, planes: Array, cell_m: float, noise_m: float, choices: Array) -> None:
    """Each cell's distinct planes and those of its neighbours, so that surfaces run on into an edge."""
    for cell in range(1, len(places)):
        a, b, c, count = places[cell, 0], places[cell, 1], places[cell, 2], 0
        x, y, z = (a - 0.5) * cell_m, (b - 0.5) * cell_m, (c - 0.5) * cell_m
        for j in range(2 * len(_AROUND)):
            p = 2 * grid[a + _AROUND[j // 2, 0], b + _AROUND[j // 2, 1], c + _AROUND[j // 2, 2]] + j % 2
            if count == _CHOICES or (planes[p, 0] == 0 and planes[p, 1] == 0 and planes[p, 2] == 0):
                continue
            distinct = True
            for k in range(count):
                q = choices[cell, k]
                parallel = planes[p, 0] * planes[q, 0] + planes[p, 1] * planes[q, 1] + planes[p, 2] * planes[q, 2] > 0.9
                distinct &= not parallel or abs(_height(planes, p, x, y, z) - _height(planes, q, x, y, z)) > 2 * noise_m
            if distinct:
                choices[cell, count], count = p, count + 1


@kernel
def _choose_planes(rows: Array, cells: Array, choices: Array, planes: Array, noise_m: float, found: Array) -> None:
    for i in range(len(rows)):
        (u, v, w), least = _view(rows[i, -1]), _REACH * noise_m
        for k in range(_CHOICES):
            p = choices[cells[i], k]
            if not p:
                break
            height = _height(planes, p, np.float64(rows[i, 0]), np.float64(rows[i, 1]), np.float64(rows[i, 2]))
            if abs(height) < least and planes[p, 0] * u + planes[p, 1] * v + planes[p, 2] * w > -1:
                least = abs(height)
                found[i, 0], found[i, 1], found[i, 2], found[i, 3] = planes[p, 0], planes[p, 1], planes[p, 2], height
