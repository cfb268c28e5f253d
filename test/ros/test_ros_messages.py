import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2, or its wheels")

from rclpy.serialization import deserialize_message, serialize_message
from visualization_msgs.msg import Marker, MarkerArray

from livissfm_ros.geometry.poses import rotation_matrix
from livissfm_ros.lidar.voxel_map import Planes
from livissfm_ros.products.cloud_file import POINT
from livissfm_ros.recording.sources.recording import open_recording
from livissfm_ros.ros.markers import loop_markers, voxel_markers
from livissfm_ros.ros.messages import XYZ, cloud_message, frame_from_message, frame_message, header
from livissfm_ros.ros.preview import coloured_rows
from livissfm_ros.ros.rosbag2_source import Rosbag2Source
from livissfm_ros.sensors.frames import Image, Scan


def over_the_wire(frame):
    message = frame_message(frame)
    return frame_from_message(deserialize_message(serialize_message(message), type(message)))


@pytest.mark.parametrize("columns", [(), (3,), (4,), (3, 4)])
@pytest.mark.parametrize("stamp_ns", [1_700_000_000_123_456_789, -50_000_000])
def test_a_scan_arrives_bit_for_bit(columns, stamp_ns):
    rows = np.random.default_rng(0).normal(size=(100, 5)).astype(np.float32)
    scan = Scan(stamp_ns, rows[:, :3], *(rows[:, k] if k in columns else None for k in (3, 4)))
    np.testing.assert_equal(vars(over_the_wire(scan)), vars(scan))


def test_an_image_arrives_bit_for_bit():
    image = Image.from_pixels("left", 12, np.arange(192, dtype=np.uint8).reshape(8, 8, 3))
    assert over_the_wire(image) == image


@pytest.mark.parametrize("frame", ["m" * length for length in range(1, 10)])  # every alignment
def test_the_largest_planes_become_patches_of_their_size_and_direction(frame):
    axes = rotation_matrix(np.array([[0.3, 0.2, 1.0], [1.0, 0.0, 0.0], [0.0, 0.5, 0.0]]))
    spreads = np.array([[2, 1, 0.01], [0.1, 0.1, 0.01], [1, 1, 0.01]]) / np.sqrt(3)
    planes = Planes(np.array([[1.0, 2, 3], [4, 5, 6], [7, 8, 9]]), axes, spreads, np.full(3, 3.0), np.zeros(3))
    (marker,) = deserialize_message(voxel_markers(frame, planes, budget=2), MarkerArray).markers
    assert (marker.header.frame_id, marker.type, marker.pose.orientation.w) == (frame, Marker.TRIANGLE_LIST, 1)
    assert (len(marker.points), len(marker.colors), marker.text, marker.mesh_resource) == (12, 12, "", "")
    local = (np.array([(point.x, point.y, point.z) for point in marker.points[:6]]) - (1, 2, 3)) @ axes[0]
    np.testing.assert_allclose(np.abs(local), [[2, 1, 0]] * 6, atol=1e-9)
    assert len(np.unique(local.round(6)[:, :2], axis=0)) == 4
    assert marker.colors[0] == marker.colors[5] != marker.colors[6]
    assert all(0 < min(c.r, c.g, c.b) <= max(c.r, c.g, c.b) <= c.a == 1 for c in marker.colors)


def test_lines_keep_their_ends_and_no_lines_clear_the_display():
    (marker,) = deserialize_message(loop_markers("map", np.arange(6.0).reshape(1, 2, 3), 0.1), MarkerArray).markers
    assert ([point.z for point in marker.points], list(marker.colors)) == ([2, 5], [])
    (marker,) = deserialize_message(loop_markers("map", np.zeros((0, 2, 3)), 0.1), MarkerArray).markers
    assert marker.action == Marker.DELETEALL


def test_the_coloured_cloud_reads_back_through_sensor_msgs_py():
    point_cloud2 = pytest.importorskip("sensor_msgs_py.point_cloud2", reason="sensor_msgs_py comes with ROS only")
    points = np.array([((1, 2, 3), (0x12, 0x34, 0x56), 0, 1)], POINT)
    read = point_cloud2.read_points(cloud_message(header("map", 0), coloured_rows(points), (*XYZ, "rgb")))
    assert [read[name][0] for name in XYZ] == [1, 2, 3]
    assert read["rgb"].view(np.uint32)[0] == 0x123456


def all_messages(source, read=None):
    return sorted((each.topic, each.time_ns, bytes(each.data)) for each in (read or source.messages)(source.types))


def test_a_scan_of_several_lidars_keeps_which_took_each_point():
    scan = Scan(5, np.ones((3, 3), "f4"), None, np.zeros(3, "f4"), np.array([0, 2, 1], "u1"))
    assert frame_from_message(frame_message(scan)).sensors.tolist() == [0, 2, 1]


def test_the_rosbag2_source_gives_every_message_once_with_or_without_rosbag2(walk):
    with open_recording([walk[1]]) as built_in, open_recording([walk[1]], Rosbag2Source) as recording:
        assert all_messages(recording) == all_messages(built_in)


def test_rosbag2_itself_reads_what_the_built_in_reader_does(tmp_path):
    rosbag2_py = pytest.importorskip("rosbag2_py", reason="rosbag2_py comes with ROS only")
    image = serialize_message(frame_message(Image("left", 12, b"pixels")))
    writer = rosbag2_py.SequentialWriter()
    writer.open(rosbag2_py.StorageOptions(str(tmp_path / "bag"), "sqlite3"), rosbag2_py.ConverterOptions("", ""))
    topic = {"name": "/image", "type": "sensor_msgs/msg/CompressedImage", "serialization_format": "cdr"}
    writer.create_topic(
        rosbag2_py.TopicMetadata(**topic, **{"id": 0} if hasattr(rosbag2_py.TopicMetadata, "id") else {})
    )
    writer.write("/image", image, 34)
    del writer
    source = Rosbag2Source(tmp_path / "bag")
    assert all_messages(source, source.read_with_rosbag2) == [("/image", 34, image)]
    source.close()
