"""A bag and a video with nothing else given, and cameras that must be left out."""

from dataclasses import replace

import numpy as np
import pytest
import yaml
from scipy.ndimage import gaussian_filter1d

import livissfm_ros
from livissfm_ros.jobs.workspace import open_published
from livissfm_ros.mapping.mapper import Mapper
from livissfm_ros.recording.calibration import read_calibration
from livissfm_ros.sensors.frames import Image, Scan
from livissfm_ros.sensors.rig import CLOCK, LENS, POSE, Rig
from livissfm_ros.simulation import evaluate, record
from livissfm_ros.simulation.camera import Renderer
from livissfm_ros.simulation.lidar import START_NS
from livissfm_ros.simulation.options import Options
from livissfm_ros.simulation.rigs import make_rig
from livissfm_ros.simulation.stage import Stage
from livissfm_ros.simulation.video import film

SMALL = {"image_size": (400, 400), "points_per_s": 40_000, "standstill_s": 0.0}
START_S = -2.3


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    return record("room", 5, tmp_path_factory.mktemp("walk"), cameras=0, **SMALL)


def rig_of(walk, **options):
    stage = Stage(walk.scene, walk.seed, Options(**SMALL | options))
    return stage, make_rig(stage)


def mapped(folder, walk, camera, images):
    mapper = Mapper(Rig((camera,)), folder)
    for frame in sorted([*walk.frames(), *images], key=lambda frame: frame.stamp_ns):
        (mapper.add_scan if isinstance(frame, Scan) else mapper.add_image)(frame)
    return mapper.finish()


def taken(stage, camera, times_s):
    renderer = Renderer(stage, camera, 0)
    return [renderer.take_image(time_s) for time_s in times_s]


@pytest.fixture(scope="module")
def filmed(walk, tmp_path_factory):
    folder = tmp_path_factory.mktemp("filmed")
    film(walk, folder / "walk.mp4", START_S, walk.duration_s, 5, cameras=2, readout_s=0.03, vignetting=0.5)
    return livissfm_ros.run([walk.bag, folder / "walk.mp4"], folder / "out")


def test_a_dual_fisheye_video_is_calibrated_whole(walk, filmed):
    assert filmed.report["warnings"] == []
    for true, found, facts in zip(
        rig_of(walk)[1].cameras, open_published(filmed.folder)[0].rig.cameras, filmed.report["cameras"], strict=True
    ):
        rays_deg, position_m = evaluate.camera_error(true, found)
        assert rays_deg < 0.2 and position_m < 0.02 and facts["used"]
        assert rays_deg < 2 * facts["uncertainty"]["rays_deg"] < 1
        assert found.clock_offset_s == pytest.approx(START_S, abs=0.003)
        assert found.readout_s == pytest.approx((0, 0.03), abs=0.005)
    assert evaluate.colour_error(walk, *filmed.trajectory(), filmed.cloud(50_000)) < 9


def test_its_calibration_is_saved_and_exported(filmed, tmp_path):
    cameras = open_published(filmed.folder)[0].rig.cameras
    saved = read_calibration([filmed.folder / "calibration.yaml"]).cameras
    assert [(one.details["readout_s"], one.details["vignetting"]) for one in saved] == [
        (one.readout_s, one.vignetting) for one in cameras
    ]
    folder = filmed.export("camera_info", tmp_path / "ros")
    assert read_calibration([folder / "video_left.yaml"]).cameras[0].views[0].lens == cameras[0].lens
    words = yaml.safe_load((folder / "static_transforms.launch.yaml").read_text())["launch"][1]["node"]["args"].split()
    assert list(map(float, words[1:6:2])) == pytest.approx(cameras[1].lidar_from_camera[:3, 3], abs=1e-8)
    assert words[-3:] == ["lidar", "--child-frame-id", "video_right"]


def test_a_panorama_is_recognised_and_exported_as_a_cube(tmp_path):
    options = SMALL | {"image_size": (800, 400), "lens": "equirectangular", "cameras": 1, "uncalibrated": True}
    truth = record("room", 5, tmp_path / "walk", **options)
    results = livissfm_ros.run(truth.bag, tmp_path / "out")
    (found,) = open_published(results.folder)[0].rig.cameras
    assert found.lens.model == "equirectangular" and evaluate.camera_error(truth.rig.cameras[0], found)[0] < 0.2
    faces = {path.name.split("_")[1] for path in (results.export("nerfstudio", tmp_path / "cube") / "images").iterdir()}
    assert faces == {"front", "back", "left", "right", "up", "down"}


def test_a_clock_that_would_gain_270_ms_over_a_lap_is_followed(walk, tmp_path):
    stage, rig = rig_of(walk)
    images, drift = taken(stage, rig.cameras[0], np.arange(0.1, walk.duration_s, 0.2)), 0.27 / 85
    stamps_ns = np.array([image.stamp_ns + round((image.stamp_ns - START_NS) * drift) for image in images])
    result = mapped(
        tmp_path, walk, rig.cameras[0], [replace(image, stamp_ns=int(ns)) for image, ns in zip(images, stamps_ns)]
    )
    errors_s = (stamps_ns - [image.stamp_ns for image in images]) * 1e-9 + result.rig.cameras[0].lag_s(stamps_ns)
    assert np.abs(errors_s).max() < 0.003 and len(result.pieces[0].images) > 0.9 * len(images)


def test_a_lens_that_no_usual_mistake_explains_is_calibrated_anew(walk, tmp_path):
    stage, rig = rig_of(walk)
    true = rig.cameras[0]
    wrong = replace(true, lens=replace(true.lens, fx=1.4 * true.lens.fx, fy=1.4 * true.lens.fy))
    result = mapped(tmp_path, walk, wrong, taken(stage, true, np.arange(0.1, walk.duration_s, 0.2)))
    assert "It was calibrated from the recording instead" in result.warnings[0]
    assert evaluate.camera_error(true, result.rig.cameras[0])[0] < 0.5


@pytest.mark.parametrize(
    ("fault", "words"), [("another walk", "do not match the LiDAR's motion"), ("stabilised", "is stabilised")]
)
def test_a_video_that_does_not_move_with_the_lidar_is_left_out_with_the_reason(walk, tmp_path, fault, words):
    stage, rig = rig_of(walk, day=int(fault == "another walk"))
    if fault == "stabilised":
        states = stage.motion.states.copy()
        states[:, 3:] = gaussian_filter1d(states[:, 3:], 50, axis=0, mode="nearest")
        stage.motion = replace(stage.motion, states=states)
    images: list[Image] = taken(stage, rig.cameras[0], np.arange(0.1, stage.duration_s, 0.2))
    result = mapped(tmp_path, walk, replace(rig.cameras[0], unknown=(LENS, POSE, CLOCK)), images)
    assert words in result.warnings[0] and not len(result.pieces[0].images) and not result.doubts
