"""The final adjustment of a piece that is too long for one budget of points.

Sections are adjusted side by side, each with the whole budget, which settles the detail. Then some key sweeps of the
whole piece are adjusted, tied by the motions that the sections found, which brings revisited places together.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from livissfm_ros.geometry.beams import raised
from livissfm_ros.geometry.poses import angle_of, blended, invert, transform
from livissfm_ros.geometry.trajectory import STENCIL, Trajectory
from livissfm_ros.lidar.sweep import Sweep
from livissfm_ros.mapping.adjustment.priors import measured_motions
from livissfm_ros.mapping.adjustment.whole_piece import (
    adjust_piece,
    blurs,
    drop_outliers,
    load_sweeps,
    points_per_sweep,
)
from livissfm_ros.mapping.assembly import Assembly
from livissfm_ros.mapping.tracking.prediction import PAUSE_S, joined
from livissfm_ros.mapping.tracking.stretch import unknown_sweeps
from livissfm_ros.sensors.rig import Rig
from livissfm_ros.settings.mapping import MappingSettings
from livissfm_ros.tasks import Workers

LONG_SWEEPS = 2500
_SECTION_SWEEPS, _MARGIN_SWEEPS = 1000, 15
_KEYS, _WIDEST_KEY_STEP = 2000, 0.5  # the step is in scene distances and radians
_DRIFT = np.repeat([1e-4, 1e-3], 3)  # of a section, in radians and metres, growing with the root of the way
_BLIND_GAIN = 1e4

Read = Callable[[int], list[Sweep]]


def adjust_long_piece(
    piece: Assembly,
    read: Read,
    rig: Rig,
    believed: Rig | None,
    settings: MappingSettings,
    workers: Workers,
    progress: Callable[[int, int], None],
) -> Rig:
    """In place. `read` must be fit for a task."""
    count = -(-len(piece.sweeps) // _SECTION_SWEEPS)
    borders = np.linspace(0, len(piece.sweeps), count + 1).astype(int).tolist()
    seams = [-np.inf, *piece.sweeps["time"][borders[1:-1]], np.inf]
    fine: list[Trajectory] = []
    sections: list[Assembly] = []
    rigs, change = [], np.eye(4)
    task = partial(_adjust_section, read, rig, believed, settings)
    for number, (section, refined) in enumerate(workers.map(task, _sections(piece, borders, seams))):
        path = section.trajectory
        if sections:
            change = change @ sections[-1].trajectory.at(seams[number]) @ invert(path.at(seams[number]))
        own = path[slice(*path.times.searchsorted(seams[number : number + 2]))]
        fine.append(Trajectory.from_poses(own.origin_ns, own.times, change @ own.knot_poses()))
        sections.append(section)
        rigs.append(refined)
        progress(number + 1, count + 1)
    rig = _one_rig(rigs, sections)
    if settings.adjustment == "joint":
        piece.trajectory = _tied_together(piece, joined(*fine), read, rig, settings)
    _gather_tracks(piece, sections)
    return rig


def _sections(piece: Assembly, borders: list[int], seams: list[float]) -> Iterator[Assembly]:
    """Each with a margin of sweeps, and its own copies of the landmarks that it sees."""
    path, seen = piece.trajectory, piece.observations
    owners = np.searchsorted(seams, path.seconds(piece.images["lidar_stamp_ns"]), "right") - 1
    for number, (first, end) in enumerate(pairwise(borders)):
        sweeps = piece.sweeps[max(first - _MARGIN_SWEEPS, 0) : end + _MARGIN_SWEEPS]
        since, until = path.times.searchsorted(sweeps["time"][[0, -1]])
        images, own = np.flatnonzero(owners == number), seen[(owners == number)[seen["image"]]]
        landmarks, own["landmark"] = np.unique(own["landmark"], return_inverse=True)
        own["image"] = np.searchsorted(images, own["image"])
        knots = path[max(since - STENCIL, 0) if first else 0 : until + STENCIL if end < borders[-1] else None].copy()
        yield Assembly(knots, sweeps, piece.images[images], piece.landmarks[landmarks], own, piece.noise_m, piece.bent)


def _adjust_section(
    read: Read, rig: Rig, believed: Rig | None, settings: MappingSettings, section: Assembly
) -> tuple[Assembly, Rig]:
    sweeps = load_sweeps(section, read)
    for blur in blurs(section):
        rig = adjust_piece(section, sweeps, blur, rig, believed, settings)
    drop_outliers(section, rig)
    return replace(section, sweeps=section.sweeps[:0]), rig


def _one_rig(rigs: list[Rig], sections: list[Assembly]) -> Rig:
    """Each camera as the section that saw most of it has it, with a clock that runs through those of all."""
    cameras = []
    for number in range(len(rigs[0].cameras)):
        seen = [each.images[each.observations["image"]] for each in sections]
        stamps_ns = [images["stamp_ns"][images["camera"] == number] for images in seen]
        counts = np.array([len(own) for own in stamps_ns])
        camera = rigs[int(counts.argmax())].cameras[number]
        if camera.clock_origin_ns and len(used := np.flatnonzero(counts > counts.max() / 10)) > 1:
            middles_ns = np.array([int(np.median(stamps_ns[k])) for k in used])
            lags_s = [float(rigs[k].cameras[number].lag_s(middle)) for k, middle in zip(used, middles_ns, strict=True)]
            drift, offset_s = np.polyfit((middles_ns - camera.clock_origin_ns) * 1e-9, lags_s, 1, w=counts[used] ** 0.5)
            camera = replace(camera, clock_offset_s=float(offset_s), clock_drift=float(drift))
        cameras.append(camera)
    elevation_rad = float(np.median([rig.elevation_offset_rad for rig in rigs]))
    return replace(rigs[0], cameras=tuple(cameras), elevation_offset_rad=elevation_rad)


def _tied_together(piece: Assembly, fine: Trajectory, read: Read, rig: Rig, settings: MappingSettings) -> Trajectory:
    """The sections' path, whose loops lie open, drawn onto the piece's and settled there."""
    rows, poses = piece.sweeps, fine.at(piece.sweeps["time"])
    moves = invert(poses[:-1]) @ poses[1:]
    lengths_m = np.linalg.norm(moves[:, :3, 3], axis=1)
    gone = np.r_[0, np.cumsum(lengths_m / rows["range_m"][1:] + angle_of(moves) + 1e-6)]
    marks = np.linspace(0, gone[-1], max(_KEYS, int(gone[-1] / _WIDEST_KEY_STEP)))
    keys = np.unique(np.searchsorted(gone, marks).clip(max=len(rows) - 1))
    blind = unknown_sweeps(rows)[1:] | rows["suspect"][1:] | (np.diff(rows["time"]) > PAUSE_S) | (rows["fit"][1:] == 1)
    ways_m = np.r_[0, np.cumsum((lengths_m + 0.01) * np.where(blind, _BLIND_GAIN, 1.0))][keys]
    motions = invert(poses[keys[:-1]]) @ poses[keys[1:]]
    prior = partial(measured_motions, motions, np.diff(ways_m)[:, None] * _DRIFT**2)

    def rigid(key: int) -> Sweep:
        sweep = read(int(rows["stamp_ns"][key]))[rows["part"][key]].sample(points_per_sweep(len(keys)))
        placed = fine.place(sweep.stamp_ns, raised(sweep.points, rig.elevation_offset_rad, origin), sweep.offsets_s)
        points, middle_ns = transform(invert(poses[key]), placed), fine.origin_ns + round(rows["time"][key] * 1e9)
        return replace(sweep, stamp_ns=middle_ns, points=points.astype(np.float32), offsets_s=None, span_s=(0.0, 0.0))

    times, origin = rows["time"][keys], rig.mounts[0, :3, 3]
    coarse = Trajectory.from_poses(fine.origin_ns, times, piece.trajectory.at(times))
    no_tracks = piece.images[:0], piece.landmarks[:0], piece.observations[:0]
    whole, sweeps = Assembly(coarse, rows[keys], *no_tracks, piece.noise_m, piece.bent), list(map(rigid, keys))
    for blur in blurs(whole):
        adjust_piece(whole, sweeps, blur, replace(rig, elevation_offset_rad=0.0), None, settings, prior)
    changes = coarse.knot_poses() @ invert(poses[keys])
    return Trajectory.from_poses(fine.origin_ns, fine.times, blended(times, changes, fine.times, fine.knot_poses()))


def _gather_tracks(piece: Assembly, sections: list[Assembly]) -> None:
    """Each landmark moves with an image that sees it."""
    landmarks, images, count = [], 0, 0
    for section in sections:
        seen, stamps_ns = section.observations, section.images["lidar_stamp_ns"]
        owners = np.zeros(len(section.landmarks), int)
        owners[seen["landmark"]] = seen["image"]
        changes = piece.trajectory.at_stamps(stamps_ns) @ invert(section.trajectory.at_stamps(stamps_ns))
        landmarks.append(transform(changes[owners], section.landmarks))
        seen["image"], seen["landmark"] = seen["image"] + images, seen["landmark"] + count
        images, count = images + len(stamps_ns), count + len(owners)
    piece.images = np.concatenate([section.images for section in sections])
    piece.observations = np.concatenate([section.observations for section in sections])
    piece.landmarks = np.concatenate(landmarks)
