"""Point layouts and point times."""

import numpy as np
import pytest
from bag_writing import (
    COUNT,
    INTENSITY,
    LIVOX_PACKAGES,
    PERIOD,
    PHASE_S,
    POINTS,
    SECOND,
    START,
    cloud,
    livox,
    read,
    rows,
    scans,
    serialise,
    stamps,
    write,
)
from numpy.testing import assert_allclose, assert_array_equal

from livissfm_ros.errors import InputError

BASIC = {"intensity": ("f4", 12, INTENSITY)}
RING = {"ring": ("u2", 16, 7)}
LAST = PHASE_S[-1]


def velodyne(stamp, phase=PHASE_S, points=POINTS):
    return rows(22, points, intensity=("f4", 12, INTENSITY[: len(points)]), **RING, time=("f4", 18, phase - LAST))


def ouster(stamp, phase=PHASE_S):
    more = {"reflectivity": ("u2", 24, 9), "ring": ("u2", 26, 1), "ambient": ("u2", 28, 2), "range": ("u4", 32, 3)}
    return rows(48, intensity=("f4", 16, INTENSITY), t=("u4", 20, phase * 1e9), **more)


def hesai(stamp, phase=PHASE_S):
    return rows(26, **BASIC, **RING, timestamp=("f8", 18, stamp * 1e-9 + phase))


def livox_cloud(stamp):
    return rows(26, **BASIC, tag=("u1", 16, 0), line=("u1", 17, 0), timestamp=("f8", 18, stamp + PHASE_S * 1e9))


def timed(name, dtype, values):
    return lambda stamp: rows(**BASIC, **{name: (dtype, 16, values)})


LAYOUTS = {
    "velodyne": (velodyne, PHASE_S - LAST),
    "ouster": (ouster, PHASE_S),
    "hesai": (hesai, PHASE_S),
    "robosense stamped at the last point": (lambda stamp: hesai(stamp, PHASE_S - LAST), PHASE_S - LAST),
    "livox": (livox_cloud, PHASE_S),
    "milliseconds": (timed("time", "f4", PHASE_S * 1e3), PHASE_S),
    "microseconds": (timed("time", "f4", PHASE_S * 1e6), PHASE_S),
    "autoware": (timed("time_stamp", "u4", PHASE_S * 1e9), PHASE_S),
    "fractions of a sweep": (timed("t", "f4", PHASE_S * 10), PHASE_S),
    "a tenth of a sweep": (timed("t", "u4", PHASE_S * 1e8), PHASE_S / 10),
    "points on the sensor's own clock": (lambda stamp: hesai(stamp % (1000 * SECOND) + 77 * SECOND), PHASE_S),
}


@pytest.mark.parametrize("start", [START, 321 * SECOND, 0], ids=["wall", "boot", "simulated"])
@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_give_the_same_points_and_times(tmp_path, name, start):
    layout, offsets_s = LAYOUTS[name]
    reading = read(write(tmp_path, scans(lambda stamp: cloud(stamp, layout(stamp)), start=start)))
    assert reading.scan_stamps == stamps(start=start)
    assert not reading.warnings
    for scan in reading.scans:
        assert_array_equal(scan.points, POINTS)
        assert_array_equal(scan.intensity, INTENSITY)
        assert_allclose(scan.offsets_s, offsets_s, atol=1e-6)


@pytest.mark.parametrize("name", ["velodyne", "ouster", "hesai", "livox"])
def test_one_scan_is_enough_to_infer_times(tmp_path, name):
    layout, offsets_s = LAYOUTS[name]
    (scan,) = read(write(tmp_path, scans(lambda stamp: cloud(stamp, layout(stamp)), frames=1))).scans
    assert_allclose(scan.offsets_s, offsets_s, atol=1e-6)


@pytest.mark.parametrize("storage", ["mcap", "ros1"])
@pytest.mark.parametrize(("package", "frame"), list(zip(LIVOX_PACKAGES, ["livox_frame", "l", "lidar_01"])))
def test_livox_custom_messages(tmp_path, package, frame, storage):
    reading = read(write(tmp_path, scans(lambda stamp: livox(stamp, stamp + 10**6, package, frame)), storage))
    assert (reading.scan_stamps, reading.plan.rig.lidar_frame) == (stamps(), frame)
    assert_array_equal(reading.scans[3].points, POINTS)
    assert_array_equal(reading.scans[3].intensity, INTENSITY)
    assert_allclose(reading.scans[3].offsets_s, PHASE_S + 1e-3, atol=1e-7)


