"""Files that other tools wrote, against each tool's own formula for projecting a LiDAR point."""

import json

import cv2
import numpy as np
import pytest
import yaml

from livissfm_ros.errors import InputError
from livissfm_ros.geometry.poses import invert, transform
from livissfm_ros.recording.calibration import ImageStream, assemble_rig, read_calibration

POINTS = np.array([[10.0, 2, -1], [6, -1.5, 0.5], [30, 0, 0]])
HOMOGENEOUS = np.c_[POINTS, np.ones(3)].T


@pytest.fixture
def folder(shared):
    return shared / "samples/calibration"


def cameras(paths, size, *topics, **known):
    streams = [ImageStream(f"camera_{i}", topic, "", *size, **known) for i, topic in enumerate(topics)]
    return assemble_rig(streams, read_calibration(paths))[0].cameras


def pixels(camera):
    return camera.lens.project(transform(invert(camera.lidar_from_camera), POINTS))


def table(path):
    lines = (line.split(":", 1) for line in path.read_text().splitlines() if not line.startswith("calib_time"))
    return {key: np.array(value.split(), float) for key, value in lines}


def square(numbers, translation=(0, 0, 0)):
    rows = numbers.reshape(3, -1)
    return np.vstack([rows if rows.shape[1] == 4 else np.c_[rows, translation], [0, 0, 0, 1]])


def divided(rows):
    return (rows[:2] / rows[2]).T


def test_every_sample_is_read_or_explained(folder):
    for path in folder.glob("*/*"):
        if path.name in ("calib_imu_to_velo.txt", "calib_sick_to_velo.txt"):
            with pytest.raises(InputError, match="not from KITTI's camera to its LiDAR"):
                read_calibration([path])
        else:
            assert read_calibration([path]).cameras, path


@pytest.mark.parametrize("index", range(4))
def test_kitti_odometry(folder, index):
    path = folder / "kitti_odometry/calib.txt"
    expected = divided(square(table(path)[f"P{index}"]) @ square(table(path)["Tr"]) @ HOMOGENEOUS)
    np.testing.assert_allclose(pixels(*cameras([path], (1226, 370), f"/image_{index}")), expected, atol=1e-3)


@pytest.mark.parametrize("index", range(4))
def test_kitti_raw(folder, index):
    cam, velo = table(folder / "kitti_raw/calib_cam_to_cam.txt"), table(folder / "kitti_raw/calib_velo_to_cam.txt")
    first = square(velo["R"], velo["T"]) @ HOMOGENEOUS
    rectified = divided(square(cam[f"P_rect_0{index}"]) @ square(cam["R_rect_00"]) @ first)
    (camera,) = cameras([folder / "kitti_raw"], (1242, 375), f"/image_0{index}")
    np.testing.assert_allclose(pixels(camera), rectified, atol=1e-3)

    rotation, translation, matrix, distortion = (cam[f"{key}_0{index}"] for key in "RTKD")
    raw = cv2.projectPoints(first[:3].T.copy(), rotation.reshape(3, 3), translation, matrix.reshape(3, 3), distortion)[
        0
    ]
    (camera,) = cameras(sorted(folder.glob("kitti_raw/*")), (1392, 512), f"/image_0{index}")
    np.testing.assert_allclose(pixels(camera), raw[:, 0], atol=1e-3)


def test_kitti_raw_without_its_lidar_file(folder):
    with pytest.raises(InputError, match=r"calib_velo_to_cam\.txt"):
        cameras([folder / "kitti_raw/calib_cam_to_cam.txt"], (1242, 375), "/kitti/camera_color_left/image_raw")


@pytest.mark.parametrize("index", range(4))
def test_kitti_360(folder, index):
    poses, lenses = table(folder / "kitti_360/calib_cam_to_pose.txt"), table(folder / "kitti_360/perspective.txt")
    lidar_from_first = square(np.loadtxt(folder / "kitti_360/calib_cam_to_velo.txt"))
    lidar_from_camera = lidar_from_first @ np.linalg.inv(square(poses["image_00"])) @ square(poses[f"image_0{index}"])
    (camera,) = cameras([folder / "kitti_360"], (1408, 376) if index < 2 else (1400, 1400), f"/image_0{index}")
    if index < 2:
        rectified = square(lenses[f"R_rect_0{index}"]) @ np.linalg.inv(lidar_from_camera) @ HOMOGENEOUS
        expected = divided(lenses[f"P_rect_0{index}"].reshape(3, 4)[:, :3] @ rectified[:3])
        np.testing.assert_allclose(pixels(camera), expected, atol=0.05)
    else:
        np.testing.assert_allclose(camera.lidar_from_camera, lidar_from_camera, atol=1e-4)
        assert_is_storage(camera.lens, folder / f"kitti_360/image_0{index}.yaml", "unified")


