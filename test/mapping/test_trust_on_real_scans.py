"""Parts of real recordings on which the path or the verdict has been wrong."""

import subprocess
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from livissfm_ros.geometry.poses import angle_of, invert
from livissfm_ros.mapping.mapper import Mapper
from livissfm_ros.recording.planning.decoder import Decoder, read_frames
from livissfm_ros.recording.planning.survey import survey
from livissfm_ros.recording.sources.recording import open_recording
from livissfm_ros.sensors.frames import Scan
from livissfm_ros.sensors.rig import Rig
from livissfm_ros.sensors.spin import Spin


@pytest.fixture(scope="module")
def scans_of(shared, tmp_path_factory):
    data, folder = shared / "data", tmp_path_factory.mktemp("real")

    @cache
    def read(name):
        subprocess.run([sys.executable, "-B", data / "make_bags.py", folder, data / name], check=True)
        with open_recording([folder / name / "bag"]) as recording:
            return [each for each in read_frames(recording, Decoder(survey(recording))) if isinstance(each, Scan)]

    return read


def mapped(folder, scans):
    mapper = Mapper(Rig(), folder)
    for scan in scans:
        mapper.add_scan(scan)
    return mapper.finish()


def way_m(result, first, last):
    start, end = result.pieces[0].trajectory.at_stamps(np.array([first.stamp_ns, last.stamp_ns]))[:, :3, 3]
    return np.linalg.norm(end - start)


@pytest.mark.parametrize("first", [1, 5])
def test_a_path_that_follows_an_overtaking_car_is_doubted(scans_of, tmp_path, first):
    scans = scans_of("aimotive_night")[first : first + 25]
    result = mapped(tmp_path, [scan.rows(np.linalg.norm(scan.points, axis=1) < 20) for scan in scans])
    doubted = any("see through each other" in doubt.reason for doubt in result.doubts)
    assert doubted or way_m(result, scans[0], scans[-1]) == pytest.approx(72, abs=1)


def test_a_thing_too_near_to_report_is_not_taken_for_sky(scans_of, tmp_path):
    assert mapped(tmp_path, scans_of("nclt_keyframes")[893:943]).doubts == []


def test_door_frames_are_not_taken_for_noise_in_a_faint_corridor(scans_of, shared, tmp_path):
    scans = scans_of("livox_walk")
    result = mapped(tmp_path, scans[1406:1610])
    reference = np.loadtxt(shared / "data" / "livox_walk" / "reference.tum")[:, 1:4]
    true_m = np.linalg.norm(reference[1605] - reference[1500])
    assert way_m(result, scans[1500], scans[1605]) == pytest.approx(true_m, abs=0.3)


def test_a_turn_that_ends_on_open_ground_does_not_make_the_path_swing(scans_of, tmp_path):
    spin = Spin(0.1, clockwise=True, start_rad=None)
    scans = [replace(scan, offsets_s=spin.offsets_s(scan.points)) for scan in scans_of("vlp16_yard")[250:320]]
    piece = mapped(tmp_path, scans).pieces[0]
    poses = piece.trajectory.knot_poses()
    assert len(piece.scans) == len(scans)
    steps = invert(poses[:-1]) @ poses[1:]
    assert np.degrees(angle_of(invert(steps[:-1]) @ steps[1:])).max() < 1.5
