"""What RViz gets on the topics under `view`. Markers are kept as it keeps them."""

import signal
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

pytest.importorskip("rclpy", reason="needs ROS 2, or its wheels")

from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import Marker, MarkerArray

from livissfm_ros.geometry.poses import invert, make_pose, transform
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.jobs.run import run
from livissfm_ros.mapping.events import MapCorrected, ScanRegistered
from livissfm_ros.mapping.map_result import SCAN, Doubt, MapResult, Piece
from livissfm_ros.mapping.storage.frame_store import FrameStore
from livissfm_ros.ros.display import Display
from livissfm_ros.ros.messages import transform_row
from livissfm_ros.ros.view.sketch import Sketch
from livissfm_ros.sensors.frames import Image
from livissfm_ros.sensors.rig import Rig
from livissfm_ros.settings.ros import RosSettings


class Screen:
    def __init__(self, ros, node):
        self.markers, self.captions, self.plates = {}, [], 0
        for topic in ("map", "path", "caption"):
            ros.node.create_subscription(MarkerArray, f"/{node}/view/{topic}", self._hear, 50)

    def _hear(self, array):
        for marker in array.markers:
            self.captions += [marker.text] * (marker.ns == "caption")
            self.plates += marker.ns == "plate" and marker.action == Marker.ADD
            if marker.action == Marker.DELETEALL:
                self.markers = {key: old for key, old in self.markers.items() if "coloured" not in key[0]}
            elif marker.action == Marker.DELETE:
                self.markers.pop((marker.ns, marker.id), None)
            else:
                assert marker.header.frame_id in ("map_level", "map_view")
                points = np.array([(point.x, point.y, point.z) for point in marker.points])
                self.markers[marker.ns, marker.id] = points, [(c.r, c.g, c.b) for c in marker.colors]

    def points(self, *names):
        return np.concatenate([np.zeros((0, 3)), *(each[0] for key, each in self.markers.items() if key[0] in names)])

    def colours(self):
        return 255 * np.concatenate([each[1] for key, each in self.markers.items() if key[0] == "coloured"])


class Walker:
    """What a display needs of a mapper, with the simulator's poses. It registers no image."""

    def __init__(self, ros, truth, folder):
        self.store, self.doubts, self.lift_m, self._observers = FrameStore(folder, truth.rig), [], 0.0, []
        self.subscribe, self._truth, self._stamps_ns = self._observers.append, truth, []
        self.world_from_map = truth.world_from_lidar(truth.scan_stamps_ns[0])
        self.display = Display(ros.node, RosSettings(display_points=30_000), str)
        self.display.follow(self)
        self._frames = truth.frames()

    def announce(self, event):
        for observer in self._observers:
            observer(event)

    def walk(self, scans):
        while len(self._stamps_ns) < scans:
            if isinstance(frame := next(self._frames), Image):
                self.store.put_image(frame)
                self.display.add_image(frame)
            else:
                self.store.put_scan(frame)
                self._stamps_ns.append(frame.stamp_ns)
                self.announce(ScanRegistered(frame.stamp_ns, self._poses()[-1], np.eye(4), np.eye(6)))

    def _poses(self):
        poses = self._truth.world_from_lidar(np.array(self._stamps_ns))
        poses[:, 2, 3] += self.lift_m
        return invert(self.world_from_map) @ poses

    def snapshot(self):
        scans = np.zeros(len(self._stamps_ns), SCAN)
        scans["stamp_ns"] = self._stamps_ns
        trajectory = Trajectory.from_poses(self._stamps_ns[0], np.arange(len(scans)) / 10, self._poses())
        return MapResult([Piece(trajectory, scans)], self._truth.rig, self._truth.rig, len(scans), 0, [], self.doubts)