def assert_is_storage(lens, path, model):
    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_READ)
    nodes = [storage.getNode(f"{name}_parameters") for name in ("projection", "mirror", "distortion")]
    expected = [node.getNode(key).real() for node in nodes if not node.empty() for key in node.keys()]  # noqa: SIM118
    assert (lens.model, [lens.fx, lens.fy, lens.cx, lens.cy, *lens.distortion]) == (model, expected)


@pytest.mark.parametrize(("name", "model"), [("cam0_pinhole", "pinhole"), ("cam0_mei", "unified")])
def test_opencv(folder, name, model):
    (camera,) = cameras([folder / f"opencv/{name}.yaml"], (752, 480), "/image", lidar_from_camera=np.eye(4))
    assert_is_storage(camera.lens, folder / f"opencv/{name}.yaml", model)


def test_camera_info(folder):
    path = folder / "camera_info/test_calibration.yaml"
    content, (camera,) = (
        yaml.safe_load(path.read_text()),
        cameras([path], (640, 480), "/a", lidar_from_camera=np.eye(4)),
    )
    assert [camera.lens.fx, 0, camera.lens.cx, 0, camera.lens.fy, camera.lens.cy] == content["camera_matrix"]["data"][
        :6
    ]
    assert list(camera.lens.distortion) == content["distortion_coefficients"]["data"]


def test_kalibr(folder):
    path = folder / "kalibr/camchain.yaml"
    with pytest.raises(InputError, match=r"(?s)Kalibr knows no LiDAR.*lidar_from_camera:"):
        cameras([path], (1280, 720), "/color/image_raw")
    lens = cameras([path], (1280, 720), "/color/image_raw", lidar_from_camera=np.eye(4))[0].lens
    assert [lens.fx, lens.fy, lens.cx, lens.cy] == yaml.safe_load(path.read_text())["cam0"]["intrinsics"]


def test_kalibr_with_an_imu(folder, tmp_path):
    (tmp_path / "imu.yaml").write_text(f"imu_from_lidar: {np.eye(4).tolist()}")
    path = folder / "kalibr/tum_vi_imucam_chain.yaml"
    left, right = cameras([path, tmp_path / "imu.yaml"], (512, 512), "/cam0/image_raw", "/cam1/image_raw/compressed")
    assert left.lens.model == right.lens.model == "equidistant"
    # TUM VI's second camera is 10 cm to the right of its first.
    np.testing.assert_allclose(
        (invert(left.lidar_from_camera) @ right.lidar_from_camera)[:3, 3], [0.101, 0, 0], atol=0.003
    )


def test_fast_livo2(folder):
    main, topics = folder / "fast_livo2/HILTI22.yaml", [f"/alphasense/cam{i}/image_raw" for i in range(5)]
    with pytest.raises(InputError, match="uncalibrated"):
        cameras([main], (720, 540), *topics)
    (camera,), given = cameras([folder / "fast_livo2"], (720, 540), *topics), yaml.safe_load(main.read_text())
    expected = square(np.array(given["extrin_calib"]["Rcl"]), given["extrin_calib"]["Pcl"])
    np.testing.assert_allclose(invert(camera.lidar_from_camera), expected, atol=1e-5)
    assert (camera.topic, camera.lens.model, len(camera.lens.distortion)) == (topics[0], "equidistant", 4)
    assert read_calibration([main]).lidar_topic == "/hesai/pandar"


def test_direct_visual_lidar_calibration(folder):
    path = folder / "direct_visual_lidar_calibration/calib.json"
    (camera,) = cameras([path], (3072, 2048), "/image")
    # A camera that looks where the LiDAR does: x right, y down, z forward.
    np.testing.assert_allclose(camera.lidar_from_camera[:3, :3], [[0, 0, 1], [-1, 0, 0], [0, -1, 0]], atol=0.03)
    np.testing.assert_allclose(
        camera.lidar_from_camera[:3, 3], json.loads(path.read_text())["results"]["T_lidar_camera"][:3]
    )
