"""Level and on the earth, and the exports that depend on it."""

import json
from dataclasses import replace

import laspy
import numpy as np
import pytest
import yaml
from cloud_quality import with_true_poses

import livissfm_ros
from livissfm_ros.errors import InputError
from livissfm_ros.geometry.earth import earth_from_local
from livissfm_ros.geometry.poses import apply_step, invert, rotation_matrix, transform
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.mapping.map_result import SCAN, MapResult, Piece
from livissfm_ros.products.exports.floor import storeys
from livissfm_ros.products.frame.earth import place_on_earth
from livissfm_ros.products.frame.up import Up, find_up
from livissfm_ros.sensors.references import References
from livissfm_ros.sensors.rig import Rig
from livissfm_ros.simulation import record
from livissfm_ros.simulation.references import ORIGIN, write_references

SLOPE = rotation_matrix(np.radians([3.0, -4.0, 0.0]))[:, 2]


def degrees_between(one, other):
    return np.degrees(np.linalg.norm(np.subtract(one, other)))


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    return record("room", 6, tmp_path_factory.mktemp("walk"), cameras=0, points_per_s=60_000)


@pytest.fixture(scope="module")
def on_earth(walk, tmp_path_factory):
    folder = tmp_path_factory.mktemp("earth")
    write_references(walk, folder / "more", np.array([0, 0, 1.0]), fix_sigma_m=0.02, outliers=0.05)
    return livissfm_ros.run([walk.bag, folder / "more"], folder / "out", overrides={"output.frame": "earth"})


def world_from_local(report):
    place = [report["georeference"][key] for key in ("latitude_deg", "longitude_deg", "height_m")]
    return invert(earth_from_local(ORIGIN)) @ earth_from_local(np.array(place))


@pytest.mark.parametrize(
    "turn_deg", [(25, 10, 0), (90, 0, 0), (180, 0, 0)], ids=["tilted", "on its side", "upside down"]
)
def test_floors_and_walls_level_a_lidar_however_it_is_mounted(walk, tmp_path, turn_deg):
    mount = apply_step(np.eye(4), np.r_[np.radians(turn_deg), 0, 0, 0])
    mapped = with_true_poses(walk, tmp_path)
    piece, read = mapped.result.pieces[0], mapped.store.scan
    mapped.store.scan = lambda stamp_ns: replace(scan := read(stamp_ns), points=transform(invert(mount), scan.points))
    first_from_world = invert(piece.trajectory.at(0.0) @ mount)
    mapped.result.pieces = [piece.moved(first_from_world @ piece.trajectory.knot_poses() @ mount, Rig())]
    up = find_up(mapped.result, mapped.store, References())
    assert up.source == "surfaces" and degrees_between(up.vector, first_from_world[:3, 2]) < 0.2


def test_gravity_levels_a_slope_and_a_new_frame_maps_nothing_again(walk, tmp_path):
    write_references(walk, tmp_path / "imu", SLOPE)
    bags, said = [walk.bag, tmp_path / "imu"], []
    first = livissfm_ros.run(bags, tmp_path / "out").trajectory()[1][0]
    results = livissfm_ros.run(bags, tmp_path / "out", overrides={"output.frame": "level"}, notify=said.append)
    stamps_ns, poses = results.trajectory()
    np.testing.assert_allclose(first, np.eye(4), atol=1e-6)
    assert results.report["up_source"] == "imu" and any("already mapped" in text for text in said)
    assert degrees_between((walk.world_from_lidar(stamps_ns[0]) @ invert(poses[0]))[:3, 2], SLOPE) < 0.2
    assert (
        yaml.safe_load((results.export("occupancy", tmp_path / "nav") / "map.yaml").read_text())["level_from_map"]
        == np.eye(4).tolist()
    )


def test_a_steady_base_tells_up_and_a_swaying_one_only_hints(walk, tmp_path):
    mapped, base = with_true_poses(walk, tmp_path), References(base_up=np.array([0, 0, -1.0]))
    swaying = find_up(mapped.result, mapped.store, base)
    assert swaying.source == "surfaces" and swaying.vector[2] < -0.999
    mapped.result.pieces[0].trajectory.quaternions[:] = (0, 0, 0, 1)
    steady = find_up(mapped.result, mapped.store, base)
    assert steady.source == "tf" and steady.vector.tolist() == [0, 0, -1]


def test_rtk_places_the_path_despite_outliers(walk, on_earth):
    stamps_ns, poses = on_earth.trajectory()
    errors = (world_from_local(on_earth.report) @ poses - walk.world_from_lidar(stamps_ns))[:, :3, 3]
    assert np.linalg.norm(errors, axis=1).max() < 0.05
    assert 0 < on_earth.report["georeference"]["fixes_rejected"] < 8 and on_earth.report["warnings"] == []


