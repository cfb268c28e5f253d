from dataclasses import replace

import numba
import numpy as np
import pytest
from cloud_quality import stored_result
from plyfile import PlyData
from scipy.spatial import cKDTree

from livissfm_ros.geometry.poses import make_pose
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.products.cloud import tiles
from livissfm_ros.products.cloud.fusion import fuse
from livissfm_ros.products.cloud_file import read_cloud
from livissfm_ros.products.scan_painter import ScanPainter
from livissfm_ros.sensors.frames import Scan
from livissfm_ros.sensors.rig import Rig
from livissfm_ros.settings.cloud import CloudSettings


def fused(folder, clouds, position=(0, 0, 0), **settings):
    scans = [Scan(k * 10**8, np.float32(points), np.full(len(points), 7 + k, "f4")) for k, points in enumerate(clouds)]
    trajectory = Trajectory.from_poses(0, np.zeros(1), make_pose(np.eye(3)[None], np.array([position])))
    result, store = stored_result(scans, Rig(), trajectory, folder)
    fuse(folder / "cloud.ply", result, result.pieces[0], store, CloudSettings(remove_moving=False, **settings))
    return read_cloud(folder / "cloud.ply")


@pytest.fixture(params=["in memory", "through disk"])
def small_buffers(request, monkeypatch):
    if request.param == "through disk":
        monkeypatch.setattr(tiles, "_BUFFER_BYTES", 50_000)
        monkeypatch.setattr(tiles, "_ROWS_AT_ONCE", 300)


@pytest.mark.parametrize("position", [(0, 0, 0), (-10_000, 10_000, 0)])
def test_each_voxel_becomes_the_mean_of_its_points(tmp_path, small_buffers, position):
    random = np.random.default_rng(0)
    centres = (np.unique(random.integers(-40, 40, (2000, 3)), axis=0) + 0.5) * 0.25
    clouds = centres + random.uniform(-0.12, 0.12, (5, *centres.shape))
    cloud = fused(tmp_path, clouds, position, resolution_m=0.25, thin_surfaces=False, remove_phantoms=False)
    assert len(cloud) == len(centres)
    assert cKDTree(cloud["xyz"]).query(clouds.mean(0) + position)[0].max() < 1e-3
    assert cloud["intensity"] == pytest.approx(9)


def test_every_point_can_be_kept(tmp_path, small_buffers):
    clouds = np.random.default_rng(0).normal(0, 0.05, (5, 2000, 3)) + np.array([5, 0, 0])
    cloud = fused(tmp_path, clouds, every_point=True)
    assert len(cloud) == 10_000
    assert cKDTree(cloud["xyz"]).query(clouds.reshape(-1, 3))[0].max() < 1e-5


def test_a_wild_point_and_an_empty_scan_do_no_harm(tmp_path):
    cloud = fused(tmp_path, [[[1, 2, 3], [3e30, 0, 1e9]], np.zeros((0, 3))])
    assert cloud["xyz"].tolist() == [[1, 2, 3]]


def test_the_file_is_a_ply_that_is_grey_where_no_camera_saw(tmp_path):
    fused(tmp_path, [[[1, 2, 3]]])
    vertex = PlyData.read(tmp_path / "cloud.ply")["vertex"].data
    assert vertex.dtype.names == ("x", "y", "z", "red", "green", "blue", "intensity", "colored")
    x, y, z, red, green, blue, intensity, colored = vertex[0]
    assert (x, y, z, intensity, colored) == (1, 2, 3, 7, 0)
    assert red == green == blue > 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cloud.ply", "frames"]


def test_the_cloud_does_not_depend_on_the_number_of_threads(busy_room, tmp_path, monkeypatch):
    piece = busy_room.result.pieces[0]
    piece = replace(piece, scans=piece.scans[30:], images=piece.images[24:])
    for threads in (1, 3):
        monkeypatch.setattr(numba, "get_num_threads", lambda threads=threads: threads)
        fuse(tmp_path / f"{threads}.ply", busy_room.result, piece, busy_room.store, CloudSettings())
    assert (tmp_path / "1.ply").read_bytes() == (tmp_path / "3.ply").read_bytes()


def test_a_live_scan_is_deskewed_and_coloured(pillar_room):
    stamp_ns = int(pillar_room.result.pieces[0].scans["stamp_ns"][30])
    points = ScanPainter(pillar_room.result, pillar_room.store).scan(stamp_ns, max_points=2000)
    assert len(points) == 2000
    assert pillar_room.truth.surface_distance(points["xyz"]).mean() < 0.02
    assert points["colored"].mean() > 0.9
    true = pillar_room.truth.colour(points["xyz"])
    assert np.corrcoef(points["rgb"].ravel(), true.ravel())[0, 1] > 0.5
