import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from livissfm_ros.geometry.beams import raised
from livissfm_ros.geometry.poses import align_points, apply_step, invert, rotation_vector, step_between, transform
from livissfm_ros.geometry.trajectory import Trajectory


def swaying(times):
    steps = np.sin(np.outer(times, 2 * np.pi * np.array([2, 1.3, 0.5, 0.7, 2, 1.1]))) * [0.05, 0.1, 1, 1, 0.02, 0.03]
    return apply_step(np.eye(4), steps)


def test_rotation_vectors_agree_with_scipy_at_every_angle():
    for angle in (0, 1e-9, 1e-3, 1, 2.6, 3.1, np.pi - 1e-9):
        vector = angle * np.array([0.6, 0, -0.8])
        assert rotation_vector(Rotation.from_rotvec(vector).as_matrix()) == pytest.approx(vector, abs=1e-9)


def test_alignment_finds_the_transform():
    pose, points = swaying(np.array([0.4]))[0], np.random.default_rng(0).normal(size=(20, 3))
    assert invert(align_points(points, transform(pose, points))) @ pose == pytest.approx(np.eye(4), abs=1e-12)


def test_the_trajectory_follows_two_hertz_sway_between_knots():
    knots, between = np.arange(0, 2, 0.05), np.linspace(0.1, 1.8, 333)
    trajectory = Trajectory.from_poses(0, knots, swaying(knots))
    assert np.abs(step_between(trajectory.at(knots), swaying(knots))).max() < 1e-12
    assert np.abs(step_between(trajectory.at(between), swaying(between))).max() < 5e-4


def test_the_sign_of_a_quaternion_does_not_matter():
    knots = np.arange(0, 1, 0.1)
    trajectory = Trajectory.from_poses(0, knots, swaying(knots))
    before = trajectory.at(knots + 0.03)
    trajectory.quaternions[::2] *= -1
    assert trajectory.at(knots + 0.03) == pytest.approx(before, abs=1e-12)


@pytest.mark.parametrize("count", [1, 2, 3, 7])
def test_interpolation_jacobians_match_finite_differences(count):
    random = np.random.default_rng(count)
    knots = np.cumsum(random.uniform(0.03, 0.3, count))
    trajectory, times = Trajectory.from_poses(0, knots, swaying(knots)), random.uniform(0, knots[-1] + 0.1, 30)
    poses, blocks, jacobians = trajectory.linearise(times)
    steps, moved = 1e-7 * random.normal(size=(count, 6)), trajectory.copy()
    moved.step(steps)
    expected = np.einsum("skab,skb->sa", jacobians, steps[blocks])
    assert step_between(poses, moved.at(times)) == pytest.approx(expected, abs=1e-12)


def test_each_point_is_placed_by_the_pose_at_its_own_time():
    random, knots = np.random.default_rng(0), np.arange(0, 1, 0.05)
    trajectory = Trajectory.from_poses(10**18, knots, swaying(knots))
    points, offsets_s = random.normal(0, 5, (500, 3)).astype("f4"), random.uniform(-0.1, 0, 500).astype("f4")
    expected = transform(trajectory.at(0.5 + offsets_s.astype(float)), points)
    assert trajectory.place(10**18 + 5 * 10**8, points, offsets_s) == pytest.approx(expected, abs=1e-3)


def test_raising_beams_changes_only_their_elevation():
    points = np.random.default_rng(0).normal(0, 10, (100, 3))
    moved, ranges = raised(points, 0.004), np.linalg.norm(points, axis=1)
    assert np.linalg.norm(moved, axis=1) == pytest.approx(ranges)
    assert np.arcsin(moved[:, 2] / ranges) - np.arcsin(points[:, 2] / ranges) == pytest.approx(0.004)
    assert np.arctan2(*moved.T[:2]) == pytest.approx(np.arctan2(*points.T[:2]))
