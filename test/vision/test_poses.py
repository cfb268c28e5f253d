import numpy as np
import pytest

from livissfm_ros.geometry.poses import angle_of, apply_step, invert, make_pose, step_between, transform
from livissfm_ros.vision.five_points import poses_of_five
from livissfm_ros.vision.rig_pose import find_rig_pose, ray_factors
from livissfm_ros.vision.three_rays import poses_on_rays
from livissfm_ros.vision.two_view import epipolar_errors, relate_views, triangulate

POSE = apply_step(np.eye(4), np.array([0.1, -0.2, 0.15, 0.5, 0.1, -0.2]))
UNIT_POSE = make_pose(POSE[:3, :3], POSE[:3, 3] / np.linalg.norm(POSE[:3, 3]))


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def rig_rays(random):
    """Two cameras that together see all round."""
    points, origins = random.normal(0, 5, (200, 3)), random.choice([-0.1, 0.1], (200, 1)) * [0, 1, 0]
    return origins, unit(transform(invert(POSE), points) - origins), np.full(200, 1e-3), points


def test_the_rig_pose_is_found_among_half_outliers():
    random = np.random.default_rng(0)
    origins, rays, sigmas, points = rig_rays(random)
    rays = unit(
        rays + random.normal(0, 1e-3, rays.shape) + (np.arange(200) % 2)[:, None] * random.normal(size=(200, 3))
    )
    found = find_rig_pose(origins, rays, sigmas, points)
    assert np.abs(step_between(POSE, found.map_from_rig)).max() < 2e-3
    assert not found.inliers[1::2].any()
    assert find_rig_pose(origins, rays, sigmas, random.permutation(points)) is None


def test_the_ray_jacobians_match_finite_differences():
    rays = rig_rays(np.random.default_rng(0))
    slopes = [ray_factors(apply_step(POSE, step), *rays)[1] / 1e-8 for step in 1e-8 * np.eye(6)]
    hessian = ray_factors(POSE, *rays)[0]
    assert np.array(slopes) == pytest.approx(hessian, abs=1e-5 * hessian.max())


def test_two_views_give_the_motion_and_the_points_up_to_scale():
    points = np.random.default_rng(0).normal([0, 0, 6], 2, (150, 3))
    first, second = unit(points), unit(transform(invert(POSE), points))
    motion, baseline = relate_views(first, second, 1e-3).first_from_second, np.linalg.norm(POSE[:3, 3])
    assert motion[:3] == pytest.approx(POSE[:3] / [1, 1, 1, baseline], abs=1e-5)
    distances, _ = triangulate(np.zeros(3), first, POSE[:3, 3], second @ POSE[:3, :3].T)
    assert distances == pytest.approx(np.linalg.norm(points, axis=1))


@pytest.mark.parametrize("spread_m", [0, 0.1, 5])
def test_three_rays_give_the_true_pose_among_their_solutions_wherever_they_start(spread_m):
    random = np.random.default_rng(0)
    for points, origins in zip(random.normal([0, 0, 10], 4, (50, 1, 3, 3)), random.normal(0, spread_m, (50, 1, 3, 3))):
        rays = unit(transform(POSE, points) - origins)
        assert np.abs(poses_on_rays(origins, rays, points) - POSE).max((1, 2)).min() < 1e-4


def test_five_matches_give_the_true_motion_among_their_solutions():
    for points in np.random.default_rng(0).normal(0, 5, (50, 1, 5, 3)):
        poses = poses_of_five(unit(points), unit(transform(invert(POSE), points)))
        found = poses[angle_of(invert(POSE) @ poses).argmin()]
        assert found[:3, :3] == pytest.approx(POSE[:3, :3], abs=1e-6)
        assert abs(found[:3, 3] @ UNIT_POSE[:3, 3]) == pytest.approx(1)


def noisy_views(points, pose, random):
    """The first third of the matches are wrong."""
    first, second = (unit(unit(p) + random.normal(0, 1e-3, p.shape)) for p in (points, transform(invert(pose), points)))
    second[: len(points) // 3] = np.roll(second[: len(points) // 3], 1, axis=0)
    return first, second


@pytest.mark.parametrize("sign", [1, -1])
def test_two_views_use_the_rim_of_a_fisheye_and_repeat_exactly(sign):
    random = np.random.default_rng(0)
    points = random.normal(0, [4, 4, 0.5], (240, 3))
    views = noisy_views(points, make_pose(POSE[:3, :3], sign * POSE[:3, 3]), random)
    found = relate_views(*views, 1.5e-3)
    assert angle_of(invert(POSE) @ found.first_from_second) < 1e-3
    assert found.first_from_second[:3, 3] == pytest.approx(sign * UNIT_POSE[:3, 3], abs=0.01)
    assert np.count_nonzero(found.inliers >= 80) > 150
    assert np.count_nonzero(found.inliers < 80) < 4
    assert np.array_equal(relate_views(*views, 1.5e-3).first_from_second, found.first_from_second)
    assert relate_views(views[0], random.permutation(views[1]), 1.5e-3) is None


def test_two_views_without_parallax_still_give_the_turn():
    random = np.random.default_rng(0)
    points, turn = random.normal([0, 0, 6], 2, (200, 3)), make_pose(POSE[:3, :3], np.zeros(3))
    assert angle_of(invert(turn) @ relate_views(*noisy_views(points, turn, random), 1.5e-3).first_from_second) < 3e-3
    assert angle_of(relate_views(unit(points), unit(points), 1e-3).first_from_second) < 1e-6


@pytest.mark.filterwarnings("error")
def test_matches_that_are_all_one_point_give_no_rig_pose():
    rays = np.tile([0, 0, 1.0], (30, 1))
    assert find_rig_pose(0 * rays, rays, np.full(30, 1e-3), 5 * rays) is None


def test_the_epipolar_jacobians_match_finite_differences():
    views = unit(np.random.default_rng(0).normal(size=(2, 20, 3)))
    errors, jacobians = epipolar_errors(UNIT_POSE[None], *views)
    moved = apply_step(UNIT_POSE, 1e-7 * np.eye(6))
    moved[:, :3, 3] = unit(moved[:, :3, 3])
    assert (epipolar_errors(moved, *views)[0] - errors) / 1e-7 == pytest.approx(jacobians[0], abs=1e-4)
