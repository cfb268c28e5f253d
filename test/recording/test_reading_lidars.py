"""Several LiDARs, and clouds in frames other than their sensor's."""

import numpy as np
import pytest
from bag_writing import (
    LIDAR_FROM_CAMERA,
    PERIOD,
    PHASE_S,
    POINTS,
    START,
    calibration,
    cloud,
    everything,
    images,
    pose,
    read,
    rows,
    scans,
    stamps,
    tf,
    write,
)
from numpy.testing import assert_allclose

from livissfm_ros.errors import InputError
from livissfm_ros.geometry.poses import invert, transform
from livissfm_ros.recording.calibration import read_calibration, write_calibration
from livissfm_ros.recording.inspection.description import inspect_recording

REAR = pose((0.1, 0, 3), (-1.0, 0.2, 0.3))
JOINT = ("/tf_static", START, tf(("lidar", "rear", REAR)))
FRAMES = 12


def series(topic, frame, number, start=START, frame_from_lidar=None, frames=FRAMES):
    """A point's x in the first LiDAR's frame is its time, and its intensity the LiDAR's number."""

    def make(stamp):
        points = np.c_[(stamp - START) * 1e-9 + PHASE_S, POINTS[:, 1:] + number]
        points = points if frame_from_lidar is None else transform(frame_from_lidar, points)
        return cloud(stamp, rows(points=points, intensity=("f4", 12, number), time=("f4", 16, PHASE_S)), frame)

    return scans(make, frames, topic, start)


def assert_joined(reading, messages=2 * FRAMES, labelled=True, longest_s=0.111):
    assert sum(len(scan.points) for scan in reading.scans) == messages * len(POINTS)
    for scan in reading.scans:
        assert_allclose(scan.points[:, 0], (scan.stamp_ns - START) * 1e-9 + scan.offsets_s, atol=1e-5)
        assert scan.sensors.tolist() == scan.intensity.tolist() if labelled else scan.sensors is None
    assert max(np.ptp(scan.offsets_s) for scan in reading.scans[1:-1]) < longest_s


def calibration_file(folder, text):
    (folder / "rig.yaml").write_text(text)
    return read_calibration([folder / "rig.yaml"])


@pytest.mark.parametrize("later_ns", [0, 400_000, 30_000_000, 50_000_000, -20_000_000])
@pytest.mark.parametrize("topic", ["/rear", "/points"], ids=["two topics", "one topic"])
def test_two_frames_that_tf_joins_are_one_rig(tmp_path, topic, later_ns):
    events = [*series("/points", "lidar", 0), *series(topic, "rear", 1, START + later_ns, invert(REAR)), JOINT]
    reading = read(write(tmp_path, events))
    assert_joined(reading)
    assert (len(reading.scans), reading.warnings, reading.plan.rig.lidar_frame) == (FRAMES, "", "lidar")
    assert_allclose(reading.scan_stamps, stamps(FRAMES), rtol=0, atol=1000)
    assert_allclose(reading.plan.rig.mounts, [np.eye(4), REAR], atol=1e-9)


@pytest.mark.parametrize("later_ns", [0, 400_000, 30_000_000, 50_000_000])
def test_two_lidars_in_one_frame_on_one_topic_keep_their_point_times(tmp_path, later_ns):
    bag = write(tmp_path, series("/livox", "livox", 0) + series("/livox", "livox", 1, START + later_ns))
    assert_joined(reading := read(bag), labelled=False)
    assert (reading.scan_stamps, reading.warnings) == (stamps(FRAMES), "")
    assert "from each of 2 LiDARs" in (text := inspect_recording([bag]).text)
    assert text.endswith("Nothing wrong was found.")


def test_one_scan_sent_twice_is_no_second_lidar(tmp_path):
    reading = read(write(tmp_path, series("/points", "lidar", 0) * 2))
    assert [len(scan.points) for scan in reading.scans] == [len(POINTS)] * FRAMES


