"""REP 105: what the mapper adds to a TF tree, and where that puts the LiDAR."""

import numpy as np
import pytest

from livissfm_ros.geometry.poses import make_pose, rotation_matrix
from livissfm_ros.mapping.events import ScanRegistered
from livissfm_ros.ros.tf_tree import Role, TfTree
from livissfm_ros.settings.ros import RosSettings

SECOND_NS = 10**9


def tree_of(edges):
    """`a-b` is static, and `a~b` moves."""
    tree = TfTree()
    for edge in edges.split():
        for second in (1, 2):
            row = (second if "~" in edge else 1, 0, 0, 0, 0, 0, 1)
            tree.add(*edge.replace("~", "-").split("-"), second * SECOND_NS, row, static="-" in edge)
    return tree


@pytest.mark.parametrize(
    ("edges", "body"),
    [
        ("", "lidar"),
        ("lidar-camera", "lidar"),
        ("/base_link-/lidar", "base_link"),
        ("base_footprint-base_link base_link~gimbal gimbal-lidar", "base_footprint"),
        ("earth-map base_link-lidar", "base_link"),
        ("odom~base_link base_link-lidar", ""),
    ],
)
def test_the_mapper_joins_the_root_of_the_tree(edges, body):
    assert tree_of(edges).role("lidar", RosSettings()) == Role(correction=True, body=body)


@pytest.mark.parametrize(
    ("edges", "words"),
    [
        ("map~odom odom~base_link base_link-lidar", "map -> odom"),
        ("world-odom", "world -> odom"),
        ("map~base_link base_link-lidar", "map -> base_link"),
        ("wheels~base_link base_link-lidar", "Set ros.odom_frame"),
        ("odom~base_link", "does not join 'lidar'"),
        ("base_link-lidar base_link-map", "circle"),
        ("odom~base_link base_link-lidar base_link-map", "circle"),
        ("a-lidar lidar-a", "circle"),
    ],
)
def test_it_keeps_out_where_there_is_no_room(edges, words):
    role = tree_of(edges).role("lidar", RosSettings())
    assert (role.correction, role.body) == (False, "")
    assert words in role.objection


def test_lookups_interpolate_and_do_not_guess():
    tree = tree_of("odom~base_link base_link-lidar")
    assert tree.lookup("odom", "lidar", 1_250_000_000)[0, 3] == pytest.approx(2.25)
    assert tree.lookup("odom", "lidar", 5 * SECOND_NS) is None
    assert tree.lookup("map", "lidar", SECOND_NS) is None


def pose(yaw, *position):
    return make_pose(rotation_matrix(np.array([0, 0, yaw])), np.array(position, float))


