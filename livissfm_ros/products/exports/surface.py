"""One tile's mesh: marching cubes on the signed distance to the cloud's local planes. Lengths are in cells."""

import itertools

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.products.level import surface_normals

VERTEX = np.dtype([("xyz", "<f4", 3), ("rgb", "u1", 3)])
# A tile also holds a margin of its neighbours' points, so that both draw the same surface at the seam.
TILE, MARGIN = 128, 6
_NORMAL_NEIGHBOURS, _FIELD_NEIGHBOURS, _RAY_NEIGHBOURS = 24, 10, 4
_SUPPORT = 1.0
_AT_ONCE = 100_000


def mesh_of_tile(points: Array, counts: Array, rays: Array) -> tuple[Array, Array] | None:
    """From rows of x y z and RGB with their weights, and rows of x y z and the direction back to the LiDAR."""
    from skimage.measure import marching_cubes

    if len(points) < _NORMAL_NEIGHBOURS:
        return None
    tree = cKDTree(points[:, :3])
    normals = np.concatenate([surface_normals(tree, part, _NORMAL_NEIGHBOURS)[0] for part in _parts(tree.data)])
    nearest = cKDTree(rays[:, :3]).query(tree.data, np.arange(min(_RAY_NEIGHBOURS, len(rays))) + 1)[1]
    normals[np.sum(normals * rays[nearest, 3:].sum(1), axis=1) < 0] *= -1

    known = np.zeros((TILE + 2 * MARGIN + 3,) * 3, bool)
    known[tuple(np.rint(tree.data).astype(int).T)] = True
    known = ndimage.maximum_filter(known, 3)[(slice(MARGIN, MARGIN + TILE + 1),) * 3]
    if not known.any():
        return None
    field = np.ones(known.shape, np.float32)
    field[known] = np.concatenate(
        [_distance(tree, normals, counts, part) for part in _parts(np.argwhere(known) + MARGIN)]
    )
    if field.min() >= 0 or field.max() <= 0:
        return None
    corners, faces, _, _ = marching_cubes(field, 0.0, allow_degenerate=False)

    # Only triangles between measured corners, and close to a point, are real.
    cubes = np.minimum(corners[faces].mean(1).astype(int), TILE - 1)
    real = np.all([known[tuple((cubes + step).T)] for step in itertools.product((0, 1), repeat=3)], axis=0)
    distances, closest = tree.query(corners + MARGIN)
    faces = faces[real & (distances[faces] < _SUPPORT).all(1)]
    used, faces = np.unique(faces.ravel(), return_inverse=True)
    vertices = np.zeros(len(used), VERTEX)
    vertices["xyz"], vertices["rgb"] = corners[used] + MARGIN, np.rint(points[closest[used], 3:])
    return (vertices, faces.reshape(-1, 3)) if len(used) else None


def _distance(tree: cKDTree, normals: Array, counts: Array, nodes: Array) -> Array:
    distances, near = tree.query(nodes, _FIELD_NEIGHBOURS)
    weights = counts[near] * np.exp((distances[:, :1] ** 2 - distances**2) / 2)
    heights = np.einsum("nki,nki->nk", nodes[:, None] - tree.data[near], normals[near])
    return np.sum(weights * heights, axis=1) / weights.sum(1)


def _parts(rows: Array) -> list[Array]:
    return np.array_split(rows, len(rows) // _AT_ONCE + 1)
