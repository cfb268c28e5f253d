"""What subscribers see when a loop closes. The poses are the simulator's, so that the correction is known."""

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2, or its wheels")

from ros_harness import rows_of
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import Marker, MarkerArray

from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.mapping.events import MapCorrected, ScanRegistered
from livissfm_ros.mapping.map_result import SCAN, Loop, MapResult, Piece
from livissfm_ros.mapping.storage.frame_store import FrameStore
from livissfm_ros.ros.display import Display
from livissfm_ros.sensors.frames import Scan
from livissfm_ros.sensors.rig import Rig
from livissfm_ros.settings.ros import RosSettings


class DriftedMap:
    """What a display needs of a mapper. Until `close_loop`, the second half of the walk floats 10 m too high."""

    def __init__(self, truth, folder):
        self.store, self.snapshots = FrameStore(folder, Rig()), 0
        self._truth, self._drift_m, self._observers = truth, 10.0, []
        self.subscribe = self._observers.append
        for scan in (frame for frame in truth.frames() if isinstance(frame, Scan)):
            self.store.put_scan(scan)

    def announce(self, event):
        for observer in self._observers:
            observer(event)

    def close_loop(self):
        self._drift_m = 0.0
        self.announce(MapCorrected("loop"))

    def snapshot(self):
        self.snapshots += 1
        stamps_ns = self._truth.scan_stamps_ns
        times = np.arange(0, 5, 0.02)
        poses = self._truth.world_from_lidar(stamps_ns[0] + (times * 1e9).astype(int))
        poses[times > 2, 2, 3] += self._drift_m
        kept_ns = stamps_ns[np.abs(stamps_ns - stamps_ns[0] - 2e9) > 3e8]
        scans = np.zeros(len(kept_ns), SCAN)
        scans["stamp_ns"] = kept_ns
        piece = Piece(Trajectory.from_poses(stamps_ns[0], times, poses), scans)
        loops = [] if self._drift_m else [Loop(kept_ns[0], kept_ns[-1], "lidar")]
        return MapResult([piece], Rig(), Rig(), len(scans), 0, loops)


@pytest.fixture
def shown(ros, walk, tmp_path):
    mapper, display = DriftedMap(walk[0], tmp_path), Display(ros.node, RosSettings(display_points=5000), str)
    display.follow(mapper)
    mapper.announce(ScanRegistered(int(walk[0].scan_stamps_ns[0]), np.eye(4), np.eye(4), np.eye(6)))
    return mapper, lambda condition: ros.wait(lambda: display.update(idle=True) or condition())


def corners_of(array):
    return np.array([(point.x, point.y, point.z) for point in array.markers[0].points])


def test_a_correction_replaces_the_map_and_the_voxels(ros, walk, shown):
    mapper, show_until = shown
    clouds, voxels = ros.listen(PointCloud2, "/observer/map"), ros.listen(MarkerArray, "/observer/voxels")
    loops = ros.listen(MarkerArray, "/observer/loops")
    show_until(
        lambda: clouds and rows_of(clouds[-1])[:, 2].max() > 8 and voxels and corners_of(voxels[-1]).max(0)[2] > 8
    )
    show_until(lambda: loops and loops[-1].markers[0].action == Marker.DELETEALL)
    mapper.close_loop()
    show_until(lambda: loops[-1].markers[0].points and clouds[-1].width > 4500)
    show_until(lambda: rows_of(clouds[-1])[:, 2].max() < 8 and corners_of(voxels[-1])[:, 2].max() < 8)
    assert np.percentile(walk[0].surface_distance(rows_of(clouds[-1])[:, :3]), 95) < 0.1
    assert np.median(walk[0].surface_distance(corners_of(voxels[-1]))) < 0.05
    assert max(cloud.width for cloud in clouds) <= 5000
    assert {(marker.ns, marker.id) for array in voxels for marker in array.markers} == {("voxels", 0)}


def test_nothing_is_worked_out_for_nobody_and_nothing_stale_stays_latched(ros, shown):
    mapper, show_until = shown
    show_until(lambda: True)
    assert mapper.snapshots == 0
    clouds = ros.listen(PointCloud2, "/observer/map")
    show_until(lambda: clouds and rows_of(clouds[-1])[:, 2].max() > 8)
    ros.node.destroy_subscription(list(ros.node.subscriptions)[-1])
    ros.spin(1.1)
    snapshots = mapper.snapshots
    mapper.close_loop()
    ros.spin(1.1, lambda: show_until(lambda: True))
    assert mapper.snapshots == snapshots
    late = ros.listen(PointCloud2, "/observer/map", latched=True)
    show_until(lambda: late and late[-1].width)
    assert all((rows_of(cloud)[:, 2] < 8).all() for cloud in late)