def test_the_mapper_gives_way_to_odometry_and_then_to_a_localiser_that_start_later(ros):
    messages = pytest.importorskip("tf2_msgs.msg", reason="needs tf2_msgs: see test/ros/tf_message")
    from nav_msgs.msg import Odometry
    from scipy.spatial.transform import Rotation

    from livissfm_ros.ros.messages import transform_message, transform_row
    from livissfm_ros.ros.odometry import TF_STATIC, PoseOutput

    base_from_lidar, map_from_odom = pose(1.0, 0.5, 0, 1), pose(0.1, 3, 4, 0)
    output = PoseOutput(ros.node, RosSettings())
    output.lidar_frame = "lidar"
    heard, odometry = ros.listen(messages.TFMessage, "/tf"), ros.listen(Odometry, "/observer/odometry")
    robot, mounts = (
        ros.node.create_publisher(messages.TFMessage, *each) for each in (("/tf", 9), ("/tf_static", TF_STATIC))
    )
    mounts.publish(messages.TFMessage(transforms=[transform_message("base_link", "lidar", 0, base_from_lidar)]))
    seconds = iter(range(1, 10**6))

    def step(*others):
        """The body drives along its own x axis at 2 m/s. Returns the mapper's transforms, and the true pose."""
        second, odom_from_base = next(seconds), pose(0.5, 0, 0, 0)
        odom_from_base = odom_from_base @ pose(0, 2 * second, 0, 0)
        sent = [transform_message(*edge, second * SECOND_NS, pose(-0.3, second, 1, 0)) for edge in others]
        ros.wait(lambda: robot.publish(messages.TFMessage(transforms=sent)) or (heard and heard[-1].transforms == sent))
        ros.spin(0.1)
        heard.clear()
        output.publish(
            ScanRegistered(second * SECOND_NS, odom_from_base @ base_from_lidar, map_from_odom, 1e-4 * np.eye(6))
        )
        ros.spin(0.3)
        rows = {
            (each.header.frame_id, each.child_frame_id): transform_row(each)
            for m in heard
            for each in m.transforms
            if each not in sent
        }
        edges = {key: make_pose(Rotation.from_quat(row[3:]).as_matrix(), row[:3]) for key, row in rows.items()}
        return edges, map_from_odom @ odom_from_base, pose(-0.3, second, 1, 0)

    def until(expected, *others):
        return ros.wait(lambda: (outcome := step(*others))[0].keys() == expected and outcome)

    for _ in range(2):
        edges, map_from_base, _ = until({("map", "odom"), ("odom", "base_link")})
    np.testing.assert_allclose(edges["map", "odom"] @ edges["odom", "base_link"], map_from_base, atol=1e-9)
    ros.wait(lambda: len(odometry) > 1)
    assert (odometry[-1].header.frame_id, odometry[-1].child_frame_id) == ("odom", "base_link")
    assert (odometry[-1].twist.twist.linear.x, odometry[-1].twist.twist.linear.y) == pytest.approx((2, 0))
    assert odometry[-1].pose.covariance[0] > 1.9e-4 > odometry[-1].pose.covariance[35], "the lever arm"

    edges, map_from_base, robot_odom_from_base = step(("odom", "base_link"))
    np.testing.assert_allclose(edges["map", "odom"] @ robot_odom_from_base, map_from_base, atol=1e-9)
    ros.wait(lambda: odometry[-1].header.frame_id == "map")
    assert ("odom", "base_link") not in step(("odom", "base_link"))[0], "only the handover itself closes our edge"

    until(set(), ("odom", "base_link"), ("map", "odom"))
    assert "Another node publishes map -> odom" in output.objection


def interpolated(heard, child, second):
    """As tf2 does it: each edge by itself, between the two nearest stamps, in whatever order they came."""
    from livissfm_ros.ros.messages import stamp_of, transform_row

    edges = [each for message in heard for each in message.transforms if each.child_frame_id == child]
    times, rows = zip(*sorted((stamp_of(each) / SECOND_NS, transform_row(each)) for each in edges))
    assert times[0] <= second <= times[-1]
    x, y, _, _, _, sine, cosine = np.transpose(rows)
    yaw, x, y = (np.interp(second, times, values) for values in (np.unwrap(2 * np.arctan2(sine, cosine)), x, y))
    return pose(yaw, x, y, 0)


def test_the_body_stays_in_place_at_all_times_while_late_odometry_takes_over(ros):
    """The body drives a bend at 4 m/s, the mapper is a second behind, and the robot's odometry begins at 12.03 s."""
    messages = pytest.importorskip("tf2_msgs.msg", reason="needs tf2_msgs: see test/ros/tf_message")
    from livissfm_ros.ros.messages import transform_message
    from livissfm_ros.ros.odometry import PoseOutput

    def map_from_body(second):
        return pose(0.4 * second, 10 * np.sin(0.4 * second), -10 * np.cos(0.4 * second), 0)

    output, map_from_odom = PoseOutput(ros.node, RosSettings()), pose(0.1, 3, 4, 0)
    output.lidar_frame = "base_link"
    heard, robot = ros.listen(messages.TFMessage, "/tf"), ros.node.create_publisher(messages.TFMessage, "/tf", 99)
    ros.wait(lambda: robot.get_subscription_count() == 2)
    for tenth in range(110, 141):
        if tenth >= 120:
            odom_from_body = np.linalg.inv(map_from_body(12.03)) @ map_from_body(tenth / 10 + 0.03)
            edge = transform_message("odom", "base_link", tenth * 10**8 + 3 * 10**7, odom_from_body)
            robot.publish(messages.TFMessage(transforms=[edge]))
        ros.spin(0.03)
        odom_from_body = np.linalg.inv(map_from_odom) @ map_from_body(tenth / 10 - 1)
        output.publish(ScanRegistered((tenth - 10) * 10**8, odom_from_body, map_from_odom, np.eye(6)))
        ros.spin(0.03)
    ros.spin(0.5)
    for second in np.arange(10.5, 13.9, 0.013):
        found = interpolated(heard, "odom", second) @ interpolated(heard, "base_link", second)
        assert np.linalg.norm((found - map_from_body(second))[:3, 3]) < 0.01, second
