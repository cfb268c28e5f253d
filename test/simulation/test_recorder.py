from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from livissfm_ros.errors import InputError
from livissfm_ros.geometry.camera import Camera
from livissfm_ros.geometry.poses import invert, make_pose, rotation_matrix, transform
from livissfm_ros.recording.calibration import read_calibration
from livissfm_ros.recording.planning.decoder import Decoder, read_frames
from livissfm_ros.recording.planning.survey import survey
from livissfm_ros.recording.sources.recording import open_recording
from livissfm_ros.sensors.frames import Image, Scan
from livissfm_ros.settings.input import InputSettings
from livissfm_ros.simulation import Truth, derive, evaluate, record
from livissfm_ros.simulation.camera import _pixel_rays
from livissfm_ros.simulation.shapes import OPERATOR, PERSON, STATIC

SMALL = {"standstill_s": 0, "image_size": (200, 200), "points_per_s": 30_000}


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    return Truth.load(record("room", 1, tmp_path_factory.mktemp("room"), duration_s=3, **SMALL).folder)


def frames_of(truth, kind):
    return [frame for frame in truth.frames() if isinstance(frame, kind)]


def colour_error(truth, offset_s=0.0):
    """Between the last image and the true colours of the LiDAR points that fall in it."""
    image, points = frames_of(truth, Image)[-1], truth.place(frames_of(truth, Scan)[-2])
    camera = next(camera for camera in truth.rig.cameras if camera.name == image.camera)
    pose = truth.world_from_lidar(image.stamp_ns + round((camera.clock_offset_s + offset_s) * 1e9))
    local = transform(invert(pose @ camera.lidar_from_camera), points)
    pixels = camera.lens.project(local)
    seen = camera.lens.contains(pixels) & (local[:, 2] > 0)
    found = [map_coordinates(channel, pixels[seen].T[::-1], order=1) for channel in image.pixels().transpose(2, 0, 1)]
    assert seen.sum() > 100
    return np.median(np.abs(np.transpose(found).astype(float) - truth.colour(points[seen])))


@pytest.mark.parametrize("scene", ["room", "drive"])
def test_points_lie_on_the_surface_only_at_their_own_times(scene, tmp_path):
    truth = record(scene, 1, tmp_path, duration_s=1, cameras=0, **SMALL)
    scans = frames_of(truth, Scan)
    rigid = [replace(scan, offsets_s=0 * scan.offsets_s) for scan in scans]
    exact, skewed = (truth.surface_distance(np.vstack([*map(truth.place, each)])) for each in (scans, rigid))
    assert 0.003 < exact.mean() < 0.016
    assert exact.max() < 0.1
    assert skewed.mean() > 2 * exact.mean()


@pytest.mark.parametrize("lens", ["pinhole", "rational", "equidistant", "unified", "double_sphere"])
def test_images_show_the_true_colours_and_the_reader_finds_the_rig(lens, tmp_path):
    truth = record("pillar", 1, tmp_path, duration_s=0.4, standstill_s=0, cameras=1, lens=lens, image_size=(840, 800))
    assert colour_error(truth) < min(8, 0.7 * colour_error(truth, offset_s=0.1))
    with open_recording([truth.bag]) as recording:
        plan = survey(recording, InputSettings(), read_calibration(list(tmp_path.glob("calibration.yaml"))))
        scans = [frame for frame in read_frames(recording, Decoder(plan)) if isinstance(frame, Scan)]
    assert [scan.stamp_ns for scan in scans] == truth.scan_stamps_ns.tolist()
    assert scans[2].offsets_s == pytest.approx(frames_of(truth, Scan)[2].offsets_s, abs=1e-5)
    assert evaluate.calibration_error(truth, plan.rig).position_m < 1e-9
    ray = np.array([[0.3, 0.2, 1.0]])
    assert plan.rig.cameras[0].lens.project(ray) == pytest.approx(truth.rig.cameras[0].lens.project(ray))


def test_rays_of_the_largest_images_are_exact():
    lens = Camera("equidistant", 1402, 1501, 500.0, 500.0, 700.0, 750.0, (0.01,))
    pixels = np.array([[0, 750], [1401, 750], [700, 1500], [333, 444]])
    assert lens.project(_pixel_rays(lens)[pixels[:, 1], pixels[:, 0]]) == pytest.approx(pixels, abs=0.02)