def test_the_view_is_level_open_coloured_early_and_follows_the_sensor_and_corrections(ros, walk, tmp_path):
    messages = pytest.importorskip("tf2_msgs.msg", reason="needs tf2_msgs: see test/ros/tf_message")
    truth, mapper, screen = walk[0], Walker(ros, walk[0], tmp_path), Screen(ros, "observer")
    levels, moves = ros.listen(messages.TFMessage, "/tf_static", latched=True), ros.listen(messages.TFMessage, "/tf")

    def show_until(condition):
        ros.wait(lambda: mapper.display.update(idle=True) or condition())

    def in_world(*names):
        turn = Rotation.from_quat(transform_row(levels[-1].transforms[0])[3:])
        return transform(mapper.world_from_map, turn.apply(screen.points(*names)))

    mapper.walk(8)
    show_until(lambda: levels and len(screen.points("coloured")) > 1000 and len(screen.points("scan")))
    assert np.median(np.abs(screen.colours() - truth.colour(in_world("coloured")))) < 25

    stamps_ns = truth.scan_stamps_ns
    mapper.doubts.append(Doubt(stamps_ns[20], stamps_ns[25], "The pose is unknown."))
    mapper.walk(40)
    show_until(lambda: len(screen.points("coloured")) > 12_000 and len(screen.points("path")) == 40)
    show_until(lambda: len(screen.points("doubts")))
    points, path = in_world("coloured", "uncoloured"), truth.world_from_lidar(stamps_ns)[:, :3, 3]
    assert np.percentile(truth.surface_distance(points), 95) < 0.1
    assert np.ptp(screen.points("coloured", "uncoloured")[:, 2] - points[:, 2]) < 0.25, "level, though the rig leans"
    inside = (np.abs(points[:, :2]) < (5.4, 3.9)).all(axis=1)
    assert np.mean(points[inside, 2] > 2.9) < 0.05 < np.mean(points[inside, 2] < 0.05), "floor, but no ceiling"
    assert np.mean(points[~inside, 2] > 2) > 0.2, "walls to their full height"
    np.testing.assert_allclose(in_world("doubts")[[0, -1]], path[[19, 26]], atol=0.01)
    show_until(lambda: np.allclose(transform_row(moves[-1].transforms[0])[:3], screen.points("sensor")[0]))
    np.testing.assert_allclose(in_world("sensor")[0], path[-1], atol=0.01)

    mapper.lift_m = 10.0
    mapper.announce(MapCorrected("loop"))
    show_until(
        lambda: len(screen.points("coloured", "uncoloured")) and in_world("coloured", "uncoloured")[:, 2].min() > 9
    )
    mapper.display.end_mapping()
    ros.wait(lambda: not len(screen.points("scan")))


@pytest.mark.parametrize(("roll_deg", "axis"), [(0, "auto"), (90, "+y"), (180, "-z")])
def test_a_lidar_alone_is_levelled_in_any_mounting(walk, tmp_path, roll_deg, axis):
    truth, store = walk[0], FrameStore(tmp_path, Rig())
    mount = make_pose(Rotation.from_euler("x", roll_deg, degrees=True).as_matrix(), np.zeros(3))
    sketch = Sketch(store, RosSettings(lidar_up=axis))
    world_from_map = truth.world_from_lidar(truth.scan_stamps_ns[0]) @ mount
    for scan in (frame for frame in truth.frames() if not isinstance(frame, Image)):
        store.put_scan(replace(scan, points=transform(invert(mount), scan.points)))
        sketch.add_pose(scan.stamp_ns, invert(world_from_map) @ truth.world_from_lidar(scan.stamp_ns) @ mount)
    sketch.learn(MapResult([], Rig(), Rig(), 0, 0), corrected=False)
    sketch.grow(0)
    assert (sketch.level_from_map @ invert(world_from_map))[2, 2] > np.cos(np.radians(1))


def test_a_finished_bag_is_shown_again_with_tf_and_comes_back_after_a_reset(ros, walk, tmp_path):
    messages = pytest.importorskip("tf2_msgs.msg", reason="needs tf2_msgs: see test/ros/tf_message")
    settings = {"input.use_cameras": False, "ros.display_points": 20_000}
    last_pose = run(walk[1], tmp_path / "out", overrides=settings).trajectory()[1][-1]
    slow = "import time, livissfm_ros.products.cloud.merging as f\nm = f.Merger.split\n"
    slow += "f.Merger.split = lambda *arguments: (time.sleep(0.1), m(*arguments))[1]"
    screen = Screen(ros, "livissfm")
    mapper = ros.start("mapping_node", {"out": "out", "link": "bag", "keep_showing": True} | settings, before=slow)
    reader = ros.start("reader_node", {"bag": walk[1], "link": "bag"} | settings)
    assert ros.exit_status(reader) == 0
    assert "already mapped" in mapper.log
    assert any(text.startswith("Finishing: cleaning") and "%" in text for text in screen.captions)
    assert screen.plates == sum(map(bool, screen.captions))

    tf, clouds = ros.listen(messages.TFMessage, "/tf"), ros.listen(PointCloud2, "/livissfm/map", latched=True)

    def edges():
        return {each.child_frame_id: transform_row(each) for message in tf for each in message.transforms}

    ros.wait(lambda: clouds and edges().keys() == {"odom", "lidar", "map_view"}, mapper)
    np.testing.assert_allclose(np.add(edges()["odom"], edges()["lidar"])[:3], last_pose[:3, 3], atol=1e-4)
    shown = len(screen.points("uncoloured"))
    assert shown > 1000 and not len(screen.points("scan"))
    ros.wait(lambda: screen.captions[-1] == "" and not len(screen.points("plate")), mapper)
    for forgotten in (screen.markers, tf, clouds):
        forgotten.clear()
    ros.wait(lambda: len(screen.points("uncoloured")) >= shown and len(screen.points("path")), mapper)
    ros.wait(lambda: clouds and len(edges()) == 3 and screen.captions[-1] == "", mapper)
    mapper.send_signal(signal.SIGTERM)
    assert ros.exit_status(mapper) == 0
