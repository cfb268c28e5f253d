"""Bags of every kind and in every state, and KITTI folders."""

import shutil
import sqlite3
import struct
from contextlib import closing

import cv2
import numpy as np
import pytest
from bag_writing import (
    COLOURS,
    INTENSITY,
    LIDAR_FROM_CAMERA,
    PERIOD,
    PIXELS,
    POINTS,
    SECOND,
    START,
    calibration,
    cloud,
    everything,
    images,
    quadrants,
    read,
    rows,
    scans,
    serialise,
    stamps,
    write,
)
from numpy.testing import assert_allclose, assert_array_equal

from livissfm_ros.errors import InputError
from livissfm_ros.recording.planning.survey import survey
from livissfm_ros.recording.sources.recording import Recording, open_recording
from livissfm_ros.recording.sources.source import Message, Source

LARGE = rows(points=np.random.default_rng(1).uniform(-9, 9, (20_000, 3)))


def assert_complete(reading, frames=6):
    assert reading.scan_stamps == reading.image_stamps == stamps(frames)
    assert_array_equal(reading.scans[-1].points, POINTS)
    assert_allclose(quadrants(reading.images[-1].pixels()), COLOURS, atol=3)
    assert_allclose(reading.camera.lidar_from_camera, LIDAR_FROM_CAMERA, atol=1e-9)


def storage_file(bag):
    return bag if bag.is_file() else next(file for file in bag.iterdir() if file.name != "metadata.yaml")