def test_the_earth_frame_is_refused_before_mapping_without_fixes(walk, tmp_path):
    with pytest.raises(InputError, match="needs GNSS fixes"):
        livissfm_ros.run(walk.bag, tmp_path / "out", overrides={"output.frame": "earth"})
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("wander_m", "claimed_m", "bent"), [(0.0, 0.02, True), (1.0, 2.0, False), (1.0, 0.02, False)])
def test_only_a_receiver_that_is_as_good_as_it_claims_takes_out_drift(wander_m, claimed_m, bent):
    times, random = np.arange(0, 100, 0.2), np.random.default_rng(0)
    true = np.c_[300 * np.sin(times / 40), 300 * np.cos(times / 40), np.zeros(500)]
    drifted = true + np.outer((times / 100) ** 2, (0.5, 0.0, 1.5))
    scans = np.zeros(500, SCAN)
    scans["stamp_ns"] = times * 1e9
    piece = Piece(Trajectory(0, times, np.tile([0.0, 0, 0, 1], (500, 1)), drifted), scans)
    metres = true + random.normal(0, 0.02, true.shape) + wander_m * np.sin(np.outer(times, (0.9, 0.6, 0.7)))
    per_degree = np.radians(6378137.0) * np.array([1 - 0.00669438, 1])
    fixes = np.c_[
        metres[:, 1::-1] / per_degree, metres[:, 2] + np.sum(true**2, 1) / 2 / 6.36e6, np.full((500, 2), claimed_m)
    ]
    references = References(fix_stamps_ns=scans["stamp_ns"], fixes=fixes)
    placement = place_on_earth(MapResult([piece], Rig(), Rig(), 500, 0), references, Up(np.array([0, 0, 1.0]), "imu"))
    positions = placement.poses[:, :3, 3]
    shape = true if bent else drifted
    assert placement.facts["drift_removed"] == bent
    assert (
        np.abs(np.linalg.norm(positions - positions[0], axis=1) - np.linalg.norm(shape - shape[0], axis=1)).max() < 0.08
    )


def test_laz_and_e57_hold_the_cloud_in_its_coordinate_system(on_earth, tmp_path):
    pyproj, pye57 = pytest.importorskip("pyproj"), pytest.importorskip("pye57")
    cloud, place = on_earth.cloud(), on_earth.report["georeference"]
    for crs, code in (("", 32632), ("EPSG:25832", 25832)):
        las = laspy.read(on_earth.export("laz", tmp_path / f"{code}.laz", crs=crs))
        assert las.header.parse_crs().to_epsg() == code
        north, east = pyproj.Transformer.from_crs(code, 4326).transform(las.x[0], las.y[0])
        distance_m = pyproj.Geod(ellps="WGS84").inv(place["longitude_deg"], place["latitude_deg"], east, north)[2]
        assert distance_m == pytest.approx(np.hypot(*cloud["xyz"][0, :2]), abs=0.003)
        assert las.z[0] == pytest.approx(place["height_m"] + cloud["xyz"][0, 2], abs=0.002)
    with pye57.E57(str(on_earth.export("e57", tmp_path / "map.e57"))) as file:
        scan = file.read_scan(0, intensity=True, colors=True, ignore_missing_fields=True)
    np.testing.assert_allclose(scan["cartesianX"], np.array(las.x), atol=0.002)
    assert (scan["colorRed"] == cloud["rgb"][:, 0]).all() and np.allclose(scan["intensity"], cloud["intensity"])
    with pytest.raises(InputError, match="not a plain map projection"):
        on_earth.export("las", tmp_path / "degrees.las", crs="EPSG:4326")
    assert json.loads((on_earth.folder / "report.json").read_text())["frame"] == "earth"


def test_storeys_are_told_apart_and_a_hill_is_one():
    loop = np.c_[5 * np.cos(np.arange(100) / 16), 5 * np.sin(np.arange(100) / 16), np.zeros(100)]
    stairs = np.c_[np.linspace(5, 8, 20), np.zeros(20), np.linspace(0, 3, 20)]
    lower, upper = storeys(np.r_[loop, stairs, loop + np.array([0, 0, 3])])
    assert set(range(100)) <= set(lower) and set(range(120, 220)) <= set(upper) and 110 not in {*lower, *upper}
    assert len(storeys(np.outer(np.arange(200), (1, 0, 0.1)))) == 1
