"""Cuts the tracked path into places as it grows, and has each one looked for among the earlier ones."""

from pathlib import Path

import numpy as np

from livissfm_ros.mapping.loops.closing import close_loops
from livissfm_ros.mapping.loops.place import Place, place_loader
from livissfm_ros.mapping.state import State
from livissfm_ros.mapping.storage.prepared import PreparedFrames

_LENGTH = 1.0  # of a place's path, in scene distances
_SWEEPS_USED, _PLACES_KEPT = 24, 10


def add_places(state: State, frames: PreparedFrames, folder: Path) -> bool:
    """Returns whether a loop moved earlier poses."""
    odometry, moved = state.odometry, False
    load = place_loader(folder, _PLACES_KEPT)
    while state.placed[0] < len(odometry.stretches):
        number, first = state.placed
        stretch = odometry.stretches[number]
        settled = odometry.settled(stretch)
        growing = settled < len(stretch.sweeps)
        rows = stretch.sweeps.rows[first:settled]
        positions = stretch.trajectory.at(rows["time"])[:, :3, 3]
        far = np.flatnonzero(np.linalg.norm(positions - positions[:1], axis=1) > _LENGTH * rows["range_m"])
        if not len(far) and growing:
            break
        rows = rows[: far[0] + 1] if len(far) else rows
        state.placed = (number, first + len(rows)) if len(far) else (number + 1, 0)
        if len(rows) < 3:
            continue
        used = rows[np.unique(np.linspace(0, len(rows) - 1, _SWEEPS_USED).astype(int))]
        sweeps = [frames.sweeps(stamp)[part] for stamp, part in used[["stamp_ns", "part"]].tolist()]
        path = positions[: len(rows)]
        middle = int(np.argmin(np.linalg.norm(path - (path[0] + path[-1]) / 2, axis=1)))
        place = Place.of(stretch, sweeps, float(rows["time"][middle]))
        place.save(folder / f"{len(state.atlas.entries)}.npz")
        state.atlas.add(place, number, stretch, first + middle)
        moved |= close_loops(state.atlas, place, load)
    return moved
