"""The topics under `~/view`. They are in the level frame, and so can be shown without TF."""

import time
from collections.abc import Callable

import numpy as np
from rclpy.duration import Duration
from rclpy.node import Node
from visualization_msgs.msg import Marker, MarkerArray

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.ros.markers import Drawing, drawing, no_markers, serialise
from livissfm_ros.ros.pace import IDLE_SHARE, Pace
from livissfm_ros.ros.preview import spread
from livissfm_ros.ros.view.picture import DOT, Patch, Picture
from livissfm_ros.ros.view.sketch import Sketch
from livissfm_ros.ros.view.viewpoint import Viewpoint
from livissfm_ros.settings.ros import RosSettings

_PICTURE_SHARE, _PATH_SHARE = 0.055, 0.01
_PAINT_S, _IDLE_PAINT_S = 0.025, 0.2
_MESSAGE_DOTS = 150_000
_REST_S = 3.0  # between messages with nothing new: an RViz that draws slowly serves no other topic while they queue
_FAR_POSES, _NEAR_POSES, _SCAN_DOTS = 1000, 300, 2500
_DRIFT_M = 12.0  # how far the view of a finished map leaves the sensor for the middle of the path
_PATH, _DOUBT, _SCAN = (0.1, 1.0, 0.45), (1.0, 0.05, 0.05), (1.0, 1.0, 1.0)
# Where no camera saw: from the ground, through the sensor's height, to far above.
_RISES_M = (-1.8, -1.0, 0.2, 3.0)
_TINTS = np.array([(0.8, 0.85, 1.0), (1.0, 1.3, 1.6), (1.7, 1.7, 1.6), (2.0, 1.7, 1.2)])


