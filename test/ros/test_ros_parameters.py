import pytest

pytest.importorskip("rclpy", reason="needs ROS 2, or its wheels")

import rclpy
from ros_harness import CHECKOUT

from livissfm_ros.errors import InputError
from livissfm_ros.ros.parameters import declare_parameters
from livissfm_ros.ros.sensors import resolve_topics
from livissfm_ros.settings.loading import fields, load_settings


@pytest.fixture
def declare(ros):
    nodes = []

    def on_new_node(*arguments):
        options = {"context": ros.node.context, "automatically_declare_parameters_from_overrides": True}
        nodes.append(rclpy.create_node("livissfm", cli_args=["--ros-args", *arguments], **options))
        return nodes[-1], declare_parameters(nodes[-1], ("out", "calib"))

    yield on_new_node
    for node in nodes:
        node.destroy_node()


@pytest.mark.parametrize("file", sorted((CHECKOUT / "config").glob("*.yaml")), ids=lambda file: file.name)
def test_a_file_in_config_means_the_same_to_ros_and_to_the_command_line(declare, file):
    for arguments in (("--params-file", str(file)), ("-p", f"config:='{file}'")):
        node, parameters = declare(*arguments)
        assert parameters.settings == load_settings(file)
        assert all(node.describe_parameter(key).description for key in (*fields(), "out", "calib", "config"))


def test_topic_settings_follow_the_namespace_and_remappings(declare):
    images = "input.image_topics:=[left/image, /right/image]"
    node, parameters = declare("-r", "__ns:=/robot", "-r", "points:=/ouster/points", "-p", images)
    settings = resolve_topics(node, parameters.settings.input)
    assert (settings.lidar_topic, settings.image_topics) == ("/ouster/points", ("/robot/left/image", "/right/image"))


@pytest.mark.parametrize(
    ("parameter", "words"),
    [
        ("mapping.features:=many", "Setting 'mapping.features' cannot be 'many'"),
        ("ros.odom_frame:=map", "three different frames"),
        ("out:=2024", r"Begin it with \./"),
        ("input.lidar_topic:='my points'", "'my points' is not a topic name"),
    ],
)
def test_a_bad_parameter_is_named(declare, parameter, words):
    with pytest.raises(InputError, match=words):
        node, parameters = declare("-p", parameter)
        parameters.paths("out")
        resolve_topics(node, parameters.settings.input)
