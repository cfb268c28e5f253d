"""Each format, from files that the tests write: OpenCV writes its own."""

import json

import cv2
import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from livissfm_ros.errors import InputError
from livissfm_ros.geometry.camera import COEFFICIENTS, Camera
from livissfm_ros.geometry.poses import invert, make_pose
from livissfm_ros.recording.calibration import ImageStream, assemble_rig, read_calibration, rig_from_text, rig_to_text
from livissfm_ros.sensors.rig import Rig, RigCamera


def pose(seed):
    random = np.random.default_rng(seed)
    return make_pose(Rotation.from_rotvec(random.normal(size=3)).as_matrix(), random.uniform(-1, 1, 3))


K = [400.0, 410.0, 321.0, 239.0]
MATRIX = np.array([[400.0, 0, 321], [0, 410, 239], [0, 0, 1]])
D = [0.1, -0.02, 0.003, 0.004]
LENS = Camera("pinhole", 640, 480, *K, tuple(D))
LIDAR_FROM_LEFT, LIDAR_FROM_RIGHT, LIDAR_FROM_IMU = pose(0), pose(1), pose(2)
OWN = f"""\
format_version: 1
cameras:
  - topic: /left/image
    model: pinhole
    size: [640, 480]
    intrinsics: {K}
    distortion: [1e-1, -0.02, 3E-3, +.004]
    lidar_from_camera: {LIDAR_FROM_LEFT.tolist()}
"""


def stream(name="left", size=(640, 480), **known):
    return ImageStream(
        name, known.pop("topic", f"/{name}/image"), known.pop("frame", f"{name}_optical"), *size, **known
    )


def kalibr(name="left", **changes):
    lens = {"camera_model": "pinhole", "intrinsics": K, "distortion_model": "radtan", "distortion_coeffs": D}
    return {**lens, "resolution": [640, 480], "rostopic": f"/{name}/image", **changes}


def camera_info(**changes):
    matrices = {"camera_matrix": {"data": MATRIX.ravel().tolist()}, "distortion_coefficients": {"data": D}}
    return {"image_width": 640, "image_height": 480, "distortion_model": "plumb_bob", **matrices, **changes}


def direct(model="plumb_bob", intrinsics=K):
    xyzw = Rotation.from_matrix(LIDAR_FROM_LEFT[:3, :3]).as_quat()
    return {
        "camera": {"camera_model": model, "intrinsics": intrinsics, "distortion_coeffs": D},
        "meta": {"image_topic": "/left/image"},
        "results": {"T_lidar_camera": [*LIDAR_FROM_LEFT[:3, 3].tolist(), *xyzw.tolist()]},
    }


CHAIN = {"cam0": kalibr(), "cam1": kalibr("right", T_cn_cnm1=(invert(LIDAR_FROM_RIGHT) @ LIDAR_FROM_LEFT).tolist())}
FAST_LIVO2 = {
    "common": {"img_topic": "/left/image"},
    "extrin_calib": {"Rcl": LIDAR_FROM_LEFT[:3, :3].T.ravel().tolist(), "Pcl": invert(LIDAR_FROM_LEFT)[:3, 3].tolist()},
    "time_offset": {"img_time_offset": 0.1, "exposure_time_init": 0.01, "lidar_time_offset": -0.2},
    "preprocess": {"lidar_type": 3},
}
FAST_LIVO2_LENS = {"cam_model": "Pinhole", "cam_width": 640, "cam_height": 480, "scale": 0.5} | dict(
    zip(("cam_fx", "cam_fy", "cam_cx", "cam_cy", "cam_d0", "cam_d1", "cam_d2", "cam_d3"), K + D)
)
KITTI = "P2: 400 0 321 40 0 410 239 0 0 0 1 0\nTr: 0 -1 0 0.5 0 0 -1 0 1 0 0 0\n"


@pytest.fixture
def assemble(tmp_path):
    """Writes files, by name if given as keywords, and returns the cameras and the warnings."""

    def assemble(streams, *unnamed, **named):
        paths = []
        for name, content in {**{f"file{i}": content for i, content in enumerate(unnamed)}, **named}.items():
            content = yaml.safe_dump(content) if isinstance(content, dict) else content
            paths.append(tmp_path / f"{name}.yaml")
            paths[-1].write_bytes(content.encode() if isinstance(content, str) else content)
        rig, warnings = assemble_rig(streams, read_calibration(paths), "lidar")
        return rig.cameras, warnings

    return assemble


