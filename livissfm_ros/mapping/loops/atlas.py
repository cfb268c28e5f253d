"""The places of a recording, and the corrections that their graph makes to odometry."""

from dataclasses import dataclass

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import blended, invert, skew
from livissfm_ros.mapping.loops.place import WORDS, Place
from livissfm_ros.mapping.loops.plan_view import pixel_for, plan_image, signature
from livissfm_ros.mapping.loops.pose_graph import Edge, PoseGraph
from livissfm_ros.mapping.tracking.stretch import Stretch, rides

_DRIFT, _BREAK_SLACK_M = 0.03, 0.5
# A registration's own covariance knows nothing of errors in the map or the calibration.
_OPTIMISM = 10.0
_FLOOR = np.diag([1e-4] * 3 + [1e-3] * 3) ** 2


@dataclass(frozen=True)
class Entry:
    stretch: int
    sweep: int  # the middle one
    time: float
    odom_from_place: Array
    signature: Array
    words: Array
    rides: int  # in a lift, since its stretch began


@dataclass(frozen=True)
class Link:
    """A verified overlap. Between pieces it waits for a second opinion before it enters the graph."""

    edge: Edge
    score: float
    landmarks: Array


class Atlas:
    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self.graph = PoseGraph()
        self.loops: list[Link] = []
        self.proposals: list[Link] = []
        self.word_counts = np.zeros(WORDS, np.uint16)
        self.pixel_m = 0.0

    def add(self, place: Place, number: int, stretch: Stretch, sweep: int) -> None:
        self.pixel_m = self.pixel_m or pixel_for(place.range_m)
        time = float(stretch.sweeps["time"][sweep])
        plan = signature(plan_image(place.levelled(), self.pixel_m))
        entry = Entry(
            number,
            sweep,
            time,
            stretch.trajectory.at(time),
            plan,
            place.words(),
            len(rides(stretch.sweeps.rows[: sweep + 1])),
        )
        self.word_counts[entry.words] += 1
        follows = bool(self.entries) and self.entries[-1].stretch == number
        odometry = self._odometry(stretch, entry) if follows else None
        self.graph.add_place(self.map_from_odom(number) @ entry.odom_from_place, odometry)
        self.entries.append(entry)

    def places_of(self, stretch: int) -> list[int]:
        return [place for place, entry in enumerate(self.entries) if entry.stretch == stretch]

    def map_from_odom(self, stretch: int) -> Array:
        """At the newest place, if that is this stretch's."""
        return self._correction(-1) if self.entries and self.entries[-1].stretch == stretch else np.eye(4)

    def corrected(self, stretch: int, times: Array, poses: Array) -> Array:
        """Odometry poses in the map, blending the corrections of the places before and after each."""
        places = self.places_of(stretch)
        if not places or not len(times):
            return poses
        corrections = np.array([self._correction(place) for place in places])
        return blended(np.array([self.entries[place].time for place in places]), corrections, times, poses)

    def _correction(self, place: int) -> Array:
        return self.graph.poses[place] @ invert(self.entries[place].odom_from_place)

    def _odometry(self, stretch: Stretch, entry: Entry) -> Edge:
        """The edge from the previous place, with the uncertainty of the sweeps between them."""
        previous = self.entries[-1]
        sweeps = stretch.sweeps.rows[previous.sweep + 1 : entry.sweep + 1]
        positions = stretch.trajectory.at(np.r_[previous.time, sweeps["time"]])[:, :3, 3]
        levers = np.tile(np.eye(6), (len(sweeps), 1, 1))
        levers[:, 3:, :3] = -skew(positions[-1] - positions[1:])
        if (unknown := sweeps["degenerate"]).any():  # only then is a look at the whole stretch needed
            unknown = stretch.unknown()[previous.sweep + 1 : entry.sweep + 1]
        # Where cameras hold a direction, sweeps between images are no less sure than those with one.
        sure = np.minimum(1.0, 1e-3 / np.trace(sweeps["covariance"], axis1=1, axis2=2))
        gains = _OPTIMISM * np.where(unknown, 1.0, sure) * np.where(sweeps["suspect"], 25.0, 1.0)
        covariance = (levers @ (gains[:, None, None] * sweeps["covariance"] + _FLOOR) @ levers.transpose(0, 2, 1)).sum(
            0
        )
        axes = np.kron(np.eye(2), previous.odom_from_place[:3, :3])
        length_m = np.linalg.norm(np.diff(positions, axis=0), axis=1).sum()
        slack_m = _DRIFT * length_m + _BREAK_SLACK_M * (sweeps["suspect"].any() + np.count_nonzero(unknown))
        motion, number = invert(previous.odom_from_place) @ entry.odom_from_place, len(self.entries)
        return Edge(number - 1, number, motion, axes.T @ np.linalg.inv(covariance) @ axes, float(slack_m))