class View:
    """Used from the mapper's thread only."""

    def __init__(self, node: Node, settings: RosSettings, caption: Callable[[], str]) -> None:
        self._frame, self._viewpoint = settings.level_frame, Viewpoint(node, settings, caption)
        self._map = node.create_publisher(MarkerArray, "~/view/map", 20)
        self._path = node.create_publisher(MarkerArray, "~/view/path", 10)
        self._picture_pace, self._path_pace, self._follow_pace = Pace(1.0), Pace(0.2), Pace(0.05)
        self._viewers = self._turn = self._most_patches = 0
        self._sent_s = 0.0
        self._sent: tuple[Picture | None, Array | None] = None, None

    @property
    def watched(self) -> bool:
        return bool(self._map.get_subscription_count() or self._path.get_subscription_count())

    def update(self, sketch: Sketch, idle: bool) -> None:
        if not self.watched:
            self._viewers = 0
        elif sketch.known and len(sketch.track):
            if self._picture_pace.due(IDLE_SHARE if idle else _PICTURE_SHARE):
                with self._picture_pace.working():
                    sketch.grow(_IDLE_PAINT_S if idle else _PAINT_S)
                    self._send_picture(sketch, idle)
            if self._follow_pace.due():
                with self._follow_pace.working():
                    self._viewpoint.look_at(_focus(sketch), sketch.level_from_map)
            if self._path_pace.due(IDLE_SHARE if idle else _PATH_SHARE):
                with self._path_pace.working():
                    self._send_path(sketch, with_scan=not sketch.finished)

    def end_mapping(self, sketch: Sketch) -> None:
        if self.watched and sketch.known and len(sketch.track):
            self._viewpoint.look_at(_focus(sketch), sketch.level_from_map)
            self._send_path(sketch, with_scan=False)

    def show_final(self, sketch: Sketch) -> None:
        """All at once, as the node may be about to exit."""
        self.end_mapping(sketch)
        self._send_picture(sketch, idle=False)
        while sketch.picture and sketch.picture.changed and self._viewers:
            self._send_picture(sketch, idle=False)
        for publisher in (self._map, self._path):
            publisher.wait_for_all_acked(Duration(seconds=2))

    def _send_picture(self, sketch: Sketch, idle: bool) -> None:
        picture, viewers = sketch.picture, self._map.get_subscription_count()
        if picture is None or not viewers:
            self._viewers = min(self._viewers, viewers)
            return
        another = picture is not self._sent[0] or not self._viewers
        if another:
            self._map.publish(no_markers(self._frame))
        if another or viewers > self._viewers or sketch.level_from_map is not self._sent[1]:
            picture.changed |= dict.fromkeys(picture.patches)
        self._viewers, self._sent = viewers, (picture, sketch.level_from_map)
        self._most_patches = max(self._most_patches, max(picture.changed, default=0) + 1)
        if not picture.changed and time.monotonic() < self._sent_s + _REST_S:
            return
        if not (sketch.finished and picture.changed):
            self._repeat(picture, _MESSAGE_DOTS if idle and not picture.changed else 1)
        self._sent_s = time.monotonic()
        drawings, room = [], _MESSAGE_DOTS
        while picture.changed and room > 0:
            patch = picture.patches.get(number := picture.changed.popitem()[0], Patch(np.zeros(0, DOT)))
            drawings += self._patch_drawings(number, patch, picture.cell_m, sketch.level_from_map)
            room -= len(patch.dots)
        self._map.publish(serialise(drawings))

    def _repeat(self, picture: Picture, dots: int) -> None:
        """RViz's Reset forgets everything and tells nobody, so old patches are sent again in turn."""
        for _ in range(self._most_patches):
            self._turn = (self._turn + 1) % self._most_patches
            picture.changed = {self._turn: None} | picture.changed  # the last are sent first
            dots -= len(picture.patches[self._turn].dots) if self._turn in picture.patches else 0
            if dots <= 0:
                return

    def _patch_drawings(self, number: int, patch: Patch, cell_m: float, level: Array) -> list[Drawing]:
        drawings = []
        for name, colored, width in (("coloured", True, 1.9), ("uncoloured", False, 1.4)):
            dots = patch.dots.compress((patch.dots["colored"] == colored) & ~patch.dots["overhead"])
            rgba = np.ones((len(dots), 4), np.float32)
            rgba[:, :3] = dots["rgb"] / np.float32(255)
            for channel in () if colored else range(3):
                rgba[:, channel] *= np.interp(dots["rise"], _RISES_M, _TINTS[:, channel])
            width_m, points = width * cell_m * patch.thinning**0.5, dots["xyz"] @ level[:3, :3].T
            drawings.append(drawing(self._frame, name, Marker.POINTS, width_m, points, rgba.clip(0, 1), number))
        return drawings

    def _send_path(self, sketch: Sketch, with_scan: bool) -> None:
        assert sketch.known is not None
        turn, rows = sketch.level_from_map[:3, :3].T, sketch.track.rows
        rows = np.concatenate([spread(rows[:-_NEAR_POSES], _FAR_POSES), rows[-_NEAR_POSES:]])
        path, stamps_ns = rows["pose"][:, :3, 3] @ turn, rows["stamp_ns"]
        doubted = np.zeros(len(path) - 1, bool)
        for doubt in sketch.known.doubts:
            doubted |= (stamps_ns[1:] >= doubt.start_ns) & (stamps_ns[:-1] <= doubt.end_ns)
        steps = np.stack([path[:-1], path[1:]], axis=1)[doubted].reshape(-1, 3)
        scan = sketch.latest_scan(_SCAN_DOTS) if with_scan else np.zeros(0, DOT)
        width_m = float(np.clip(3 * sketch.picture.cell_m, 0.1, 0.25)) if sketch.picture else 0.1
        parts = (
            ("path", Marker.LINE_STRIP, width_m, path if len(path) > 1 else path[:0], _PATH),
            # Balls as well, since a doubt may be a moment or a standstill.
            ("doubts", Marker.LINE_LIST, 2.5 * width_m, steps, _DOUBT),
            ("doubt_marks", Marker.SPHERE_LIST, 3.5 * width_m, steps, _DOUBT),
            ("sensor", Marker.SPHERE_LIST, 5 * width_m, path[-1:], _PATH),
            ("scan", Marker.POINTS, 0.3 * width_m, scan["xyz"][~scan["overhead"]] @ turn, _SCAN),
        )
        self._path.publish(serialise([drawing(self._frame, *part) for part in parts]))


def _focus(sketch: Sketch) -> Array:
    last = sketch.track["pose"][-1, :3, 3]
    if not sketch.finished:
        return last
    path = spread(sketch.track.rows, _FAR_POSES)["pose"][:, :3, 3]
    step = path.mean(axis=0) - last
    return last + step * min(1.0, _DRIFT_M / max(float(np.linalg.norm(step)), 1e-9))