def assert_camera(camera, lens=LENS, lidar_from_camera=LIDAR_FROM_LEFT):
    assert camera.lens == lens
    np.testing.assert_allclose(camera.lidar_from_camera, lidar_from_camera, atol=1e-9)


@given(
    st.sampled_from(sorted(COEFFICIENTS)), st.integers(0, 999), st.floats(-0.5, 0.5), st.text("ay1 :#/é-", max_size=5)
)
def test_our_file_round_trips(assemble, model, seed, offset_s, name):
    random = np.random.default_rng(seed)
    lens = Camera(
        model, 640, 480, *random.uniform(200, 400, 4), tuple(random.normal(0, 1e-5, len(COEFFICIENTS[model])))
    )
    mask = random.random((7, 13)) > 0.3 if seed % 2 else None
    camera = RigCamera(name.strip() or "null", lens, pose(seed), offset_s, "/left/image", "1e3", mask)
    text = rig_to_text(Rig((camera,), "lidar"))
    assert rig_to_text(rig_from_text(text)) == text
    assert (rig_from_text(text).cameras[0].name, rig_from_text(text).cameras[0].frame) == (camera.name, "1e3")
    (again,), warnings = assemble([stream(lens=LENS, lidar_from_camera=np.eye(4))], text)
    assert_camera(again, lens, pose(seed))
    assert (again.clock_offset_s, warnings) == (offset_s, [])
    np.testing.assert_array_equal(again.mask, mask)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("spaces", ["  ", "    "])
def test_as_saved_on_windows_with_tabs(assemble, encoding, spaces):
    text = OWN.replace("\n", "\r\n").replace(spaces, "\t").encode(encoding)
    assert_camera(assemble([stream()], text)[0][0])


def test_a_rounded_rotation_is_made_exact(assemble):
    (camera,), _ = assemble(
        [stream(lens=LENS)], {"cameras": [{"lidar_from_camera": LIDAR_FROM_LEFT.round(2).tolist()}]}
    )
    rotation = camera.lidar_from_camera[:3, :3]
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(3), atol=1e-12)
    np.testing.assert_allclose(camera.lidar_from_camera, LIDAR_FROM_LEFT, atol=0.01)


def test_a_mask_beside_the_file(assemble, tmp_path):
    cv2.imwrite(str(tmp_path / "mask.png"), np.array([[0, 1, 1]], np.uint8))
    assert assemble([stream()], OWN + "    mask: mask.png")[0][0].mask.tolist() == [[False, True, True]]


def test_kalibr_lacks_the_lidar_and_the_lines_shown_add_it(assemble):
    streams = [stream("right"), stream()]
    with pytest.raises(InputError, match="Kalibr knows no LiDAR") as refusal:
        assemble(streams, CHAIN)
    entry = yaml.safe_load(str(refusal.value).split("\n\n")[1])["cameras"][1]
    numbers = direct()["results"]["T_lidar_camera"]
    entry["lidar_from_camera"] = dict(zip(entry["lidar_from_camera"], (numbers[:3], numbers[3:])))
    (right, left), _ = assemble(streams, CHAIN, {"cameras": [entry]})
    assert_camera(left)
    assert_camera(right, LENS, LIDAR_FROM_RIGHT)


def test_kalibr_through_the_imu(assemble):
    chain = {"cam0": kalibr(T_cam_imu=(invert(LIDAR_FROM_LEFT) @ LIDAR_FROM_IMU).tolist(), timeshift_cam_imu=-0.02)}
    (camera,), _ = assemble([stream()], chain, {"imu_from_lidar": invert(LIDAR_FROM_IMU).tolist()})
    assert_camera(camera)
    assert camera.clock_offset_s == -0.02


def test_a_chain_hangs_on_the_bags_transform(assemble):
    (_, right), _ = assemble([stream(lidar_from_camera=LIDAR_FROM_LEFT), stream("right")], CHAIN)
    assert_camera(right, LENS, LIDAR_FROM_RIGHT)