def test_labels_tell_the_person_and_the_operator_from_the_world(tmp_path):
    truth = record("room", 1, tmp_path, duration_s=4, cameras=0, person=True, operator=True, **SMALL)
    scan = frames_of(truth, Scan)[-1]
    labels, distances = Truth.load(tmp_path).labels[scan.stamp_ns], truth.surface_distance(truth.place(scan))
    assert distances[labels == STATIC].max() < 0.1
    assert np.median(distances[labels == PERSON]) > 0.3
    assert np.linalg.norm(scan.points[labels == OPERATOR], axis=1).max() < 1


def test_exposure_blur_and_blank_walls_change_the_images(tmp_path):
    def last_grey(name, **options):
        truth = record("room", 1, tmp_path / name, duration_s=0.6, **SMALL, **options)
        return frames_of(truth, Image)[-1].pixels(grey=True)[40:160, 40:160]

    def detail(grey):
        return np.median(np.abs(cv2.Laplacian(grey, cv2.CV_32F)))

    plain = last_grey("plain")
    assert abs(np.log(last_grey("exposure", exposure_changes=True).mean() / plain.mean())) > 0.05
    assert detail(last_grey("blur", blur_s=0.2)) < 0.8 * detail(plain)
    assert detail(last_grey("blank", blank_walls=True)) < 0.8 * detail(plain)


def test_deriving_equals_recording_with_the_same_faults(room, tmp_path):
    faults = {"gap_s": 0.5, "gap_at_s": 0.4, "dark_s": 1.0, "clock_offset_s": 0.3, "extrinsic_error_deg": 2}
    derived = derive(room.folder, tmp_path / "derived", **faults, extrinsic_error_m=0.03)
    recorded = record("room", 1, tmp_path / "recorded", duration_s=3, **SMALL, **faults, extrinsic_error_m=0.03)
    assert frames_of(derived, Image) == frames_of(recorded, Image)
    for ours, theirs in zip(frames_of(derived, Scan), frames_of(recorded, Scan), strict=True):
        assert np.array_equal(ours.points, theirs.points)
    assert np.diff(derived.scan_stamps_ns).max() == 600_000_000
    assert sum(image.pixels().max() < 20 for image in frames_of(derived, Image)) == 8
    assert colour_error(derived) == colour_error(room)
    with open_recording([derived.bag]) as recording:
        error = evaluate.calibration_error(derived, survey(recording, InputSettings(), read_calibration([])).rig)
    assert (error.clock_s, error.angle_deg, error.position_m) == pytest.approx((0.3, 2, 0.03))


@pytest.mark.parametrize(("fault", "length_s"), [("keep_every_scan", 0.1), ("merge_scans", 0.5)])
def test_two_scans_a_second(room, tmp_path, fault, length_s):
    truth = derive(room.folder, tmp_path, drop_cameras=True, **{fault: 5})
    scans = list(truth.frames())
    assert np.diff([scan.stamp_ns for scan in scans]).tolist() == [500_000_000] * 5
    assert np.ptp(scans[1].offsets_s) == pytest.approx(length_s, abs=0.001)
    assert truth.surface_distance(truth.place(scans[1])).max() < 0.1


def test_evaluation_ignores_the_map_frame_but_not_errors(room):
    stamps_ns, poses = evaluate.read_tum(room.folder / "truth.tum")
    map_from_world = make_pose(rotation_matrix(np.array([1, 2, 0.5])), np.array([30.0, -4, 7]))
    poses, cloud = map_from_world @ poses, transform(map_from_world, room.place(frames_of(room, Scan)[0]))
    assert stamps_ns.tolist() == room.scan_stamps_ns.tolist()
    assert evaluate.ate_m(room, stamps_ns, poses) < 1e-6
    assert evaluate.surface_error_m(room, stamps_ns, poses, cloud) < 0.016
    assert evaluate.surface_error_m(room, stamps_ns, poses, cloud + 0.1) > 0.03
    poses[::2, 2, 3] += 0.1
    assert evaluate.ate_m(room, stamps_ns, poses) == pytest.approx(0.05, rel=0.02)
    assert evaluate.loop_error_m(room, stamps_ns, poses, stamps_ns[0], stamps_ns[9]) == pytest.approx(0.1)


def test_bad_requests_change_nothing(room, tmp_path):
    with pytest.raises(InputError, match="no scene 'moon'"):
        record("moon", 0, tmp_path)
    with pytest.raises(InputError, match="already holds"):
        record("room", 1, room.folder)
    with pytest.raises(InputError, match="no scan"):
        record("room", 1, tmp_path, duration_s=0.05, cameras=0)
    with pytest.raises(InputError, match="persons"):
        record("room", 1, tmp_path, persons=True)
    assert not list(tmp_path.iterdir())
    assert len(frames_of(room, Scan)) == 30