@pytest.mark.parametrize("failing", [0, 1])
def test_either_lidar_may_fall_silent(tmp_path, failing):
    both = [series("/points", "lidar", 0, frames=40), series("/rear", "rear", 1, START + PERIOD // 3, invert(REAR), 40)]
    del both[failing][12:30]
    assert_joined(reading := read(write(tmp_path, [*both[0], *both[1], JOINT])), 62, longest_s=0.2)
    times_s = np.concatenate([scan.points[:, 0] for scan in reading.scans])
    assert np.diff(np.sort(times_s)).max() < 0.5e-9 * PERIOD


def test_a_lidar_on_another_clock_is_aligned_and_a_stride_takes_whole_scans(tmp_path):
    rear = series("/rear", "rear", 1, START, invert(REAR))
    for _, _, message in rear:
        message.header.stamp.sec -= 1_000_000
    bag = write(tmp_path, [*series("/points", "lidar", 0), *rear, JOINT])
    assert_joined(reading := read(bag))
    assert "/rear is on another clock" in reading.warnings
    assert [len(scan.points) for scan in read(bag, stride=3).scans] == [2 * len(POINTS)] * 4


def test_a_file_joins_them_and_the_saved_one_serves_for_either_alone(tmp_path):
    events = series("/a", "livox", 1, START, invert(REAR)) + series("/b", "livox", 0) + images() + calibration()[:1]
    bag = write(tmp_path, events)
    with pytest.raises(InputError, match="input.lidar_topic=/a,/b"):
        read(bag)
    text = f"lidars: [{{topic: /a, lidar_from_sensor: {REAR.tolist()}}}]\nlidar_frame: livox\n"
    text += f"cameras: [{{lidar_from_camera: {LIDAR_FROM_CAMERA.tolist()}}}]"
    assert_joined(reading := read(bag, calibration=calibration_file(tmp_path, text)))
    write_calibration(reading.plan.rig, tmp_path / "saved.yaml")
    saved = read_calibration([tmp_path / "saved.yaml"])
    assert_joined(again := read(bag, calibration=saved))
    assert_allclose(again.camera.lidar_from_camera, LIDAR_FROM_CAMERA, atol=1e-9)
    alone = read(bag, calibration=saved, lidar_topic="/a")
    assert_allclose(REAR @ alone.camera.lidar_from_camera, LIDAR_FROM_CAMERA, atol=1e-9)


def test_topics_in_one_frame_are_joined_when_named(tmp_path):
    assert_joined(read(write(tmp_path, series("/z", "livox", 0) + series("/a", "livox", 1)), lidar_topic="/z, /a"))


def test_a_urdf_joins_lidars_and_cameras(tmp_path):
    joints = {"rear": 'xyz="-1 0 0" rpy="0 0 3"', "camera_optical": 'xyz="0 0.5 0"'}
    text = "".join(
        f'<joint type="fixed"><parent link="lidar"/><child link="{child}"/><origin {origin}/></joint>'
        for child, origin in joints.items()
    )
    events = everything() + series("/rear", "rear", 1)
    rig = read(write(tmp_path, events), calibration=calibration_file(tmp_path, f"<robot>{text}</robot>")).plan.rig
    assert_allclose(rig.mounts[1], pose((0, 0, 3), (-1, 0, 0)), atol=1e-9)
    assert_allclose(rig.cameras[0].lidar_from_camera, pose(position=(0, 0.5, 0)), atol=1e-9)


@pytest.mark.parametrize(
    "text",
    ["lidars: [{topic: /rare}]", '<robot><joint type="fixed"><parent link="a"/><child link="b"/></joint></robot>'],
)
def test_a_file_that_names_nothing_in_the_recording_gets_a_warning(tmp_path, text):
    assert "not used" in read(write(tmp_path, everything()), calibration=calibration_file(tmp_path, text)).warnings


def test_a_frame_that_nothing_joins_is_left_out_aloud(tmp_path):
    reading = read(write(tmp_path, series("/points", "lidar", 0) + series("/points", "rear", 1, START + PERIOD // 2)))
    assert (reading.scan_stamps, {scan.intensity.max() for scan in reading.scans}) == (stamps(FRAMES), {0})
    assert "in the frame 'rear' are not used" in reading.warnings


def test_a_frame_that_is_renamed_stays_in_use(tmp_path):
    events = series("/points", "lidar", 0, frames=30)[:15] + series("/points", "laser", 0, frames=30)[15:]
    assert len(read(write(tmp_path, events)).scans) >= 28


@pytest.mark.parametrize(
    ("topic", "make"),
    [
        ("/points2", lambda stamp: cloud(stamp, rows(points=POINTS[:3] * 1.5))),
        ("/rear_filtered", lambda stamp: cloud(stamp, frame="rear")),
        ("/concatenated", lambda stamp: cloud(stamp, frame="rear")),
    ],
)
def test_second_returns_and_derived_clouds_are_no_further_lidars(tmp_path, topic, make):
    reading = read(write(tmp_path, [*scans(), *scans(make, topic=topic), JOINT]))
    assert (reading.plan.topics, reading.plan.rig.lidars, reading.warnings) == (["/points"], (), "")


def test_rays_begin_at_the_frame_from_which_nothing_is_hidden(tmp_path):
    azimuth, elevation = np.radians(np.mgrid[0:360:1.0, -25:-4:1.0]).reshape(2, -1)
    road = np.c_[np.cos(azimuth), np.sin(azimuth), np.tan(elevation)] * -1.7 / np.tan(elevation)[:, None]
    mount = pose(position=(0.8, -0.3, 1.7))
    links = [("base_link", "velodyne", mount), ("base_link", "bumper_laser", pose(position=(2, 0, 0.1)))]
    events = scans(lambda stamp: cloud(stamp, rows(points=transform(mount, road)), "base_link"))
    rig = read(write(tmp_path, [*events, ("/tf_static", START, tf(*links))]), use_cameras=False).plan.rig
    assert (rig.lidar_frame, rig.lidars[0].frame) == ("base_link", "velodyne")
    assert_allclose(rig.mounts, [mount])
    write_calibration(rig, tmp_path / "saved.yaml")
    assert_allclose(read(write(tmp_path, events), calibration=read_calibration([tmp_path])).plan.rig.mounts, [mount])


@pytest.mark.parametrize("frame", ["odom", "robot1/odom", "robot1_map"])
def test_clouds_in_a_world_frame_get_a_warning(tmp_path, frame):
    assert "already registered" in read(write(tmp_path, scans(lambda stamp: cloud(stamp, frame=frame)))).warnings


def test_millimetres_are_named_and_can_be_mapped(tmp_path):
    bag = write(tmp_path, scans(lambda stamp: cloud(stamp, rows(points=POINTS * 1000))))
    inspection = inspect_recording([bag])
    assert (inspection.mappable, "millimetres" in inspection.text) == (False, True)
    assert_allclose(read(bag, lidar_unit="mm").scans[0].points, POINTS, rtol=1e-6)


@pytest.mark.parametrize(("lag_ms", "jitter_ms", "share"), [(5, 0, 1), (105, 1, 0), (100, 0, 0.5), (0, 0, 0.5)])
def test_record_times_tell_where_in_its_sweep_a_scan_is_stamped(tmp_path, lag_ms, jitter_ms, share):
    events = [("/points", stamp + (lag_ms + k * jitter_ms) * 10**6, cloud(stamp)) for k, stamp in enumerate(stamps())]
    assert read(write(tmp_path, events)).plan.rig.stamped_at == share
