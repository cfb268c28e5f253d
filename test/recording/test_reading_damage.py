"""Damage inside a file costs what it hit, and the warning says how much."""

import re
import struct
from contextlib import suppress

import numpy as np
import pytest
from bag_writing import PERIOD, START, cloud, everything, read, rows, scans, serialise, stamps, store, write
from hypothesis import given
from hypothesis import strategies as st

from livissfm_ros.errors import InputError
from livissfm_ros.recording.planning.decoder import Decoder, read_frames
from livissfm_ros.recording.planning.survey import survey
from livissfm_ros.recording.sources.recording import open_recording
from livissfm_ros.ros.rosbag2_source import Rosbag2Source

FRAMES = 40


def large(stamp):
    """Of 300 kB, so that an MCAP chunk holds four."""
    return cloud(stamp, rows(points=np.random.default_rng(stamp).uniform(-9, 9, (25_000, 3))))


def storage_file(bag):
    return bag if bag.is_file() else next(file for file in bag.iterdir() if file.name != "metadata.yaml")


def overwrite(file, share, size, noise=False):
    content = bytearray(file.read_bytes())
    start = int(len(content) * share) // 4096 * 4096
    content[start : start + size] = np.random.default_rng(0).bytes(size) if noise else bytes(size)
    file.write_bytes(content)


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize(
    ("storage", "compression", "closed", "most_lost"),
    [
        ("mcap", None, True, 8),
        ("mcap", "STORAGE", True, 8),
        ("mcap", "STORAGE", False, 8),
        ("ros1", None, True, 4),
        ("ros1", "LZ4", True, 4),
        ("sqlite3", None, True, 12),
    ],
)
def test_700_kb_overwritten_cost_only_their_chunks(tmp_path, storage, compression, closed, most_lost, noise):
    file = storage_file(write(tmp_path, scans(large, FRAMES), storage, compression))
    overwrite(file, 0.48, 700_000, noise)
    if not closed:
        file.write_bytes(file.read_bytes()[:-20])
    reading = read(file)
    lost = FRAMES - len(reading.scans)
    assert 2 <= lost <= most_lost
    assert (reading.scan_stamps[0], reading.scan_stamps[-1]) == (START, stamps(FRAMES)[-1])
    assert all(scan.points.tobytes() == large(scan.stamp_ns).data.tobytes() for scan in reading.scans)
    if storage == "sqlite3" or (storage == "mcap" and closed):
        assert f"t least {lost} " in reading.warnings
    else:
        assert 700 <= int(re.search(r"damaged in places: ([\d,]+) kB", reading.warnings)[1].replace(",", "")) < 2500


class SkipsToTheNextFile(Rosbag2Source):
    """As rosbag2 does at damage, without a word."""

    def read_with_rosbag2(self, topics):
        for number, file in enumerate(self.sources[0].sources):
            yield from list(file.messages(topics))[: 2 if number == 0 else None]


@pytest.mark.parametrize("backend", [Rosbag2Source, SkipsToTheNextFile])
def test_the_reader_node_gets_the_scans_that_the_command_line_gets(tmp_path, backend):
    events, folder = scans(large, 24), tmp_path / "split"
    folder.mkdir()
    for number in (0, 1):
        part = write(tmp_path, events[12 * number : 12 * number + 12], "mcap", "STORAGE")
        storage_file(part).rename(folder / f"run_{number}.mcap")
    overwrite(folder / "run_0.mcap", 0.3, 4096)
    expected = read(folder)
    with open_recording([folder], backend) as recording:
        decoder = Decoder(survey(recording))
        assert [scan.stamp_ns for scan in read_frames(recording, decoder)] == expected.scan_stamps
    assert (len(expected.scans), decoder.warnings()) == (20, expected.summary["warnings"])


@pytest.mark.parametrize("storage", ["mcap", "ros1"])
def test_a_bag_cut_before_its_first_scan_says_so(tmp_path, storage):
    file = storage_file(write(tmp_path, scans(large, 2), storage))
    file.write_bytes(file.read_bytes()[:9000])
    with pytest.raises(InputError, match="^bag.* is cut short.*No scan is left"):
        read(file)


def test_an_mcap_with_the_ros1_profile(tmp_path):
    def record(operation, *parts):
        body = b"".join(struct.pack("<I", len(p)) + p.encode() if isinstance(p, str) else p for p in parts)
        return struct.pack("<BQ", operation, len(body)) + body

    inside = record(3, b"\1\0", "sensor_msgs/PointCloud2", "ros1msg", "") + record(4, b"\1\0\1\0", "points", "ros1", "")
    for stamp in stamps():
        data = bytes(store().cdr_to_ros1(serialise(cloud(stamp)), "sensor_msgs/msg/PointCloud2"))
        inside += record(5, struct.pack("<HIQQ", 1, 0, stamp + PERIOD, stamp), data)
    chunk = record(6, struct.pack("<QQQI", 0, 0, len(inside), 0), "", struct.pack("<Q", len(inside)), inside)
    magic = b"\x89MCAP0\r\n"
    (tmp_path / "a.mcap").write_bytes(magic + record(1, "ros1", "") + chunk + record(2, bytes(20)) + magic)
    reading = read(tmp_path / "a.mcap")
    assert (reading.scan_stamps, reading.warnings) == (stamps(), "")


@pytest.mark.parametrize("storage", ["mcap", "ros1", "sqlite3"])
def test_scrambled_files_raise_nothing_else(tmp_path, storage):
    file = storage_file(write(tmp_path, everything(), storage))
    whole = file.read_bytes()

    @given(st.dictionaries(st.integers(-900, len(whole) - 1), st.binary(min_size=1, max_size=9), max_size=4))
    def check(changes):
        content = bytearray(whole)
        for place, value in changes.items():
            place %= len(whole)
            content[place : place + len(value)] = value
        file.write_bytes(content)
        with suppress(InputError):
            reading = read(file, use_cameras=False)
            assert reading.scan_stamps == sorted(set(reading.scan_stamps))

    check()
