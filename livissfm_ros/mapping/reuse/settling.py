"""Bundle adjustment of a piece whose tracking is long past, from its stored scans."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.kernels import in_parallel
from livissfm_ros.lidar.degeneracy import find_degeneracy
from livissfm_ros.lidar.point_factors import point_factors
from livissfm_ros.lidar.sweep import Sweep
from livissfm_ros.lidar.voxel_map import VoxelMap
from livissfm_ros.mapping.adjustment.whole_piece import adjust_piece, points_per_sweep
from livissfm_ros.mapping.assembly import Assembly
from livissfm_ros.mapping.map_result import MapResult, Piece
from livissfm_ros.mapping.tracking.stretch import SWEEP
from livissfm_ros.settings.mapping import MappingSettings
from livissfm_ros.vision import visual_map

_BLURS = (4.0, 1.0, 0.0)
_NEIGHBOURS, _HELD_S = 10, 1.0


def settle(
    piece: Piece, result: MapResult, read: Callable[[int], list[Sweep]], progress: Callable[[str, int, int], None]
) -> Piece:
    """Images take part only where geometry leaves a direction open. Calibration stays as each run found it."""
    path, count = piece.trajectory.copy(), points_per_sweep(len(piece.scans))
    by_scan = in_parallel(
        lambda stamp_ns: [each.sample(count) for each in read(stamp_ns)], piece.scans["stamp_ns"].tolist()
    )
    sweeps = [sweep for own in by_scan for sweep in own]
    rows = np.zeros(len(sweeps), SWEEP)
    rows["time"], rows["projector"] = [sweep.slice_times(path).mean() for sweep in sweeps], np.eye(6)
    open_ns = piece.scans["stamp_ns"][piece.scans["degenerate"]]
    numbers = np.flatnonzero(np.isin([sweep.stamp_ns for sweep in sweeps], open_ns))
    for run in np.array_split(numbers, len(numbers) // _NEIGHBOURS + 1) if len(numbers) else ():
        rows["projector"][run] = _projectors(sweeps, run, path, result.noise_m)
    images, times = np.zeros(len(piece.images), visual_map.IMAGE), piece.image_times(result.rig)
    images["camera"], images["stamp_ns"] = piece.images["camera"], piece.images["stamp_ns"]
    images["lidar_stamp_ns"] = path.origin_ns + (times * 1e9).astype(np.int64)
    open_s = path.seconds(open_ns)
    needed = open_s.searchsorted(times + _HELD_S) > open_s.searchsorted(times - _HELD_S)
    kept = piece.observations[needed[piece.observations["image"]]]
    seen = np.zeros(len(kept), visual_map.OBSERVATION)
    seen["image"], seen["landmark"], seen["pixel"] = kept["image"], kept["landmark"], kept["pixel"]
    seen["sigma"] = np.array([max(1.0, c.lens.width / 1000) for c in result.rig.cameras])[
        images["camera"][seen["image"]]
    ]
    assembly = Assembly(path, rows, images, piece.landmarks.copy(), seen, result.noise_m, bent=True)
    rig = replace(result.rig, elevation_offset_rad=0.0)  # the store has applied it
    for done, blur in enumerate(_BLURS):
        progress("Adjusting", done, len(_BLURS))
        adjust_piece(assembly, sweeps, blur, rig, None, MappingSettings())
    return piece.moved(path.knot_poses(), result.rig)


def _projectors(sweeps: list[Sweep], numbers: Array, path: Trajectory, noise_m: float) -> list[Array]:
    """The open directions of these sweeps, against a map of those round them."""
    voxels, projectors = VoxelMap(noise_m), []
    for number in np.unique(np.clip(numbers[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS), 0, len(sweeps) - 1)):
        voxels.add_from(sweeps[number].placed(path), path.at_stamps(sweeps[number].stamp_ns), sweeps[number].column_rad)
    for sweep in (sweeps[number] for number in numbers):
        origins = path.at(sweep.slice_times(path))[:, :3, 3]
        factors = point_factors(voxels, sweep.placed(path), sweep.weights, sweep.slices[0], origins, 0.0)
        projectors.append(find_degeneracy(factors).projector)
    return projectors