@pytest.mark.parametrize("make", [lambda stamp: livox(0, stamp), lambda stamp: livox(stamp, stamp - START)])
def test_livox_with_no_stamp_or_a_timebase_from_boot(tmp_path, make):
    reading = read(write(tmp_path, scans(make)))
    assert reading.scan_stamps == stamps()
    assert_allclose(reading.scans[3].offsets_s, PHASE_S, atol=1e-7)


@pytest.mark.parametrize(
    ("table", "options", "intensity"),
    [
        (rows(), {}, None),
        (rows(16, intensity=("u1", 12, INTENSITY)), {}, INTENSITY),
        (rows(intensity=("f4", 12, INTENSITY / 64)), {}, INTENSITY / 64),
        (rows(intensity=("u2", 12, INTENSITY * 1000)), {}, INTENSITY * 1000),
        (rows(**BASIC), {"height": 4, "padding": 10}, INTENSITY),
        (rows(coordinates="<f8", intensity=("f4", 24, INTENSITY)), {}, INTENSITY),
        (rows(coordinates=">f4", intensity=(">u2", 12, INTENSITY)), {}, INTENSITY),
    ],
    ids=["no intensity", "u8", "0..1", "u16", "padded rows", "float64", "big-endian"],
)
def test_field_types_and_padding(tmp_path, table, options, intensity):
    scan = read(write(tmp_path, scans(lambda stamp: cloud(stamp, table, **options)))).scans[0]
    assert_array_equal(scan.points, POINTS)
    assert_array_equal(scan.intensity, intensity)
    assert scan.points.dtype == np.float32
    assert scan.offsets_s is None


def test_points_without_a_return_are_dropped_with_their_times(tmp_path):
    def make(stamp):
        table = hesai(stamp)
        table["x"][0], table["y"][5], table["z"][9] = np.nan, np.inf, -np.inf
        table[20] = 0
        table["timestamp"][[0, 30]] = 0  # the second is a good point with no time
        return cloud(stamp, table, height=8)

    scan = read(write(tmp_path, scans(make))).scans[2]
    kept = np.delete(np.arange(COUNT), [0, 5, 9, 20, 30])
    assert_array_equal(scan.points, POINTS[kept])
    assert_array_equal(scan.intensity, INTENSITY[kept])
    assert_allclose(scan.offsets_s, PHASE_S[kept], atol=1e-6)


@pytest.mark.parametrize("layout", [timed("time", "f4", 0), lambda stamp: hesai(stamp, 0 * PHASE_S)])
def test_equal_point_times_count_as_absent(tmp_path, layout):
    reading = read(write(tmp_path, scans(lambda stamp: cloud(stamp, layout(stamp)))))
    assert [scan.offsets_s for scan in reading.scans] == [None] * 6


def test_times_that_fit_no_unit_are_ignored_aloud(tmp_path):
    reading = read(write(tmp_path, scans(lambda stamp: cloud(stamp, timed("t", "u2", PHASE_S * 1e4)(stamp)))))
    assert reading.scans[0].offsets_s is None
    assert "'t' of /points fits no unit" in reading.warnings


def test_dropped_scans_and_partial_sweeps_keep_real_times(tmp_path):
    events = scans(lambda stamp: cloud(stamp, velodyne(stamp)), frames=12)[::2]
    part = velodyne(0, PHASE_S[:20], POINTS[:20])
    events[2] = (*events[2][:2], cloud(START + 4 * PERIOD, part))
    reading = read(write(tmp_path, events))
    assert_allclose(reading.scans[1].offsets_s, PHASE_S - LAST, atol=1e-7)
    assert_allclose(reading.scans[2].offsets_s, PHASE_S[:20] - LAST, atol=1e-7)


def changed(message, **values):
    for name, value in values.items():
        setattr(message, name, value)
    return message


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda stamp: changed(cloud(stamp), width=2**31, height=2**31), "the limit is 10,000,000"),
        (lambda stamp: changed(cloud(stamp), width=COUNT + 1), "disagrees with its 1024 bytes"),
        (lambda stamp: changed(cloud(stamp), data=cloud(stamp).data[:-1]), "disagrees with its 1023 bytes"),
        (lambda stamp: changed(cloud(stamp), point_step=8, width=2 * COUNT), "lies outside"),
        (lambda stamp: changed(cloud(stamp), fields=cloud(stamp).fields[1:]), "no x, y and z"),
        (lambda stamp: changed(livox(stamp, stamp), point_num=2**31), "declares 2147483648 points"),
        (lambda stamp: ("sensor_msgs/msg/PointCloud2", serialise(cloud(stamp))[:200]), "damaged"),
        (lambda stamp: cloud(stamp, rows(points=POINTS * [1, 1, 0])), "2D scanner"),
    ],
)
def test_unusable_clouds_are_refused(tmp_path, make, reason):
    with pytest.raises(InputError, match=reason):
        read(write(tmp_path, scans(make)))