@pytest.mark.parametrize(
    ("content", "model", "distortion"),
    [
        ({"cam0": kalibr(distortion_model="equidistant")}, "equidistant", D),
        ({"cam0": kalibr(camera_model="omni", intrinsics=[1.5, *K])}, "unified", [1.5, *D]),
        (
            {"cam0": kalibr(camera_model="ds", intrinsics=[0.2, 0.6, *K], distortion_model="none")},
            "double_sphere",
            [0.2, 0.6],
        ),
        (json.dumps(direct(), indent="\t"), "pinhole", D),
        (direct("omnidir", [*K, 1.5]), "unified", [1.5, *D]),
        (camera_info(distortion_model="equidistant"), "equidistant", D),
        (camera_info(distortion_model=None, fisheye_model=1), "equidistant", D),
        (
            {"model_type": "KANNALA_BRANDT", "image_width": 640, "image_height": 480}
            | {"projection_parameters": dict(zip(("mu", "mv", "u0", "v0", "k2", "k3", "k4", "k5"), K + D))},
            "equidistant",
            D,
        ),
    ],
)
def test_lens_models(assemble, content, model, distortion):
    (camera,), _ = assemble([stream(lidar_from_camera=LIDAR_FROM_LEFT)], content)
    assert_camera(camera, Camera(model, 640, 480, *K, tuple(distortion)))


@pytest.mark.parametrize("suffix", ["yml", "xml", "json"])
def test_what_opencv_writes(assemble, tmp_path, suffix):
    storage = cv2.FileStorage(str(tmp_path / f"out.{suffix}"), cv2.FILE_STORAGE_WRITE)
    for key, value in {"image_width": 640, "image_height": 480, "camera_matrix": MATRIX}.items():
        storage.write(key, value)
    storage.write("distortion_coefficients", np.array([[*D, 0.5]]))
    storage.release()
    (camera,), _ = assemble([stream(lidar_from_camera=LIDAR_FROM_LEFT)], (tmp_path / f"out.{suffix}").read_bytes())
    assert_camera(camera, Camera("pinhole", 640, 480, *K, (*D, 0.5)))


@pytest.mark.parametrize("as_parameters", [False, True])
def test_fast_livo2_in_a_bag_with_more_cameras(assemble, as_parameters):
    files = [{"/**": {"ros__parameters": file}} if as_parameters else file for file in (FAST_LIVO2, FAST_LIVO2_LENS)]
    (camera,), (warning,) = assemble([stream("rear"), stream()], *files)
    assert_camera(camera)
    assert camera.clock_offset_s == pytest.approx(0.31)
    assert warning.startswith("/rear/image is not used")


def test_rectified_images_take_p_and_r(assemble):
    turn, projection = Rotation.from_rotvec([0, 0.1, 0]).as_matrix(), [300, 0, 320, -60, 0, 300, 240, 0, 0, 0, 1, 0]
    right = camera_info(rectification_matrix=turn.ravel().tolist(), projection_matrix=projection)
    rectified, known = Camera("pinhole", 640, 480, 300, 300, 320, 240), {"lidar_from_camera": np.eye(4)}
    assert_camera(assemble([stream(**known)], right)[0][0], LENS, np.eye(4))
    assert_camera(assemble([stream(rectified=True, **known)], right)[0][0], rectified, make_pose(turn.T, np.zeros(3)))
    pair = [stream(lens=LENS, **known), stream("right", frame="left_optical", rectified=True, **known)]
    assert_camera(assemble(pair, right=right)[0][1], rectified, make_pose(np.eye(3), [0.2, 0, 0]))


def test_later_files_win_and_all_override_the_bag(assemble):
    recorded = [stream(lens=LENS.resized(320, 240), lidar_from_camera=np.eye(4))]
    other = {"cameras": [{"name": "left", "camera_from_lidar": invert(LIDAR_FROM_RIGHT).tolist()}]}
    assert_camera(assemble(recorded, other, direct())[0][0])
    assert_camera(assemble(recorded, direct(), other)[0][0], LENS, LIDAR_FROM_RIGHT)


def test_files_without_a_topic_go_by_name_and_are_never_guessed(assemble):
    streams = [stream(name, lidar_from_camera=LIDAR_FROM_LEFT) for name in ("left", "right")]
    fisheye = camera_info(distortion_model="fisheye")
    cameras, _ = assemble(streams, right_camera=fisheye, left=camera_info())
    assert [camera.lens.model for camera in cameras] == ["pinhole", "equidistant"]
    with pytest.raises(InputError, match="Cannot tell which"):
        assemble(streams, a=fisheye, b=camera_info())
    ties = {"cameras": [{"name": "a", "topic": "/left/image"}, {"name": "b", "topic": "/right/image"}]}
    cameras, _ = assemble(streams, ties, a=fisheye, b=camera_info())
    assert [camera.lens.model for camera in cameras] == ["equidistant", "pinhole"]