def contents(folder):
    return {file: (file.read_bytes(), file.stat().st_mtime_ns) for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize(
    ("storage", "compression"),
    [
        *((storage, mode) for storage in ("mcap", "sqlite3") for mode in (None, "FILE", "MESSAGE")),
        ("mcap", "STORAGE"),
        *(("ros1", mode) for mode in (None, "BZ2", "LZ4")),
    ],
)
def test_every_container_opens_whole_alone_and_without_metadata(tmp_path, storage, compression):
    folder = tmp_path / "odd #name? 100%"
    folder.mkdir()
    bag = write(tmp_path, everything(), storage, compression)
    bag = bag.rename(folder / bag.name)
    before = contents(tmp_path)
    for path in (bag, storage_file(bag)):
        assert_complete(reading := read(path))
        assert not reading.warnings
    assert contents(tmp_path) == before
    if bag.is_dir():
        (bag / "metadata.yaml").write_text("rosbag2_bagfile_information: [")
        assert_complete(read(bag))
        (bag / "metadata.yaml").unlink()
        assert_complete(read(bag))


def test_a_humble_bag_has_no_type_definitions(tmp_path):
    bag = write(tmp_path, everything(), "sqlite3")
    with closing(sqlite3.connect(storage_file(bag))) as database:
        database.executescript(
            "DROP TABLE message_definitions; DROP TABLE metadata; UPDATE schema SET schema_version = 3;"
            "INSERT INTO topics VALUES (99, '/go/_service_event', 'own/srv/Go_Event', 'cdr', '', '');"
            f"INSERT INTO messages (topic_id, timestamp, data) VALUES (99, {START}, x'00010000');"
        )
    assert_complete(read(bag))


@pytest.mark.parametrize(("storage", "suffix"), [("mcap", "mcap"), ("sqlite3", "db3"), ("ros1", "bag")])
def test_splits_are_read_in_order_of_time(tmp_path, storage, suffix):
    events, folder = sorted(everything(12), key=lambda event: event[1]), tmp_path / "split"
    folder.mkdir()
    for number, start in zip((9, 10, 11), range(0, 27, 9)):
        storage_file(write(tmp_path, events[start : start + 9], storage)).rename(folder / f"run_{number}.{suffix}")
    assert_complete(read(folder), 12)
    (folder / f"run_12.{suffix}").touch()
    assert_complete(reading := read(folder), 12)
    assert f"run_12.{suffix} is empty or damaged" in reading.warnings


def test_several_bags_of_different_kinds_are_one_recording(tmp_path):
    lidar = write(tmp_path, scans(), "ros1")
    reading = read(write(tmp_path, images(), "sqlite3"), lidar, write(tmp_path, calibration()), lidar)
    assert_complete(reading)
    assert not reading.warnings
    assert "s apart" in read(lidar, write(tmp_path, scans(start=START + 3600 * SECOND))).warnings


def test_metadata_cannot_name_files_outside_the_bag(tmp_path):
    bag, other = write(tmp_path, scans()), write(tmp_path, scans(frames=9))
    metadata = bag / "metadata.yaml"
    metadata.write_text(metadata.read_text().replace(storage_file(bag).name, str(storage_file(other))))
    assert len(read(bag).scans) == 6


@pytest.mark.parametrize(
    ("storage", "compression"),
    [
        ("mcap", None),
        ("mcap", "STORAGE"),
        ("mcap", "FILE"),
        ("sqlite3", None),
        ("sqlite3", "FILE"),
        ("ros1", None),
        ("ros1", "LZ4"),
    ],
)
def test_a_bag_cut_short_is_read_as_far_as_it_goes(tmp_path, storage, compression):
    def make(stamp):  # no two alike, so that compression leaves the scans evenly spread
        return cloud(stamp, rows(points=np.random.default_rng(stamp).uniform(-9, 9, (20_000, 3))))

    bag = write(tmp_path, scans(make, 20), storage, compression)
    file = storage_file(bag)
    file.write_bytes(file.read_bytes()[: int(file.stat().st_size * 0.62)])
    before = contents(tmp_path)
    reading = read(bag)
    assert reading.scan_stamps in (stamps(11), stamps(12))
    assert reading.scans[-1].points.tobytes() == make(reading.scan_stamps[-1]).data.tobytes()
    assert "cut short" in reading.warnings
    assert contents(tmp_path) == before


@pytest.mark.parametrize("storage", ["mcap", "sqlite3", "ros1"])
def test_any_cut_gives_whole_scans_or_a_message(tmp_path, storage):
    file = storage_file(write(tmp_path, scans(frames=30), storage))
    whole, lengths = file.read_bytes(), set()
    for size in [0, 5, 14, 40, *np.linspace(100, len(whole) - 1, 25, dtype=int)]:
        file.write_bytes(whole[:size])
        try:
            reading = read(file)
        except InputError:
            continue
        assert reading.scan_stamps == stamps(len(reading.scans))
        assert {(scan.points.tobytes(), scan.intensity.tobytes()) for scan in reading.scans} == {
            (POINTS.tobytes(), INTENSITY.tobytes())
        }
        assert reading.warnings
        lengths.add(len(reading.scans))
    assert len(lengths) > 5


def test_a_damaged_chunk_costs_only_its_own_scans(tmp_path):
    file = storage_file(write(tmp_path, scans(lambda stamp: cloud(stamp, LARGE), 20), "ros1", "BZ2"))
    content = bytearray(file.read_bytes())
    middle = len(content) * 21 // 40
    content[middle : middle + 100] = bytes(100)
    file.write_bytes(content)
    reading = read(file)
    assert reading.scan_stamps == np.delete(stamps(20), 10).tolist()
    assert "damaged in places" in reading.warnings


def test_an_mcap_without_chunks(tmp_path):
    def record(operation, *parts):
        body = b"".join(
            struct.pack("<I", len(part)) + part.encode() if isinstance(part, str) else part for part in parts
        )
        return struct.pack("<BQ", operation, len(body)) + body

    magic = b"\x89MCAP0\r\n"
    content = magic + record(1, "ros2", "") + record(3, b"\1\0", "sensor_msgs/msg/PointCloud2", "ros2msg", "")
    content += record(4, b"\1\0\1\0", "/points", "cdr", "")
    for stamp in np.array(stamps())[[0, 2, 1, 3, 4, 5]].tolist():
        content += record(5, struct.pack("<HIQQ", 1, 0, stamp, stamp), serialise(cloud(stamp)))
    (tmp_path / "a.mcap").write_bytes(content + record(15, bytes(4)) + record(2, bytes(20)) + magic)
    reading = read(tmp_path / "a.mcap")
    assert (reading.scan_stamps, reading.warnings) == (stamps(), "")


@pytest.mark.parametrize("suffixes", [("", "-wal"), ("", "-wal", "-shm")])
def test_messages_left_in_a_write_ahead_log_are_read_and_left_there(tmp_path, suffixes):
    file, crashed = storage_file(write(tmp_path, scans(), "sqlite3")), tmp_path / "crashed"
    crashed.mkdir()
    with closing(sqlite3.connect(file, isolation_level=None)) as database:
        database.execute("PRAGMA journal_mode = WAL")
        for stamp in stamps(9)[6:]:
            values = (stamp + PERIOD, serialise(cloud(stamp)))
            database.execute("INSERT INTO messages (topic_id, timestamp, data) VALUES (1, ?, ?)", values)
        for suffix in suffixes:
            shutil.copy(f"{file}{suffix}", crashed)
    before = contents(crashed)
    assert read(crashed).scan_stamps == stamps(9)
    assert contents(crashed) == before


def test_what_is_no_bag_gets_a_message(tmp_path):
    (tmp_path / "notes.mcap").write_text("not a bag at all")
    (tmp_path / "outer").mkdir()
    inner = write(tmp_path / "outer", scans())
    for name, message in {"gone": "no bag at", "notes.mcap": "not a bag", "outer": f"inside it: {inner}"}.items():
        with pytest.raises(InputError, match=message):
            open_recording([tmp_path / name])


class Endless(Source):
    """A back end of a million scans, which counts those that are read."""

    def __init__(self):
        super().__init__()
        self.types, self.read = {"/points": "sensor_msgs/msg/PointCloud2"}, 0
        self.start_ns, self.end_ns = START, START + (10**6 - 1) * PERIOD

    def counts(self):
        return {"/points": 10**6}

    def messages(self, topics, start_ns=0):
        for stamp in range(max(START, start_ns + -start_ns % PERIOD), self.end_ns + 1, PERIOD):
            self.read += 1
            yield Message("/points", self.types["/points"], stamp, serialise(cloud(stamp)))


def test_a_survey_reads_little_of_a_long_recording(tmp_path):
    source = Endless()
    with open_recording([tmp_path], backend=lambda path: source) as recording:
        assert isinstance(recording, Recording)
        assert survey(recording).scans == 10**6
    assert source.read < 30


SAMPLES = {
    "service_events": ("/test_service1/_service_event", "no point cloud"),
    "split_message_compression_no_metadata": ("/topic", "no point cloud"),
    "tf_only": ("/tf_static", "no point cloud"),
    "v3_cdr_test": ("/array_topic", "no point cloud"),
    "v4_compressed_file": ("/rosout", "no point cloud"),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_other_tools_bags_open_and_are_refused(shared, name):
    bag, (topic, cause) = shared / "samples" / "bags" / name, SAMPLES[name]
    before = contents(bag)
    with open_recording([bag]) as recording:
        messages = list(recording.messages(recording.types))
        assert len(messages) == sum(recording.counts().values())
        assert all(message.data[:2] == b"\0\1" for message in messages)
        assert not recording.warnings
        with pytest.raises(InputError, match=f"(?s){cause}.*{topic}"):
            survey(recording)
    assert contents(bag) == before


def write_kitti_frames(scan_folder, image_folders, digits):
    for folder in (scan_folder, *image_folders):
        folder.mkdir(parents=True)
    for number in (1, 2, 3):
        np.c_[POINTS, INTENSITY].astype("<f4").tofile(scan_folder / f"{number:0{digits}}.bin")
        for folder in image_folders:
            cv2.imwrite(str(folder / f"{number:0{digits}}.png"), PIXELS[..., ::-1])


def assert_kitti(reading, names, scan_stamps, image_stamps):
    assert (reading.scan_stamps, reading.image_stamps[::2], reading.warnings) == (scan_stamps, image_stamps, "")
    assert_array_equal(reading.scans[0].points, POINTS)
    assert_array_equal(reading.images[0].pixels(), PIXELS)
    assert [camera.name for camera in reading.plan.rig.cameras] == names
    for camera, left_m in zip(reading.plan.rig.cameras, (0.06, -0.48)):
        expected = [[0, 0, 1, 0.3], [-1, 0, 0, left_m], [0, -1, 0, 0]]
        assert_allclose(camera.lidar_from_camera[:3], expected, atol=1e-9)


PROJECTIONS = [f"50 0 32 {shift} 0 50 24 0 0 0 1 0" for shift in (0, -27, 3, -24)]


def test_kitti_odometry_folder(tmp_path):
    folder = tmp_path / "sequences" / "04"
    write_kitti_frames(folder / "velodyne", [folder / f"image_{number}" for number in range(4)], 6)
    lines = [f"P{number}: {values}" for number, values in enumerate(PROJECTIONS)]
    (folder / "calib.txt").write_text("\n".join([*lines, "Tr: 0 -1 0 0 0 0 -1 0 1 0 0 -0.3"]))
    with pytest.raises(InputError, match="times.txt is missing"):
        read(folder)
    (folder / "times.txt").write_text("0.000000e+00\n1.000000e-01\n2.000000e-01\n3.000000e-01\n4.000000e-01\n")
    assert_kitti(read(folder), ["image_2", "image_3"], stamps(3, PERIOD), stamps(3, PERIOD))
    with pytest.raises(InputError, match="Give one KITTI sequence.*04"):
        read(tmp_path)


def test_kitti_raw_folder(tmp_path):
    folder = tmp_path / "2011_09_26_drive_0001_sync"
    write_kitti_frames(folder / "velodyne_points/data", [folder / "image_02/data", folder / "image_03/data"], 10)
    for name, digit in (("velodyne_points", 0), ("image_02", 1), ("image_03", 1)):
        lines = [f"2011-09-26 13:02:25.{tenth}{digit}0000007\n" for tenth in range(4)]
        (folder / name / "timestamps.txt").write_text("".join(lines))
    (tmp_path / "calib_velo_to_cam.txt").write_text("R: 0 -1 0 0 0 -1 1 0 0\nT: 0 0 -0.3\n")
    identity = "1 0 0 0 1 0 0 0 1"
    entries = {
        "S": "64 48",
        "K": "50 0 32 0 50 24 0 0 1",
        "D": "0 0 0 0 0",
        "R": identity,
        "S_rect": "64 48",
        "R_rect": identity,
    }
    lines = [
        f"{key}_0{number}: {value}"
        for number, shift in enumerate((0, -0.54, 0.06, -0.48))
        for key, value in (entries | {"T": f"{shift} 0 0", "P_rect": PROJECTIONS[number]}).items()
    ]
    (tmp_path / "calib_cam_to_cam.txt").write_text("\n".join(lines))
    first = 1317042145_100000007
    assert_kitti(read(folder), ["image_02", "image_03"], stamps(3, first), stamps(3, first + 10**7))
