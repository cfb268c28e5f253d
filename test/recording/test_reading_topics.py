"""Which topics a run uses."""

import numpy as np
import pytest
from bag_writing import (
    HEIGHT,
    LIDAR_FROM_CAMERA,
    PIXELS,
    POINTS,
    START,
    WIDTH,
    calibration,
    cloud,
    compressed,
    everything,
    header,
    image,
    images,
    info,
    livox,
    msg,
    read,
    rows,
    scans,
    tf,
    write,
)

from livissfm_ros.errors import InputError
from livissfm_ros.recording.calibration import read_calibration, write_calibration

DEPTH = np.full((HEIGHT, WIDTH), 1500, "u2")


def test_one_stream_per_camera(tmp_path):
    events = everything() + images(image, topic="/camera/image_raw")
    events += images(lambda stamp: image(stamp, PIXELS[..., 0], "mono8"), topic="/camera/image_mono")
    events += images(image, topic="/camera/image_rect_color")
    events += images(lambda stamp: image(stamp, DEPTH, "16UC1"), topic="/camera/aligned/image_raw")
    events += images(lambda stamp: compressed(stamp, DEPTH, "16UC1; compressedDepth png"), topic="/d/compressedDepth")
    events += images(lambda stamp: image(stamp, DEPTH, "mono16", "lidar"), topic="/ouster/signal_image")
    reading = read(write(tmp_path, events))
    assert (reading.plan.topics, len(reading.images), reading.warnings) == (["/points", "/camera/image_raw"], 6, "")


def test_a_throttled_raw_stream_loses_to_the_complete_compressed_one(tmp_path):
    reading = read(write(tmp_path, everything() + images(image, 2, "/camera/image_raw")))
    assert reading.camera.topic == "/camera/image_raw/compressed"


def test_cameras_in_one_namespace_find_their_camera_info(tmp_path):
    events = scans()
    for number in (0, 1):
        frame = f"optical{number}"
        events += images(lambda stamp, frame=frame: image(stamp, frame=frame), topic=f"/rig/image{number}")
        events += [(f"/rig/info{1 - number}", START, info((50 + number, 50, 31, 24), frame=frame))]
        events += [("/tf_static", START, tf(("lidar", frame, LIDAR_FROM_CAMERA)))]
    bag = write(tmp_path, events)
    assert [(camera.name, camera.lens.fx) for camera in read(bag).plan.rig.cameras] == [
        ("rig_image0", 50),
        ("rig_image1", 51),
    ]
    assert read(bag, image_topics=["rig/image1"]).camera.lens.fx == 51


def test_two_cameras_in_one_frame_are_an_error_that_names_the_setting(tmp_path):
    events = scans() + calibration()[1:]
    for side in ("left", "right"):
        events += [*images(topic=f"/{side}/image/compressed"), (f"/{side}/camera_info", START, info())]
    with pytest.raises(InputError, match="/left/image/compressed, /right/image/compressed.*input.image_topics"):
        read(write(tmp_path, events))


def test_a_file_calibrates_a_bag_that_has_none(tmp_path):
    file = tmp_path / "rig.yaml"
    file.write_text(
        "cameras:\n  - {topic: /camera/image_raw/compressed, model: pinhole, size: [64, 48], "
        "intrinsics: [40, 41, 32, 24], lidar_from_camera: {translation_m: [1, 2, 3], quaternion_xyzw: [0, 0, 0, 1]}}"
    )
    camera = read(write(tmp_path, scans() + images()), calibration=read_calibration([file])).camera
    assert (camera.lens.fy, camera.lidar_from_camera[:3, 3].tolist()) == (41, [1, 2, 3])


@pytest.mark.parametrize(
    ("topic", "make"),
    [
        ("/a_filtered", cloud),
        ("/a", lambda stamp: cloud(stamp, rows(points=POINTS[::2]))),
        ("/a", lambda stamp: cloud(stamp, frame="map")),
        ("/camera/depth/points", lambda stamp: cloud(stamp, frame="camera")),
    ],
    ids=["by name", "a subset", "in the world", "a depth camera"],
)
def test_derived_clouds_are_passed_over(tmp_path, topic, make):
    assert read(write(tmp_path, scans() + scans(make, topic=topic))).plan.topics == ["/points"]


def test_of_two_copies_the_one_with_point_times_wins(tmp_path):
    events = scans() + scans(lambda stamp: livox(stamp, stamp, frame="lidar"), topic="/z")
    assert read(write(tmp_path, events)).plan.topics == ["/z"]


def test_two_lidars_are_an_error_that_names_the_setting(tmp_path):
    bag = write(tmp_path, scans(topic="/front") + scans(lambda stamp: cloud(stamp, frame="rear"), topic="/rear"))
    with pytest.raises(InputError, match="(?s)input.lidar_topic.*/front.*/rear"):
        read(bag)
    assert read(bag, lidar_topic="rear").plan.rig.lidar_frame == "rear"
    with pytest.raises(InputError, match="(?s)is /side, but no clouds.*/front"):
        read(bag, lidar_topic="/side")
    with pytest.raises(InputError, match="(?s)names /rear, but no images"):
        read(bag, lidar_topic="/front", image_topics=["/rear"])


def laser_scan(stamp):
    return msg("sensor_msgs/LaserScan", header("laser", stamp), *[0.0] * 7, np.ones(5, "f4"), np.ones(5, "f4"))


@pytest.mark.parametrize(
    ("events", "cause"),
    [
        (scans(lambda stamp: msg("std_msgs/String", "..."), topic="/ouster/lidar_packets"), "only raw LiDAR packets"),
        (scans(laser_scan, topic="/scan"), "only a 2D scanner"),
        (images(), "no point cloud"),
    ],
)
def test_no_cloud_lists_what_is_there_and_what_is_needed(tmp_path, events, cause):
    with pytest.raises(InputError, match=f"(?s){cause}.*PointCloud2.*{events[0][0]} .* 6 messages"):
        read(write(tmp_path, events))


def test_copies_under_other_names_are_left_out_aloud_and_again_with_the_saved_calibration(tmp_path):
    events = [*everything(), *images(image, topic="/detector/output"), *images(topic="/rgb/image_rect/compressed")]
    bag = write(tmp_path, [*events, ("/rgb/camera_info", START, info())])
    reading = read(bag)
    assert reading.camera.topic == "/camera/image_raw/compressed"
    assert reading.warnings.count("is not used, as another image topic has its frame") == 2
    write_calibration(reading.plan.rig, tmp_path / "calibration.yaml")
    assert read(bag, calibration=read_calibration([tmp_path / "calibration.yaml"])).plan.topics == reading.plan.topics


def test_a_second_camera_that_is_uncalibrated_is_not_dropped_in_silence(tmp_path):
    events = [*everything(), *images(topic="/rear/image/compressed"), ("/rear/camera_info", START, info((0, 0, 0, 0)))]
    assert [camera.unknown for camera in read(write(tmp_path, events)).plan.rig.cameras] == [(), ("lens",)]
