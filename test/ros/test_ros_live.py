"""The mapping node alone, beside publishers that know nothing of it."""

import importlib.util
import json
import signal

import numpy as np
import pytest
import yaml

pytest.importorskip("rclpy", reason="needs ROS 2, or its wheels")

from nav_msgs.msg import Odometry, Path
from rcl_interfaces.srv import DescribeParameters, GetParameters
from rclpy.qos import DurabilityPolicy, ReliabilityPolicy
from ros_harness import CHECKOUT, SLOW_MAPPER, rows_of
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import Marker, MarkerArray

from livissfm_ros.jobs.results import Results
from livissfm_ros.jobs.run import run
from livissfm_ros.recording.calibration import write_calibration
from livissfm_ros.settings.loading import fields
from livissfm_ros.settings.ros import RosSettings

SHOWN = {
    "trajectory": Path,
    "odometry": Odometry,
    "scan": PointCloud2,
    "landmarks": PointCloud2,
    "map": PointCloud2,
    "voxels": MarkerArray,
    "loops": MarkerArray,
    "cameras": MarkerArray,
}
VIEW = ("view/map", "view/path", "view/caption")
needs_tf = pytest.mark.skipif(
    not importlib.util.find_spec("tf2_msgs"), reason="needs tf2_msgs: see test/ros/tf_message"
)


