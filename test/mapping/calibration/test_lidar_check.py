"""Several LiDARs and scans without point times, from a simulated bag to the map."""

import sys
from copy import copy
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

sys.path.insert(0, str(Path(__file__).parents[2] / "recording"))
from bag_writing import cloud, pose, rows, tf, write

import livissfm_ros
from livissfm_ros.geometry.poses import align_points, angle_of, apply_step, invert, transform
from livissfm_ros.jobs.workspace import open_published
from livissfm_ros.mapping.calibration.mount_check import linearise
from livissfm_ros.mapping.calibration.spin_check import check_spin
from livissfm_ros.products.cloud.sweeps import Sweeps
from livissfm_ros.recording.calibration import read_calibration
from livissfm_ros.simulation.lidar import SCAN_NS, START_NS, take_scan
from livissfm_ros.simulation.options import Options
from livissfm_ros.simulation.stage import Stage

REAR = pose((0, 0, np.pi), (-0.25, 0.05, 0.1))
NO_CAMERAS = {"input.use_cameras": False}


def scans_of(stage, mount=None, later_s=0.0):
    if mount is not None:
        motion, stage = stage.motion, copy(stage)
        stage.motion = SimpleNamespace(at=lambda times: motion.at(times + later_s) @ mount)
    scans = (take_scan(stage, index).scan for index in range(int((stage.duration_s - later_s) * 10)))
    return [replace(scan, stamp_ns=scan.stamp_ns + round(later_s * 1e9)) for scan in scans]


def events_of(scans, topic="/points", frame="lidar", frame_from_sensor=None, timed=True):
    events = []
    for scan in scans:
        points = scan.points if frame_from_sensor is None else transform(frame_from_sensor, scan.points)
        times = {"time": ("f4", 16, scan.offsets_s)} if timed else {}
        table = rows(points=points, intensity=("f4", 12, scan.intensity), **times)
        recorded_ns = scan.stamp_ns + round(float(scan.offsets_s.max()) * 1e9) + 5_000_000
        events.append((topic, recorded_ns, cloud(scan.stamp_ns, table, frame)))
    return events


def mapped(folder, events):
    return livissfm_ros.run(write(folder, events), folder / "map", overrides=NO_CAMERAS)


def ate_m(results, stage):
    stamps_ns, poses = results.trajectory()
    true = stage.motion.at((stamps_ns - START_NS) * 1e-9)[:, :3, 3]
    errors = transform(align_points(poses[:, :3, 3], true), poses[:, :3, 3]) - true
    return float(np.sqrt(np.mean(np.sum(errors**2, axis=1))))


@pytest.fixture(scope="module")
def halves():
    """Two LiDARs back to back, each of which sees only what is before it."""
    stage = Stage("room", 7, Options(duration_s=8, standstill_s=0, points_per_s=80_000))
    both = scans_of(stage), scans_of(stage, REAR, 0.0004)
    return stage, *([scan.rows(scan.points[:, 0] > 0) for scan in scans] for scans in both)


@pytest.mark.parametrize("arrangement", ["two topics", "two frames on one topic", "one frame"])
def test_two_half_view_lidars_map_as_one(tmp_path, halves, arrangement):
    stage, front, rear = halves
    events = [*events_of(front), ("/tf_static", START_NS, tf(("lidar", "rear", REAR)))]
    if arrangement == "one frame":
        events += events_of(rear, frame_from_sensor=REAR)
    else:
        events += events_of(rear, "/rear" if arrangement == "two topics" else "/points", "rear")
    results = mapped(tmp_path, events)
    assert ate_m(results, stage) <= 0.01
    returns = results.report["cloud"]["returns"]
    assert sum(returns.values()) == sum(len(scan.points) for scan in (*front, *rear))
    assert returns["moving"] < 0.01 * returns["static"]
    assert results.report["warnings"] == []


def test_a_wrong_mount_is_refined_and_saved(tmp_path, halves):
    stage, front, rear = halves
    said = apply_step(REAR, np.array([0.02, -0.015, 0.03, 0.04, -0.03, 0.03]))
    joint = "/tf_static", START_NS, tf(("lidar", "rear", said))
    results = mapped(tmp_path, [*events_of(front), *events_of(rear, "/rear", "rear"), joint])
    error = invert(REAR) @ read_calibration([results.folder / "calibration.yaml"]).lidars[1].lidar_from_sensor
    assert np.degrees(angle_of(error)) < 0.15
    assert np.linalg.norm(error[:3, 3]) < 0.01
    assert ate_m(results, stage) <= 0.01
    assert "from where it was said to" in results.report["warnings"][0]


