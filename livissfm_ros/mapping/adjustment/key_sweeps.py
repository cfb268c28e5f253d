"""A long path whose detail is settled, bent by some key sweeps until the places that it revisits agree."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.beams import raised
from livissfm_ros.geometry.poses import angle_of, blended, invert, transform
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.lidar.sweep import Sweep
from livissfm_ros.mapping.adjustment.priors import measured_motions
from livissfm_ros.mapping.adjustment.whole_piece import adjust_piece, blurs, points_per_sweep
from livissfm_ros.mapping.assembly import Assembly
from livissfm_ros.mapping.tracking.prediction import PAUSE_S
from livissfm_ros.mapping.tracking.stretch import unknown_sweeps
from livissfm_ros.runtime import release_freed_memory
from livissfm_ros.sensors.rig import Rig
from livissfm_ros.settings.mapping import MappingSettings

LONG_SWEEPS = 2500  # more are too many for one budget of points
_KEYS, _WIDEST_KEY_STEP = 2000, 1.0  # the step is in scene distances and radians
_DRIFT = np.repeat([1e-4, 1e-3], 3)  # of the settled path, in radians and metres, growing with the root of the way
_BLIND_GAIN = 1e4
_SWAY_SWEEPS = 10  # motion is measured over so many, or a hand's sway would count as way


def tied_together(
    piece: Assembly, fine: Trajectory, sweep_at: Callable[[int], Sweep], rig: Rig, settings: MappingSettings
) -> Trajectory:
    """The fine path, whose loops may lie open, drawn onto the piece's and settled there. `sweep_at` takes a row."""
    rows, poses = piece.sweeps, fine.at(piece.sweeps["time"])
    keys, ways_m = _keys(rows, poses)
    motions = invert(poses[keys[:-1]]) @ poses[keys[1:]]
    prior = partial(measured_motions, motions, np.diff(ways_m)[:, None] * _DRIFT**2)
    times, origin = rows["time"][keys], rig.mounts[0, :3, 3]
    count = points_per_sweep(2 * len(keys))  # half of the budget does, as the motions hold the detail

    def rigid(key: int) -> Sweep:
        sweep = sweep_at(key).sample(count)
        placed = fine.place(sweep.stamp_ns, raised(sweep.points, rig.elevation_offset_rad, origin), sweep.offsets_s)
        points, middle_ns = transform(invert(poses[key]), placed), fine.origin_ns + round(rows["time"][key] * 1e9)
        return replace(sweep, stamp_ns=middle_ns, points=points.astype(np.float32), offsets_s=None, span_s=(0.0, 0.0))

    coarse = Trajectory.from_poses(fine.origin_ns, times, piece.trajectory.at(times))
    no_tracks = piece.images[:0], piece.landmarks[:0], piece.observations[:0]
    whole, sweeps = Assembly(coarse, rows[keys], *no_tracks, piece.noise_m, piece.bent), list(map(rigid, keys.tolist()))
    for blur in blurs(whole):
        release_freed_memory()
        adjust_piece(whole, sweeps, blur, replace(rig, elevation_offset_rad=0.0), None, settings, prior)
    changes = coarse.knot_poses() @ invert(poses[keys])
    return Trajectory.from_poses(fine.origin_ns, fine.times, blended(times, changes, fine.times, fine.knot_poses()))


def _keys(rows: Array, poses: Array) -> tuple[Array, Array]:
    """Rows evenly along the motion, and the way to each, in which a step that nothing measured counts far more."""
    ends = np.r_[0 : len(rows) - 1 : _SWAY_SWEEPS, len(rows) - 1]
    moves = invert(poses[ends[:-1]]) @ poses[ends[1:]]
    strides = np.linalg.norm(moves[:, :3, 3], axis=1) / rows["range_m"][ends[1:]] + angle_of(moves) + 1e-6
    gone = np.interp(np.arange(len(rows)), ends, np.r_[0, np.cumsum(strides)])
    marks = np.linspace(0, gone[-1], max(_KEYS, int(gone[-1] / _WIDEST_KEY_STEP)))
    keys = np.unique(np.searchsorted(gone, marks).clip(max=len(rows) - 1))
    blind = unknown_sweeps(rows)[1:] | rows["suspect"][1:] | (np.diff(rows["time"]) > PAUSE_S) | (rows["fit"][1:] == 1)
    lengths_m = np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1)
    return keys, np.r_[0, np.cumsum((lengths_m + 0.01) * np.where(blind, _BLIND_GAIN, 1.0))][keys]