def to_world(truth, results):
    stamps_ns, poses = results.trajectory()
    world_from_lidar = truth.world_from_lidar(stamps_ns)
    world_from_map = world_from_lidar[len(poses) // 2] @ np.linalg.inv(poses[len(poses) // 2])
    assert np.abs((world_from_map @ poses - world_from_lidar)[:, :3, 3]).max() < 0.1
    return lambda points: points @ world_from_map[:3, :3].T + world_from_map[:3, 3]


def check_rviz_configuration(ros, mapper):
    manager = yaml.safe_load((CHECKOUT / "rviz" / "livissfm.rviz").read_text())["Visualization Manager"]
    displays = {each["Topic"]["Value"]: each for each in manager["Displays"] if "Topic" in each}
    published = dict(ros.node.get_publisher_names_and_types_by_node("livissfm", "/"))
    assert displays.keys() == {topic for topic in published if topic.startswith("/livissfm/")}
    assert displays.keys() == {f"/livissfm/{name}" for name in (*SHOWN, *VIEW)}
    for topic, display in displays.items():
        (offer,) = ros.wait(lambda topic=topic: ros.node.get_publishers_info_by_topic(topic), mapper)
        assert display["Class"] == "rviz_default_plugins/" + offer.topic_type.split("/")[-1]
        asked = {key: str(value).upper().replace(" ", "_") for key, value in display["Topic"].items()}
        assert offer.qos_profile.durability == DurabilityPolicy[asked["Durability Policy"]]
        assert offer.qos_profile.reliability == ReliabilityPolicy[asked["Reliability Policy"]]
    frames = manager["Global Options"]["Fixed Frame"], manager["Views"]["Current"]["Target Frame"]
    assert frames == (RosSettings().level_frame, RosSettings().view_frame)


@needs_tf
def test_best_effort_drivers_are_found_mapped_and_shown(ros, walk, tmp_path):
    from tf2_msgs.msg import TFMessage

    (truth, bag), out = walk, tmp_path / "out"
    (tmp_path / "settings.yaml").write_text("ros: {display_points: 20000, discovery_s: 9}")
    parameters = {"out": out, "config": "settings.yaml", "ros.discovery_s": 1, "use_sim_time": True}
    mapper = ros.start("mapping_node", parameters, before=SLOW_MAPPER.format(0.1))
    heard = {name: ros.listen(kind, f"/livissfm/{name}") for name, kind in SHOWN.items()}
    tf = ros.listen(TFMessage, "/tf")
    ros.wait(lambda: any("Waiting for: scans" in status["message"] for status in ros.statuses()), mapper)
    early = ros.call("/livissfm/save", mapper)
    assert not early.success
    assert "Waiting for: scans" in early.message

    described = ros.call("/livissfm/describe_parameters", mapper, DescribeParameters, names=list(fields())).descriptors
    assert [each.description for each in described] == [field.description for field in fields().values()]
    values = ros.call(
        "/livissfm/get_parameters", mapper, GetParameters, names=["ros.display_points", "ros.discovery_s"]
    )
    assert (values.values[0].integer_value, values.values[1].double_value) == (20000, 1.0)

    player = ros.play(bag)
    ros.wait(lambda: len({len(path.poses) for path in heard["trajectory"]}) >= 2, mapper, player)
    check_rviz_configuration(ros, mapper)
    assert ros.call("/livissfm/save", mapper).success
    saved = Results(out).report["scans_registered"]
    ros.wait(lambda: "Played." in player.log, mapper, player)
    finished = ros.call("/livissfm/finish", mapper)
    assert finished.success, finished.message
    results = Results(out)
    assert 0 < saved <= results.report["scans_registered"]
    assert results.report["scans_registered"] >= 0.9 * len(truth.scan_stamps_ns)  # best effort may lose a few
    assert results.report["images_registered"] > 0
    world = to_world(truth, results)

    late = {
        name: ros.listen(SHOWN[name], f"/livissfm/{name}", latched=True) for name in ("map", "voxels", "trajectory")
    }
    ros.wait(lambda: all(late.values()) and all(heard.values()), mapper)
    cloud, (patches,) = late["map"][0], late["voxels"][0].markers
    assert cloud.header.frame_id == patches.header.frame_id == "map"
    assert len(late["trajectory"][0].poses) == results.report["scans_registered"]
    assert cloud.width > 15_000 and max(each.width for each in heard["map"]) <= 20_000
    points, rgb = world(rows_of(cloud)[:, :3]), rows_of(cloud).view(np.uint8)[:, 14:11:-1].astype(float)
    assert np.median(np.abs(rgb - truth.colour(points))) < 25
    assert patches.type == Marker.TRIANGLE_LIST
    corners = np.array([(point.x, point.y, point.z) for point in patches.points])
    ros.wait(lambda: heard["scan"][-1].width == 0, mapper)
    for shown in (points, world(corners), world(rows_of(heard["scan"][-2])[:, :3])):
        assert np.median(truth.surface_distance(shown)) < 0.05

    odometry = heard["odometry"][-1]
    assert (odometry.header.frame_id, odometry.child_frame_id) in (
        ("odom", truth.rig.lidar_frame),
        ("odom", "base_link"),
    )
    assert np.linalg.eigvalsh(np.reshape(odometry.pose.covariance, (6, 6))).min() > 0
    edges = {(each.header.frame_id, each.child_frame_id) for message in tf for each in message.transforms}
    assert edges == {("map", "odom"), ("odom", odometry.child_frame_id)}
    assert abs(ros.diagnostics[-1].header.stamp.sec - odometry.header.stamp.sec) < 5, "simulated time"
    mapper.send_signal(signal.SIGINT)
    assert ros.exit_status(mapper) == 0


def test_two_mappers_side_by_side_lose_nothing_to_ctrl_c(ros, walk, tmp_path):
    """With no TF and no CameraInfo: one has a calibration file, and one waits for it in vain."""
    truth, bag = walk
    write_calibration(truth.rig, tmp_path / "rig.yaml")
    settings = {"ros.discovery_s": 1}
    calibrated = ros.start(
        "mapping_node",
        {"out": "a", "calib": "rig.yaml"} | settings,
        "__ns:=/a",
        "~/trajectory:=/path",
        before=SLOW_MAPPER.format(0.15),
    )
    waiting = ros.start("mapping_node", {"out": "b"} | settings, "__ns:=/b")
    paths = ros.listen(Path, "/path")
    player = ros.play(bag, "--reliable", "--listeners=2", "--without", "camera_info", "tf_static")
    ros.wait(lambda: "Played." in player.log, player, calibrated, waiting)
    ros.wait(lambda: any("uncalibrated" in status["message"] for status in ros.statuses("/b/livissfm")), waiting)
    for mapper in (calibrated, waiting):
        mapper.send_signal(signal.SIGINT)
        mapper.send_signal(signal.SIGINT)  # from the terminal, and again from `ros2 run`
    assert [ros.exit_status(calibrated), ros.exit_status(waiting)] == [0, 0]
    with_cameras, without = Results(tmp_path / "a"), Results(tmp_path / "b")
    assert with_cameras.report["scans"] == without.report["scans"] == len(truth.scan_stamps_ns)
    assert (with_cameras.report["images"] > 0, without.report["images"]) == (True, 0)
    assert "mapped alone" in json.dumps(without.report["warnings"])
    ros.wait(lambda: paths and len(paths[-1].poses) == with_cameras.report["scans_registered"])
    to_world(truth, with_cameras)


def test_a_mapper_keeps_to_its_namespace_and_a_kill_leaves_what_it_heard(ros, walk, tmp_path):
    truth, bag = walk
    parameters = {"out": "out", "input.use_cameras": False, "ros.discovery_s": 2}
    lidar_only = ["--reliable", "--without", "camera_info", "tf_static", "compressed"]
    other = ros.play(bag, "--namespace=/other", *lidar_only)
    player = ros.play(bag, "--namespace=/robot", *lidar_only)
    ros.wait(lambda: sum("PointCloud2" in types[0] for _, types in ros.node.get_topic_names_and_types()) == 2, other)
    mapper = ros.start("mapping_node", parameters, "__ns:=/robot", before=SLOW_MAPPER.format(60))
    stored = tmp_path / "out" / "workspace" / "live-1"
    ros.wait(lambda: len(list(stored.glob("frames/scans/*.f32"))) == len(truth.scan_stamps_ns), mapper, player)
    mapper.kill()
    assert "Mapping /robot/" in mapper.log
    recovered = run(stored, tmp_path / "recovered")
    assert recovered.report["scans"] == len(truth.scan_stamps_ns)
    to_world(truth, recovered)


@needs_tf
def test_calibration_that_follows_the_first_scans_is_not_called_missing(ros, walk):
    mapper = ros.start("mapping_node", {"out": "out", "ros.discovery_s": 0})
    player = ros.play(walk[1], "--reliable", "--late", "camera_info")
    ros.wait(lambda: "Mapping /" in mapper.log, mapper, player)
    assert any("uncalibrated" in status["message"] for status in ros.statuses())
    assert "uncalibrated" not in mapper.log
