"""Bundle adjustment of a piece whose tracking is long past, from its stored scans."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from itertools import chain

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.kernels import in_parallel
from livissfm_ros.lidar.degeneracy import find_degeneracy
from livissfm_ros.lidar.point_factors import point_factors
from livissfm_ros.lidar.sweep import Sweep
from livissfm_ros.lidar.voxel_map import VoxelMap
from livissfm_ros.mapping.adjustment.key_sweeps import LONG_SWEEPS, tied_together
from livissfm_ros.mapping.adjustment.whole_piece import Read, adjust_piece, blurs, points_per_sweep
from livissfm_ros.mapping.assembly import Assembly
from livissfm_ros.mapping.map_result import MapResult, Piece
from livissfm_ros.mapping.tracking.stretch import SWEEP
from livissfm_ros.sensors.rig import Rig
from livissfm_ros.settings.mapping import MappingSettings
from livissfm_ros.vision import visual_map

_NEIGHBOURS, _HELD_S = 10, 1.0
_SCANS_PER_RANGE = 50


def settle(piece: Piece, result: MapResult, read: Read, progress: Callable[[str, int, int], None]) -> Piece:
    """Calibration stays as each run found it."""
    rig = replace(result.rig, elevation_offset_rad=0.0)  # the store has applied it
    progress("Adjusting", 0, 1)
    path = (_by_keys if len(piece.scans) > LONG_SWEEPS else _in_one)(piece, rig, result.noise_m, read)
    progress("Adjusting", 1, 1)
    return piece.moved(path.knot_poses(), result.rig)


def _by_keys(piece: Piece, rig: Rig, noise_m: float, read: Read) -> Trajectory:
    """Each run has settled its own detail already."""
    path, scans = piece.trajectory, piece.scans
    rows = np.zeros(len(scans), SWEEP)
    for name in ("stamp_ns", "fit", "degenerate"):
        rows[name] = scans[name]
    rows["time"], rows["located"] = path.seconds(scans["stamp_ns"]), ~scans["unknown"]

    @lru_cache(4 * _NEIGHBOURS)
    def sweep_at(row: int) -> Sweep:
        """Or a neighbour's, since a scan that was tracked in a batch may have no points of its own."""
        stamps_ns = chain(scans["stamp_ns"][row:], scans["stamp_ns"][row::-1])
        return next(sweep for stamp_ns in stamps_ns for sweep in read(int(stamp_ns)))

    spots = range(0, len(rows), _SCANS_PER_RANGE)
    rows["range_m"] = np.interp(np.arange(len(rows)), spots, [sweep_at(row).range_m for row in spots])
    rows["projector"] = _projectors(sweep_at, scans["degenerate"], path, noise_m)
    no_tracks = np.zeros(0, visual_map.IMAGE), np.zeros((0, 3)), np.zeros(0, visual_map.OBSERVATION)
    return tied_together(Assembly(path, rows, *no_tracks, noise_m, bent=True), path, sweep_at, rig, MappingSettings())


def _in_one(piece: Piece, rig: Rig, noise_m: float, read: Read) -> Trajectory:
    """Images take part only where geometry leaves a direction open."""
    path, count = piece.trajectory.copy(), points_per_sweep(len(piece.scans))
    by_scan = in_parallel(
        lambda stamp_ns: [each.sample(count) for each in read(stamp_ns)], piece.scans["stamp_ns"].tolist()
    )
    sweeps = [sweep for own in by_scan for sweep in own]
    rows = np.zeros(len(sweeps), SWEEP)
    rows["time"] = [sweep.slice_times(path).mean() for sweep in sweeps]
    open_ns = piece.scans["stamp_ns"][piece.scans["degenerate"]]
    rows["projector"] = _projectors(sweeps.__getitem__, np.isin([s.stamp_ns for s in sweeps], open_ns), path, noise_m)
    images, times = np.zeros(len(piece.images), visual_map.IMAGE), piece.image_times(rig)
    images["camera"], images["stamp_ns"] = piece.images["camera"], piece.images["stamp_ns"]
    images["lidar_stamp_ns"] = path.origin_ns + (times * 1e9).astype(np.int64)
    open_s = path.seconds(open_ns)
    needed = open_s.searchsorted(times + _HELD_S) > open_s.searchsorted(times - _HELD_S)
    kept = piece.observations[needed[piece.observations["image"]]]
    seen = np.zeros(len(kept), visual_map.OBSERVATION)
    seen["image"], seen["landmark"], seen["pixel"] = kept["image"], kept["landmark"], kept["pixel"]
    seen["sigma"] = np.array([max(1.0, c.lens.width / 1000) for c in rig.cameras])[images["camera"][seen["image"]]]
    assembly = Assembly(path, rows, images, piece.landmarks.copy(), seen, noise_m, bent=True)
    for blur in blurs(assembly):
        adjust_piece(assembly, sweeps, blur, rig, None, MappingSettings())
    return path


def _projectors(sweep_at: Callable[[int], Sweep], degenerate: Array, path: Trajectory, noise_m: float) -> Array:
    """For each sweep. The open directions of a degenerate one are found against a map of those round it."""
    projectors, numbers = np.tile(np.eye(6, dtype="f4"), (len(degenerate), 1, 1)), np.flatnonzero(degenerate)
    for run in np.array_split(numbers, len(numbers) // _NEIGHBOURS + 1):
        voxels, near = VoxelMap(noise_m), run[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS)
        for sweep in map(sweep_at, np.unique(near.clip(0, len(degenerate) - 1)).tolist()):
            voxels.add_from(sweep.placed(path), path.at_stamps(sweep.stamp_ns), sweep.column_rad)
        for number in run.tolist():
            origins = path.at((sweep := sweep_at(number)).slice_times(path))[:, :3, 3]
            factors = point_factors(voxels, sweep.placed(path), sweep.weights, sweep.slices[0], origins, 0.0)
            projectors[number] = find_degeneracy(factors).projector
    return projectors
