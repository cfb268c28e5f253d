"""The topics that show the map. They are worked out only for subscribers, within a share of the mapper's time."""

from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import nav_msgs.msg
import numpy as np
from rclpy.duration import Duration
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import MarkerArray

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.mapping.events import Event, MapCorrected, Progress, ScanRegistered
from livissfm_ros.mapping.map_result import MapResult
from livissfm_ros.mapping.mapper import Mapper
from livissfm_ros.products.cloud_file import read_cloud
from livissfm_ros.ros.markers import camera_markers, loop_markers, no_markers, voxel_markers
from livissfm_ros.ros.messages import XYZ, cloud_message, header, path_message, scan_table
from livissfm_ros.ros.pace import IDLE_SHARE, Pace
from livissfm_ros.ros.preview import KeyScans, PreviewVoxels, coloured_rows, sample, spread
from livissfm_ros.ros.process import LATCHED
from livissfm_ros.ros.view.sketch import Sketch
from livissfm_ros.ros.view.view import View
from livissfm_ros.sensors.frames import Image
from livissfm_ros.settings.ros import RosSettings

_LAYERS = {
    "voxels": MarkerArray,  # first, as other mappers know by it that the clouds beside it are no sensor's
    "map": PointCloud2,
    "trajectory": nav_msgs.msg.Path,
    "landmarks": PointCloud2,
    "cameras": MarkerArray,
    "loops": MarkerArray,
}
_MAX_POSES, _MAX_CAMERAS, _MAX_LANDMARKS = 5000, 1000, 100_000
_MAP_SHARE, _BESIDE_VIEW_SHARE, _SCAN_SHARE = 0.04, 0.015, 0.01
_LEAST_BUILD_S, _FINAL_BUILD_S = 0.02, 2.0
_REPEAT_S = 5.0