def test_a_camera_that_the_bag_lacks_is_not_matched_by_name(assemble):
    streams = [stream(name, lens=LENS, lidar_from_camera=np.eye(4)) for name in ("cam0", "left")]
    cameras, _ = assemble(streams, {"cam0": kalibr("rear", distortion_model="equidistant"), "cam1": kalibr()})
    assert cameras[0].lens == LENS


def test_other_image_sizes(assemble):
    (camera,), _ = assemble([stream(size=(320, 240))], OWN)
    assert (camera.lens.fx, camera.lens.cx, camera.lens.width) == (200, 160.25, 320)
    with pytest.raises(InputError, match="another aspect ratio"):
        assemble([stream(size=(640, 360))], OWN)
    with pytest.raises(InputError, match="states no image size"):
        assemble([stream(size=(1280, 960))], direct())


def test_a_distorted_lens_is_not_put_on_rectified_images(assemble):
    with pytest.raises(InputError, match="is rectified"):
        assemble([stream(topic="/left/image_rect", rectified=True)], OWN)


def test_no_calibration_at_all(assemble):
    with pytest.raises(InputError, match=r"uncalibrated.*--no-cameras.*--calib"):
        assemble([stream(lidar_from_camera=np.eye(4))])


def with_pose(matrix):
    return {"cameras": [{"lidar_from_camera": matrix.tolist()}]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (OWN.replace("intrinsics", "intrinsic"), "Did you mean 'intrinsics'"),
        (OWN.replace("version: 1", "version: 2"), "Upgrade"),
        (OWN.replace("[1e-1, -0.02, 3E-3, +.004]", "[0,1, -0,02, 0,003, 0,004]"), "decimal commas"),
        (OWN.replace("400.0", ".nan"), "finite number"),
        (OWN.replace("400.0", "0.6"), "in pixels"),
        (OWN + "    mask: nowhere.png", "Cannot read"),
        (OWN + "    mask: data:image/png;base64,AAA", "not a PNG"),
        (with_pose(LIDAR_FROM_LEFT.T), "transposed"),
        (with_pose(np.diag([1, 1, -1, 1])), "reflection"),
        (with_pose(np.diag([1, 1, 0.8, 1])), "not a rotation"),
        (with_pose(make_pose(np.eye(3), [0, 120, 0])), "in metres"),
        ({"cam0": kalibr(camera_model="scaramuzza")}, "'scaramuzza', which is not supported"),
        ({"cam0": kalibr(), "cam1": kalibr()}, "two cameras on the topic"),
        (camera_info(camera_matrix=[0] * 9), "uncalibrated"),
        (camera_info(camera_matrix=MATRIX.T.tolist()), "transposed"),
        (camera_info(distortion_model=None), "both of OpenCV's lens models"),
        (camera_info(distortion_coefficients=[0.1] * 14), "terms past the 8"),
        (direct() | {"results": {}}, "Finish the calibration"),
        ("<!DOCTYPE a><a/>", "DOCTYPE"),
        ("hello: world", "known format"),
        ("", "known format"),
    ],
)
def test_bad_files_name_the_cause(assemble, content, message):
    with pytest.raises(InputError, match=message):
        assemble([stream()], content)


TEXTS = [OWN, KITTI, json.dumps(direct()), *map(yaml.safe_dump, (CHAIN, FAST_LIVO2, FAST_LIVO2_LENS, camera_info()))]


@settings(max_examples=400)
@given(st.sampled_from(TEXTS), st.floats(0, 1), st.integers(0, 12), st.text(":-[]{}&*!'#<\t\n ,.e09", max_size=4))
def test_a_damaged_file_is_refused_or_gives_a_valid_camera(assemble, text, place, cut, inserted):
    at, streams = int(place * len(text)), [stream("image_2", lens=LENS, lidar_from_camera=LIDAR_FROM_LEFT)]
    try:
        (camera,), _ = assemble(streams, text[:at] + inserted + text[at + cut :])
    except InputError as error:
        assert "file0.yaml" in str(error) or "image_2" in str(error)
    else:
        np.testing.assert_allclose(camera.lidar_from_camera @ invert(camera.lidar_from_camera), np.eye(4), atol=1e-9)
        assert (camera.lens.width, camera.lens.height) == (640, 480)