def test_a_mount_that_cannot_be_mended_is_named(tmp_path, halves):
    _, front, rear = halves
    joint = "/tf_static", START_NS, tf(("lidar", "rear", REAR @ pose((2.4, 0, 0))))
    results = mapped(tmp_path, [*events_of(front), *events_of(rear, "/rear", "rear"), joint])
    assert "/rear ('rear') disagrees with the others" in " ".join(results.report["warnings"])


def test_a_cloud_in_a_body_frame_is_cleaned_and_cleared_from_the_sensor(tmp_path, halves):
    _, front, _ = halves
    mount = pose(position=(0.5, -0.2, 1.4))
    joint = "/tf_static", START_NS, tf(("base_link", "lidar", mount))
    figures = []
    for events in (events_of(front[:40]), [*events_of(front[:40], "/points", "base_link", mount), joint]):
        (folder := tmp_path / str(len(figures))).mkdir()
        results = mapped(folder, events)
        result, store = open_published(results.folder)
        sweep = Sweeps(result.pieces[0], store)[20]
        figures.append((results.report["cloud"]["returns"], np.linalg.norm(sweep.placed - sweep.origins(), axis=1)))
    (own, own_ranges), (body, body_ranges) = figures
    assert abs(body["static"] - own["static"]) < 0.002 * own["static"]
    assert_allclose(body_ranges, own_ranges, atol=0.02)


def test_the_jacobian_of_a_pair_of_scans():
    random = np.random.default_rng(0)
    poses = np.array([pose(*random.normal(size=(2, 3))) for _ in range(4)])
    points, centres, normals = random.normal(size=(3, 30, 3))
    sensors = tuple(random.integers(0, 3, (2, 30)))

    def distances(step):
        b_from_a, *moved = apply_step(poses, np.insert(step.reshape(3, 6), 1, 0, axis=0))
        mine, theirs = ((np.array(moved) @ invert(poses[1:]))[side] for side in sensors)
        turned = np.einsum("nij,nj->ni", theirs[:, :3, :3], normals)
        return linearise(
            b_from_a, np.array(moved), transform(mine, points), transform(theirs, centres), turned, sensors
        )

    numeric = np.array([distances(step)[0] - distances(-step)[0] for step in 1e-6 * np.eye(18)]).T / 2e-6
    assert_allclose(distances(np.zeros(18))[1], numeric, atol=1e-6)


@pytest.fixture(scope="module")
def drive():
    stage = Stage("drive", 3, Options(duration_s=12, standstill_s=0, points_per_s=130_000))
    return stage, scans_of(stage)


def test_a_drive_without_its_point_times_is_nearly_as_good_as_with_them(tmp_path, drive):
    stage, scans = drive
    (tmp_path / "timed").mkdir()
    timed, stripped = mapped(tmp_path / "timed", events_of(scans)), mapped(tmp_path, events_of(scans, timed=False))
    assert ate_m(stripped, stage) <= 2 * ate_m(timed, stage)
    assert "deskewed by azimuth" in stripped.report["warnings"][0]
    stored = open_published(stripped.folder)[1].scan(scans[40].stamp_ns)
    assert_allclose(stored.offsets_s, scans[40].offsets_s, atol=1e-3)


@pytest.mark.parametrize("kind", ["as taken", "mirrored and turned", "deskewed"])
def test_the_spin_is_found_from_shuffled_points_and_deskewed_scans_are_left_alone(drive, kind):
    stage, scans = drive
    times = np.array([scan.stamp_ns - SCAN_NS // 2 - START_NS for scan in scans]) * 1e-9
    poses = stage.motion.at(times)
    # A mirror makes a LiDAR that spins the other way, and this one moves its start from behind to the right.
    mirror = np.eye(4)[[1, 0, 2, 3]] if kind == "mirrored and turned" else np.eye(4)

    def points_of(number):
        scan = scans[number]
        points = scan.points
        if kind == "deskewed":
            points = transform(invert(poses[number]) @ stage.motion.at(times[number] + 0.05 + scan.offsets_s), points)
        return np.random.default_rng(number).permutation(transform(mirror, points))

    spin = check_spin(points_of, times, mirror @ poses @ mirror, 3.0, 15.0, 0.02).spin
    if kind == "deskewed":
        assert spin is None
    else:
        expected = (True, np.pi) if kind == "as taken" else (False, -np.pi / 2)
        assert (spin.clockwise, spin.start_rad, spin.period_s) == pytest.approx((*expected, 0.1))
