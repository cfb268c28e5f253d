import numpy as np
import pytest

from livissfm_ros.geometry.poses import angle_of, invert
from livissfm_ros.simulation.lidar import take_scan
from livissfm_ros.simulation.options import Options
from livissfm_ros.simulation.raycast import cast, nearest_surface, shade
from livissfm_ros.simulation.scenes import SCENES
from livissfm_ros.simulation.stage import Stage


def path_m(stage):
    return np.linalg.norm(np.diff(stage.motion.states[::50, :3], axis=0), axis=1).sum()


@pytest.mark.parametrize("scene", SCENES)
@pytest.mark.parametrize("seed", [0, 1])
def test_the_rig_keeps_clear_of_everything(scene, seed):
    stage = Stage(scene, seed, Options())
    assert nearest_surface(stage.scene.shapes, stage.motion.states[:, :3].copy())[0].min() > min(
        0.5, 0.9 * (stage.scene.height_m or 1)
    )


@pytest.mark.parametrize(("scene", "length_m"), [("lap", 80), ("drive", 650)])
def test_closed_routes_are_long_enough_and_come_back(scene, length_m):
    once, twice = Stage(scene, 1, Options()), Stage(scene, 1, Options(laps=2))
    assert length_m < once.scene.route.length_m < path_m(once) < 0.6 * path_m(twice)
    start, back = once.motion.at(np.array([0, once.motion.revisit_s]))[:, :3, 3]
    assert np.linalg.norm(start - back) < 0.3
    assert once.motion.revisit_s < once.duration_s - 2


def test_handheld_motion_is_hard():
    motion = Stage("lap", 1, Options()).motion
    poses = motion.at(np.arange(3, motion.duration_s, 0.02))
    speeds = np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1) / 0.02
    assert np.degrees(angle_of(invert(poses[:-1]) @ poses[1:])).max() / 0.02 > 120
    assert 13 < np.degrees(np.abs(motion.states[:, 5])).max() <= 15
    assert speeds.max() > 2 * speeds.min()


@pytest.mark.parametrize("scene", ["room", "drive"])
def test_start_at_rest_or_at_full_speed(scene):
    resting, moving = (Stage(scene, 1, Options(standstill_s=rest_s)).motion.states for rest_s in (1, 0))
    assert np.ptp(resting[:100], axis=0).max() < 1e-12
    assert np.linalg.norm(moving[10, :3] - moving[0, :3]) > 0.05


def test_seeds_change_world_texture_and_motion():
    first, second = Stage("room", 0, Options()), Stage("room", 1, Options())
    assert not np.array_equal(first.scene.shapes["half"], second.scene.shapes["half"])
    assert np.mean(first.texture == second.texture) < 0.2
    assert angle_of(invert(first.motion.at(3.0)) @ second.motion.at(3.0)) > 0.02


def test_the_middle_of_the_tunnel_shows_neither_end():
    stage = Stage("tunnel", 1, Options())
    scan = take_scan(stage, round(stage.duration_s * 5)).scan
    assert 14 < np.linalg.norm(scan.points, axis=1).max() < 15.1
    assert abs(stage.motion.at(stage.duration_s / 2)[0, 3]) + 15.1 < 37.5


def test_the_handheld_pattern_does_not_repeat():
    stage = Stage("room", 1, Options(standstill_s=2))
    scans = [take_scan(stage, index).scan.points for index in range(5)]
    rays = [points / np.linalg.norm(points, axis=1, keepdims=True) for points in scans]
    covered = [len(np.unique(np.round(np.vstack(rays[:count]) * 200), axis=0)) for count in (1, 5)]
    assert len(scans[0]) == 20_000
    assert covered[1] > 3 * covered[0]


def test_the_studio_has_plain_plaster_and_red_bricks_in_pale_mortar():
    stage = Stage("studio", 0, Options())

    def colours(ray, start):
        origins = np.ascontiguousarray(np.linspace(start, np.add(start, (0, 0, 1)), 400).T, np.float32)
        rays = np.repeat(np.float32(ray)[:, None], 400, axis=1)
        hits = cast(stage.scene.shapes, origins, rays, 20.0)
        return shade(stage.scene.shapes, stage.texture, origins, rays, *hits, 0.0)[:, :3].astype(float)

    assert colours((0, 1, 0), (-0.2, 0, 1.5)).std(axis=0).max() < 3
    red, _, blue = colours((1, 0, 0), (0, -1, 1)).T
    assert 0.7 < np.mean(red > 2 * blue) < 0.95
