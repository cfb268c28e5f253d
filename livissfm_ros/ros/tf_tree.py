"""The TF tree as other nodes publish it, and where REP 105 leaves room in it for a mapper."""

from bisect import bisect_left
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import apply_step, make_pose, step_between
from livissfm_ros.settings.ros import RosSettings

_HISTORY = 60_000  # per moving edge: ten minutes at 100 Hz, for a mapper that lags
_REACH_NS = 200_000_000  # how far past its ends a history still holds


@dataclass
class _Edge:
    parent: str
    moves: bool = False
    stamps_ns: list[int] = field(default_factory=list)
    rows: list[tuple[float, ...]] = field(default_factory=list)

    def at(self, stamp_ns: int) -> Array | None:
        if not self.moves:
            return _pose(self.rows[-1])  # fixed mounts are often repeated on /tf, with stamps of any clock
        if not self.stamps_ns[0] - _REACH_NS <= stamp_ns <= self.stamps_ns[-1] + _REACH_NS:
            return None
        after = bisect_left(self.stamps_ns, stamp_ns)
        if after in (0, len(self.rows)):
            return _pose(self.rows[max(after - 1, 0)])
        start, end = _pose(self.rows[after - 1]), _pose(self.rows[after])
        share = (stamp_ns - self.stamps_ns[after - 1]) / (self.stamps_ns[after] - self.stamps_ns[after - 1])
        return apply_step(start, share * step_between(start, end))


@dataclass(frozen=True)
class Role:
    """What the mapper may publish."""

    correction: bool = False  # map -> odom
    body: str = ""  # odom -> this frame; empty if the odom frame is not ours
    objection: str = ""


class TfTree:
    def __init__(self) -> None:
        self._edges: dict[str, _Edge] = {}

    def add(self, parent: str, child: str, stamp_ns: int, row: tuple[float, ...], static: bool) -> None:
        """`row` is x y z and the quaternion x y z w."""
        if not (np.isfinite(sum(row)) and any(row[3:])):
            return
        parent, child = parent.lstrip("/"), child.lstrip("/")
        edge = self._edges.get(child)
        if edge is None or static or edge.parent != parent or stamp_ns < edge.stamps_ns[-1] - 10**9:
            edge = self._edges[child] = _Edge(parent)
        elif stamp_ns <= edge.stamps_ns[-1]:
            return
        edge.stamps_ns.append(0 if static else stamp_ns)
        edge.rows.append(row)
        edge.moves |= row != edge.rows[0]
        if len(edge.rows) > _HISTORY * 1.1:
            del edge.stamps_ns[:-_HISTORY], edge.rows[:-_HISTORY]

    def chain(self, frame: str) -> list[str]:
        """The frame and its ancestors, up to the root."""
        frames = [frame]
        while frames[-1] in self._edges and self._edges[frames[-1]].parent not in frames:
            frames.append(self._edges[frames[-1]].parent)
        return frames

    def lookup(self, ancestor: str, frame: str, stamp_ns: int) -> Array | None:
        """`ancestor_from_frame`, if it is known for that time."""
        frames, pose = self.chain(frame), np.eye(4)
        if ancestor not in frames:
            return None
        for child in frames[: frames.index(ancestor)]:
            parent_from_child = self._edges[child].at(stamp_ns)
            if parent_from_child is None:
                return None
            pose = parent_from_child @ pose
        return pose

    def newest_ns(self, frame: str) -> int:
        """The last stamp on /tf on the way from a frame to its root."""
        return max((self._edges[child].stamps_ns[-1] for child in self.chain(frame)[:-1]), default=0)

    def first_ns(self, parent: str, frame: str) -> int:
        """Since when another node publishes the edge below `parent` that leads to a frame."""
        frames = self.chain(frame)
        return self._edges[frames[frames.index(parent) - 1]].stamps_ns[0]

    def role(self, lidar: str, settings: RosSettings) -> Role:
        odom, frames = settings.odom_frame, self.chain(lidar)
        if not lidar or lidar in (odom, settings.map_frame):
            return Role(objection=f"The scans are in the frame '{lidar}', which cannot be the LiDAR's own.")
        for frame in (odom, *frames[:-1]):
            parent = self._edges[frame].parent if frame in self._edges else None
            if parent and (frame == odom or parent == settings.map_frame):
                return Role(objection=f"Another node publishes {parent} -> {frame}.")
        if frames[-1] in self._edges or self.chain(settings.map_frame)[-1] == frames[-1]:
            return Role(objection=f"The frames above '{lidar}' would form a circle.")
        if odom in frames:
            return Role(correction=True)
        if any(edge.parent == odom for edge in self._edges.values()):
            return Role(objection=f"Another node publishes the frame '{odom}', and TF does not join '{lidar}' to it.")
        above_body = frames[frames.index(settings.base_frame) if settings.base_frame in frames else 0 : -1]
        for edge in (self._edges[frame] for frame in above_body):
            if edge.moves:
                return Role(objection=f"Another node moves the LiDAR in '{edge.parent}'. Set ros.odom_frame to that.")
        return Role(correction=True, body=frames[-1])


def _pose(row: tuple[float, ...]) -> Array:
    return make_pose(Rotation.from_quat(row[3:]).as_matrix(), np.array(row[:3]))
