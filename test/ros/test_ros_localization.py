"""The localization node over DDS, and a level map from the mapping node."""

import signal

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2, or its wheels")

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Path
from sensor_msgs.msg import PointCloud2

from livissfm_ros import run
from livissfm_ros.geometry.poses import invert
from livissfm_ros.ros.messages import stamp_of
from livissfm_ros.simulation import record

NO_CAMERAS = {"input.use_cameras": False}


def position_of(pose):
    return np.array([pose.position.x, pose.position.y, pose.position.z])


def test_a_live_rig_is_found_in_a_saved_map_and_a_wrong_hint_is_not_believed(ros, tmp_path):
    messages = pytest.importorskip("tf2_msgs.msg", reason="needs tf2_msgs: see test/ros/tf_message")
    truth = record("room", 1, tmp_path / "walk", cameras=0, points_per_s=40_000, standstill_s=5.0)
    run(truth.bag, tmp_path / "map", overrides={"input.start_s": 4.0})
    map_from_world = invert(truth.world_from_lidar(truth.scan_stamps_ns[0]))
    poses, tf = ros.listen(PoseWithCovarianceStamped, "/livissfm/pose"), ros.listen(messages.TFMessage, "/tf")
    clouds, hints = (
        ros.listen(PointCloud2, "/livissfm/map", latched=True),
        ros.node.create_publisher(PoseWithCovarianceStamped, "/initialpose", 1),
    )
    node = ros.start("localization_node", {"map": tmp_path / "map"})
    ros.wait(lambda: clouds and hints.get_subscription_count(), node)
    ros.play(truth.bag, "--reliable")
    ros.wait(lambda: len(poses) > 5 and any(status["state"] == "located" for status in ros.statuses()), node)
    for message in poses:
        true = (map_from_world @ truth.world_from_lidar(stamp_of(message)))[:3, 3]
        assert message.header.frame_id == "map" and np.linalg.norm(position_of(message.pose.pose) - true) < 0.05
        assert 0 < message.pose.covariance[0] < 0.01
    assert ("map", "odom") in {(edge.header.frame_id, edge.child_frame_id) for each in tf for edge in each.transforms}
    assert clouds[0].width > 1000
    hint = PoseWithCovarianceStamped()
    hint.header.frame_id, hint.pose.pose.position.x = "map", 100.0
    hints.publish(hint)
    ros.diagnostics.clear()
    ros.wait(lambda: any(status["state"] == "searching" for status in ros.statuses()), node)
    node.send_signal(signal.SIGINT)
    assert ros.exit_status(node) == 0


def test_a_folder_that_holds_no_map_ends_the_node_with_one_sentence(ros, tmp_path):
    node = ros.start("localization_node", {"map": tmp_path})
    assert ros.exit_status(node) == 2 and "has no workspace of a finished run" in node.log


def test_the_mapping_nodes_map_is_level_on_request_while_it_grows(ros, walk):
    paths = ros.listen(Path, "/livissfm/trajectory")
    settings = NO_CAMERAS | {"output.frame": "level", "link": "bag"}
    mapper = ros.start("mapping_node", {"out": "out", "keep_showing": True} | settings)
    ros.wait(lambda: ros.node.count_publishers("/livissfm/trajectory"), mapper)
    ros.start("reader_node", {"bag": walk[1]} | settings)
    ros.wait(lambda: paths and len(paths[-1].poses) == len(walk[0].scan_stamps_ns), mapper)
    for path in (path for path in paths if len(path.poses) > 30):
        heights = walk[0].world_from_lidar(np.array([stamp_of(pose) for pose in path.poses]))[:, 2, 3]
        np.testing.assert_allclose([pose.pose.position.z for pose in path.poses], heights - heights[0], atol=0.03)
