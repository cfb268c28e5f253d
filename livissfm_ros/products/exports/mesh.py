"""A coloured mesh as a PLY file, made a tile at a time."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from livissfm_ros.errors import InputError
from livissfm_ros.geometry.arrays import Array
from livissfm_ros.kernels import in_parallel
from livissfm_ros.mapping.map_result import MapResult
from livissfm_ros.mapping.storage.frame_store import FrameStore
from livissfm_ros.products.cloud.scales import choose_scales
from livissfm_ros.products.cloud.sweeps import Sweeps
from livissfm_ros.products.cloud.tiles import Key, Span, Tiles
from livissfm_ros.products.cloud_file import read_blocks
from livissfm_ros.products.exports.surface import MARGIN, TILE, mesh_of_tile
from livissfm_ros.products.finished_map import FinishedMap
from livissfm_ros.settings.cloud import CloudSettings

_FACE = np.dtype([("corners", "u1"), ("vertices", "<i4", 3)])
_RAYS_PER_SCAN = 4000


def write_mesh(finished: FinishedMap, path: Path) -> None:
    blocks = mesh_blocks(finished.cloud_path, *finished.open_sources(), path.parent, finished.resolution_m)
    with tempfile.TemporaryFile(dir=path.parent) as vertex_file, tempfile.TemporaryFile(dir=path.parent) as face_file:
        vertex_count = face_count = 0
        for vertices, corners in blocks:
            faces = np.zeros(len(corners), _FACE)
            faces["corners"], faces["vertices"] = 3, corners + vertex_count
            vertex_file.write(vertices.tobytes())
            face_file.write(faces.tobytes())
            vertex_count, face_count = vertex_count + len(vertices), face_count + len(faces)
        if not face_count:
            raise InputError("The cloud is too sparse for a mesh. Export it as pcd or las instead.")
        lines = ["ply", "format binary_little_endian 1.0", f"element vertex {vertex_count}"]
        lines += [f"property float {name}" for name in "xyz"]
        lines += [f"property uchar {name}" for name in ("red", "green", "blue")]
        lines += [f"element face {face_count}", "property list uchar int vertex_indices", "end_header", ""]
        with path.open("wb") as stream:
            stream.write("\n".join(lines).encode())
            for part in (vertex_file, face_file):
                part.seek(0)
                shutil.copyfileobj(part, stream)


def mesh_blocks(
    cloud_path: Path, result: MapResult, store: FrameStore, scratch: Path, resolution_m: float = 0.0
) -> Iterator[tuple[Array, Array]]:
    """Each tile's `surface.VERTEX` rows and triangles. These face the side that the LiDAR saw them from."""
    try:
        import skimage.measure  # noqa: F401
    except ImportError as error:
        raise InputError("A mesh needs scikit-image, the package's `mesh` extra: pip install scikit-image") from error
    sweeps = Sweeps(result.pieces[0], store)
    scales = choose_scales(sweeps, result, CloudSettings())
    cell_m = max(2 * scales.resolution_m, 1.5 * resolution_m, scales.patch_m / 3)
    with tempfile.TemporaryDirectory(dir=scratch) as first, tempfile.TemporaryDirectory(dir=scratch) as second:
        points, rays = (Tiles(Path(name) / "tiles", TILE * cell_m, values=3) for name in (first, second))
        for block in read_blocks(cloud_path):
            points.add(points.split_with_margin(block["xyz"].astype(float), block["rgb"], MARGIN * cell_m))
        for index in range(len(sweeps)):
            sweep = sweeps[index]
            rows = np.random.default_rng(index).permutation(len(sweep.placed))[:_RAYS_PER_SCAN]
            ends = sweep.placed[rows]
            back = sweep.origins()[0 if sweep.scan.sensors is None else sweep.scan.sensors[rows]] - ends
            back /= np.sum(back**2, axis=1, keepdims=True) + 1e-6  # near views count more
            rays.add(rays.split_with_margin(ends, back, MARGIN * cell_m))
        ray_spans = rays.seal()

        def mesh_tile(part: tuple[Key, list[Span]]) -> tuple[Array, Array] | None:
            key = part[0]
            if key not in ray_spans:
                return None
            (rows, counts), (ends, _) = points.read(part[1], cell_m), rays.read(ray_spans[key], cell_m)
            for each in (rows, ends):
                each[:, :3] = each[:, :3] / cell_m + MARGIN
            mesh = mesh_of_tile(rows, counts, ends)
            if mesh:
                mesh[0]["xyz"] = (mesh[0]["xyz"] - MARGIN) * cell_m + points.corner(key)
            return mesh

        yield from filter(None, in_parallel(mesh_tile, sorted(points.seal().items())))
