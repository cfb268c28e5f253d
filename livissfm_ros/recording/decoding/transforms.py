"""The rigid part of the tf tree."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import angle_of, invert, make_pose
from livissfm_ros.recording.sources.messages import frame_name

_STILL_M, _STILL_RAD = 2e-3, 2e-3


@dataclass
class _Link:
    parent: str
    parent_from_child: Array
    static: bool
    moves: bool = False


class TransformTree:
    """Links from /tf count as well as those from /tf_static, for as long as they are not seen to move."""

    def __init__(self) -> None:
        self._links: dict[str, _Link] = {}  # by child

    def add(self, message: Any, static: bool) -> None:
        for stamped in message.transforms:
            parent, child = frame_name(stamped.header.frame_id), frame_name(stamped.child_frame_id)
            known = self._links.get(child)
            if parent == child or (known and not static and (known.static or known.moves)):
                continue
            if (pose := _pose(stamped.transform)) is None:
                continue
            if known is None or static:
                self._links[child] = _Link(parent, pose, static)
            else:
                change = invert(known.parent_from_child) @ pose
                moved = np.linalg.norm(change[:3, 3]) > _STILL_M or angle_of(change) > _STILL_RAD
                known.moves = bool(moved) or parent != known.parent

    def fix(self, parent: str, child: str, parent_from_child: Array) -> None:
        """A calibration file's link, which overrides the recorded one."""
        if parent in self._links and self._links[parent].parent == child:
            parent, child, parent_from_child = child, parent, invert(parent_from_child)
        if parent != child:
            self._links[child] = _Link(parent, parent_from_child, static=True)

    def frames(self) -> list[str]:
        return sorted({*self._links, *(link.parent for link in self._links.values())})

    def lookup(self, target: str, source: str) -> Array | None:
        """`target_from_source`, if rigid links join the frames."""
        sides = self._sides(target, source)
        if sides is None or self.moving_between(target, source):
            return None
        poses = [np.eye(4), np.eye(4)]
        for index, children in enumerate(sides):
            for child in children:
                poses[index] = self._links[child].parent_from_child @ poses[index]
        return invert(poses[0]) @ poses[1]

    def moving_between(self, target: str, source: str) -> list[str]:
        """The frames on the way that move against their parents."""
        return [child for side in self._sides(target, source) or () for child in side if self._links[child].moves]

    def is_static(self, target: str, source: str) -> bool:
        sides = self._sides(target, source)
        return sides is not None and all(self._links[child].static for side in sides for child in side)

    def _sides(self, target: str, source: str) -> tuple[list[str], list[str]] | None:
        """The frames from each end up to, but without, their common ancestor."""
        up, other = self.ancestors(target), self.ancestors(source)
        common = next((frame for frame in up if frame in other), "")
        return (up[: up.index(common)], other[: other.index(common)]) if common else None

    def ancestors(self, frame: str) -> list[str]:
        chain = {frame: None}
        while frame in self._links and (frame := self._links[frame].parent) not in chain:
            chain[frame] = None
        return list(chain)


def _pose(transform: Any) -> Array | None:
    turn, shift = transform.rotation, transform.translation
    numbers = np.array([turn.x, turn.y, turn.z, turn.w, shift.x, shift.y, shift.z], float)
    if not (np.abs(numbers) < 1e9).all() or not 0.9 < np.linalg.norm(numbers[:4]) < 1.1:
        return None
    return make_pose(Rotation.from_quat(numbers[:4]).as_matrix(), numbers[4:])
