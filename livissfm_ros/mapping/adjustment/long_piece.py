"""The final adjustment of a piece that is too long for one budget of points.

Sections are adjusted side by side, each with the whole budget, which settles the detail. Then some key sweeps of the
whole piece are adjusted, tied by the motions that the sections found, which brings revisited places together.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from livissfm_ros.geometry.poses import invert, transform
from livissfm_ros.geometry.trajectory import STENCIL, Trajectory
from livissfm_ros.mapping.adjustment.key_sweeps import tied_together
from livissfm_ros.mapping.adjustment.whole_piece import Read, adjust_piece, blurs, drop_outliers, load_sweeps
from livissfm_ros.mapping.assembly import Assembly
from livissfm_ros.mapping.tracking.prediction import joined
from livissfm_ros.sensors.rig import Rig
from livissfm_ros.settings.mapping import MappingSettings
from livissfm_ros.tasks import Workers

_SECTION_SWEEPS, _MARGIN_SWEEPS = 1000, 15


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
        stamps_ns, parts = piece.sweeps["stamp_ns"], piece.sweeps["part"]
        piece.trajectory = tied_together(
            piece, joined(*fine), lambda row: read(int(stamps_ns[row]))[parts[row]], rig, settings
        )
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
