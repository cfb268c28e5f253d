"""Range noise taken out of a tile's returns, by moving each onto the surface that the many round it show."""

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.products.cloud.cells import label_cells
from livissfm_ros.products.cloud.facets import nearest_facets
from livissfm_ros.products.cloud.scales import Scales

# The measured noise is a median across surfaces at all angles, and a surface seen face on has this much more.
_FACE_ON = 1.3
_CELL_NOISES, _MOST_CELLS = 6.0, 160
_COARSER, _CONTEXT = 3.0, 6  # where returns are sparse: so much larger cells, with every nth of the other returns
_SPARSE_RETURNS, _RELIEF_SIGMAS = 12, 3.0


def thin(rows: Array, scales: Scales) -> tuple[Array, Array]:
    """For rows as `nearest_facets` takes them: their places on the surfaces, and which of them found one.

    What is not flat, such as a pole or leaves, stays as it is.
    """
    noise_m = _FACE_ON * scales.noise_m
    cell_m = max(_CELL_NOISES * noise_m, scales.tile_m / _MOST_CELLS)
    found, crowds = nearest_facets(rows, scales.tile_m, cell_m, noise_m)
    sparse = (found[:, 3] == 0) & (crowds < _SPARSE_RETURNS)
    some = sparse.copy()
    some[::_CONTEXT] = True
    chosen = np.flatnonzero(some)
    coarse = nearest_facets(rows.take(chosen, axis=0), scales.tile_m, _COARSER * cell_m, noise_m)[0]
    found[chosen[sparse[chosen]]] = coarse[sparse[chosen]]
    normals, heights = found[:, :3], found[:, 3]
    flat, placed = rows[:, :3] - normals * heights[:, None], heights != 0
    # Where the returns on a small spot agree that it stands out of the plane, that is relief and no noise.
    spots, count = label_cells(flat, cell_m / 2)
    counts = np.maximum(np.bincount(spots, placed, count), 1)
    means = np.bincount(spots, heights, count) / counts
    relief = means * np.maximum(1 - (_RELIEF_SIGMAS * noise_m) ** 2 / (counts * means**2 + 1e-12), 0)
    return flat + normals * relief.astype(np.float32).take(spots)[:, None], placed
