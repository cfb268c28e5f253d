"""Stretches put together into the pieces of the map, in the frames that the pose graph gives them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_matrix, csgraph

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import invert, transform
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.mapping.loops.atlas import Atlas
from livissfm_ros.mapping.tracking.prediction import joined
from livissfm_ros.mapping.tracking.stretch import Stretch, turned

_BEND_M = 0.06
_LEAST_SWEEPS = 5  # a shorter piece is more likely a blinded sensor than a map


@dataclass
class Assembly:
    """The rows are those of `Stretch` and `VisualMap`."""

    trajectory: Trajectory
    sweeps: Array
    images: Array
    landmarks: Array
    observations: Array
    noise_m: float
    bent: bool  # loops moved it noticeably
    objections: list[tuple[int, int]] | None = None  # of a witness to its final path, once there is one


def assemble(stretches: Sequence[Stretch], atlas: Atlas) -> list[Assembly]:
    """The largest piece comes first."""
    groups: dict[int, list[int]] = {}
    for number in range(len(stretches)):
        places = atlas.places_of(number)
        groups.setdefault(atlas.graph.components[places[0]] if places else -1 - number, []).append(number)
    pieces = [_assemble({number: stretches[number] for number in group}, atlas) for group in groups.values()]
    pieces.sort(key=lambda piece: -len(piece.sweeps))
    return pieces[:1] + [piece for piece in pieces[1:] if len(piece.sweeps) >= _LEAST_SWEEPS]


def _assemble(stretches: dict[int, Stretch], atlas: Atlas) -> Assembly:
    trajectories: list[Trajectory] = []
    images: list[Array] = []
    landmarks: list[Array] = []
    sweeps, observations = [], []
    first_landmark, bend_m = {}, 0.0
    for number, stretch in stretches.items():
        odometry, visual = stretch.trajectory, stretch.visual
        poses = atlas.corrected(number, odometry.times, odometry.knot_poses())
        trajectory = Trajectory.from_poses(odometry.origin_ns, odometry.times, poses)
        bend_m = max(bend_m, float(np.abs(trajectory.positions - odometry.positions).max()))
        start = np.searchsorted(odometry.times, trajectories[-1].times[-1] + 1e-3) if trajectories else 0
        trajectories.append(trajectory[min(int(start), len(trajectory) - 1) :])

        times = stretch.sweeps["time"]
        sweeps.append(turned(stretch.sweeps.rows, trajectory.at(times) @ invert(odometry.at(times))))

        seen, stamps = visual.observations.rows.copy(), visual.images["lidar_stamp_ns"]
        owners = np.zeros(len(visual.landmarks), int)
        owners[seen["landmark"]] = seen["image"]
        changes = trajectory.at_stamps(stamps) @ invert(odometry.at_stamps(stamps))
        first_landmark[number] = sum(map(len, landmarks))
        seen["landmark"] += first_landmark[number]
        seen["image"] += sum(map(len, images))
        landmarks.append(transform(changes[owners], visual.landmarks["position"]))
        images.append(visual.images.rows)
        observations.append(seen)

    loops = [loop for loop in atlas.loops if loop.edge.trusted and atlas.entries[loop.edge.later].stretch in stretches]
    same = [
        loop.landmarks
        + np.array([first_landmark[atlas.entries[end].stretch] for end in (loop.edge.earlier, loop.edge.later)])
        for loop in loops
    ]
    positions, seen = np.concatenate(landmarks), np.concatenate(observations)
    if same and len(pairs := np.concatenate(same)):
        positions, seen = _merged(positions, seen, pairs)
    noise_m = float(np.median(np.concatenate(sweeps)["noise_m"]))
    parts = np.concatenate(sweeps), np.concatenate(images), positions, seen
    return Assembly(joined(*trajectories), *parts, noise_m, len(stretches) > 1 or bend_m > _BEND_M)


def _merged(positions: Array, observations: Array, pairs: Array) -> tuple[Array, Array]:
    """Landmarks that a loop found to be the same become one, which ties the loop in bundle adjustment."""
    links = coo_matrix((np.ones(len(pairs)), tuple(pairs.T)), (len(positions),) * 2)
    labels = csgraph.connected_components(links, directed=False)[1]
    observations["landmark"] = labels[observations["landmark"]]
    _, once = np.unique(observations["landmark"].astype(np.int64) << 32 | observations["image"], return_index=True)
    return positions[np.unique(labels, return_index=True)[1]], observations[once]