class Display:
    """Used from the mapper's thread only. `caption` says what the node is doing, and is called from another."""

    def __init__(self, node: Node, settings: RosSettings, caption: Callable[[], str]) -> None:
        self._settings, self._frame = settings, settings.map_frame
        self._layers = {name: node.create_publisher(kind, f"~/{name}", LATCHED) for name, kind in _LAYERS.items()}
        self._scan = node.create_publisher(PointCloud2, "~/scan", 2)
        self._view = View(node, settings, caption)
        self._recent: deque[ScanRegistered] = deque(maxlen=4)
        self._map_pace, self._scan_pace, self._repeat_pace = Pace(0.5), Pace(0.05), Pace(_REPEAT_S)
        self._outdated: set[str] = set()
        self._corrected: set[str] = set()
        self._latched: dict[str, Any] = {}
        self._scan_outdated = self._sketch_outdated = self._sketch_corrected = False
        self._keys = KeyScans()
        self._final: tuple[MapResult, Path] | None = None

    def follow(self, mapper: Mapper) -> None:
        self._mapper = mapper
        self._sketch = Sketch(mapper.store, self._settings)
        self._voxels = PreviewVoxels(mapper.store)
        mapper.subscribe(self._observe)

    def add_image(self, image: Image) -> None:
        """Once the mapper has stored it. It gives colour long before it is registered."""
        self._sketch.add_image(image.camera, image.stamp_ns)

    def update(self, idle: bool) -> None:
        """Call between frames. `idle` says that no frame is waiting, so time is cheaper."""
        if self._scan_outdated and self._scan_pace.due(IDLE_SHARE if idle else _SCAN_SHARE):
            self._scan_outdated = False
            if self._scan.get_subscription_count():
                with self._scan_pace.working():
                    self._scan.publish(self._scan_message())
        if self._outdated and self._map_pace.due(IDLE_SHARE if idle else self._snapshot_share()):
            with self._map_pace.working():
                # Building gets a share of each turn, or a large map would only ever be packed and sent.
                self._refresh(self._watched(), 0.15 if idle else max(_LEAST_BUILD_S, self._map_pace.cost_s / 4))
        self._view_final()
        self._view.update(self._sketch, idle)
        if idle and self._repeat_pace.due():
            with self._repeat_pace.working():
                self._repeat()

    def end_mapping(self) -> None:
        """Take the last scan away."""
        self._view.end_mapping(self._sketch)
        self._scan_outdated = False
        if self._recent:
            self._scan.publish(cloud_message(header(self._frame, self._recent[-1].stamp_ns), np.zeros((0, 3))))

    def show_final(self, result: MapResult, cloud: Path, staying: bool) -> None:
        self._final, self._scan_outdated = (result, cloud), False
        self._observe(MapCorrected("finished"))
        self._view_final()
        if staying:
            self._refresh(list(_LAYERS), _FINAL_BUILD_S)
        else:
            self._refresh(self._watched(), 5 * _LEAST_BUILD_S)
            for publisher in self._layers.values():
                publisher.wait_for_all_acked(Duration(seconds=2))

    def _view_final(self) -> None:
        if self._final and not self._sketch.finished and self._view.watched:
            self._sketch.finish(self._final[0], read_cloud(self._final[1], self._settings.display_points))
            self._view.show_final(self._sketch)

    def _observe(self, event: Event) -> None:
        if isinstance(event, Progress):
            return
        self._outdated.update(_LAYERS)
        self._sketch_outdated = True
        if isinstance(event, ScanRegistered):
            self._recent.append(event)
            self._scan_outdated = True
            self._sketch.add_pose(event.stamp_ns, event.map_from_odom @ event.odom_from_lidar)
        elif isinstance(event, MapCorrected):
            self._corrected.update(_LAYERS)
            self._sketch_corrected = True

    def _snapshot_share(self) -> float:
        """A snapshot takes longer as the map grows. The view needs one soon only after a correction."""
        return _BESIDE_VIEW_SHARE if self._view.watched and not self._sketch_corrected else _MAP_SHARE

    def _watched(self) -> list[str]:
        return [name for name in _LAYERS if name in self._outdated and self._layers[name].get_subscription_count()]

    def _repeat(self) -> None:
        """RViz's Reset drops what was latched, and does not subscribe again."""
        for name, message in self._latched.items():
            if name not in self._outdated and self._layers[name].get_subscription_count():
                self._layers[name].publish(message)

    def _refresh(self, names: list[str], build_s: float) -> None:
        # What is latched where nobody listens would greet the next subscriber with the map before its correction.
        for name in (self._latched.keys() & self._corrected).difference(names):
            self._layers[name].publish(self._empty(name))
            del self._latched[name]
        sketching = self._sketch_outdated and not self._final and ("map" in names or self._view.watched)
        if not (names or sketching):
            return
        result = self._final[0] if self._final else self._mapper.snapshot()
        if not result.pieces or not len(result.pieces[0].scans):
            return
        if sketching:
            self._sketch.learn(result, self._sketch_corrected)
            self._sketch_outdated = self._sketch_corrected = False
        for name in names:
            self._outdated.discard(name)
            self._latched[name] = self._message(name, result, build_s)
            self._layers[name].publish(self._latched[name])
            self._corrected.discard(name)

    def _message(self, name: str, result: MapResult, build_s: float) -> Any:
        piece, stamps_ns = result.pieces[0], result.pieces[0].scans["stamp_ns"]
        head = header(self._frame, stamps_ns[-1])
        if name == "trajectory":
            stamps_ns = spread(stamps_ns, _MAX_POSES)
            return path_message(self._frame, stamps_ns, piece.trajectory.at_stamps(stamps_ns))
        if name == "landmarks":
            return cloud_message(head, spread(piece.landmarks, _MAX_LANDMARKS))
        if name == "cameras":
            poses = piece.map_from_cameras(result.rig) if len(piece.images) else np.zeros((0, 4, 4))
            return camera_markers(self._frame, sample(poses, _MAX_CAMERAS), self._symbol_m(stamps_ns[0]))
        if name == "loops":
            ends_ns = np.array([(loop.earlier_ns, loop.later_ns) for loop in result.loops], np.int64).reshape(-1, 2)
            ends_ns = ends_ns[np.isin(ends_ns, stamps_ns).all(axis=1)]
            ends = piece.trajectory.at_stamps(ends_ns)[..., :3, 3]
            return loop_markers(self._frame, ends, self._symbol_m(stamps_ns[0]))  # wider than the path they lie on
        if name == "voxels":
            planes = self._voxels.extend(result, self._keys.of(piece), name in self._corrected, build_s)
            if not self._voxels.complete:
                self._outdated.add(name)
            return voxel_markers(self._frame, planes, self._settings.display_voxels)
        return cloud_message(head, self._map_rows(build_s), (*XYZ, "rgb"))

    def _map_rows(self, build_s: float) -> Array:
        if self._final:
            return coloured_rows(read_cloud(self._final[1], self._settings.display_points))
        self._sketch.grow(build_s, whole=True)
        if not self._sketch.complete:
            self._outdated.add("map")
        return coloured_rows(self._sketch.picture.dots()) if self._sketch.picture else np.zeros((0, 4))

    def _symbol_m(self, stamp_ns: int) -> float:
        """A size that suits a room or a street."""
        points = sample(self._mapper.store.scan(stamp_ns).points, 500)
        return float(np.clip(np.median(np.linalg.norm(points, axis=1)) / 15, 0.2, 0.6))

    def _empty(self, name: str) -> Any:
        if _LAYERS[name] is MarkerArray:
            return no_markers(self._frame)
        if _LAYERS[name] is PointCloud2:
            return cloud_message(header(self._frame, 0), np.zeros((0, 4)), (*XYZ, "rgb"))
        return nav_msgs.msg.Path(header=header(self._frame, 0))

    def _scan_message(self) -> PointCloud2:
        """The last scan but one, as the poses on both sides of it are needed to deskew it."""
        events = list(self._recent)
        stamp_ns = events[-2 if len(events) > 1 else 0].stamp_ns
        times, rows = np.unique([(event.stamp_ns - stamp_ns) * 1e-9 for event in events], return_index=True)
        poses = events[-1].map_from_odom @ np.array([events[row].odom_from_lidar for row in rows])
        scan = self._mapper.store.scan(stamp_ns)
        rows = sample(np.arange(len(scan.points)))
        offsets_s, intensity = (None if column is None else column[rows] for column in (scan.offsets_s, scan.intensity))
        placed = Trajectory.from_poses(stamp_ns, times, poses).place(stamp_ns, scan.points[rows], offsets_s)
        return cloud_message(header(self._frame, stamp_ns), *scan_table(placed, intensity=intensity))
