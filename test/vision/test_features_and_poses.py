import cv2
import numpy as np
import pytest

from livissfm_ros.geometry.poses import apply_step, invert, step_between, transform
from livissfm_ros.sensors.frames import Image
from livissfm_ros.vision.features import decode_grey, find_features
from livissfm_ros.vision.matching import match
from livissfm_ros.vision.rig_pose import find_rig_pose, ray_factors
from livissfm_ros.vision.two_view import relate_views, triangulate

POSE = apply_step(np.eye(4), np.array([0.1, -0.2, 0.15, 0.5, 0.1, -0.2]))


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def texture(contrast, side=480):
    noise = cv2.GaussianBlur(np.random.default_rng(0).normal(size=(side, side)), (0, 0), side / 200)
    return np.clip(128 + contrast * noise / noise.std(), 0, 255).astype("u1")


def features_of(grey, long_side_px=1280):
    return find_features(decode_grey(Image.from_pixels("c", 0, grey), *grey.shape[::-1], long_side_px), 500)


@pytest.mark.parametrize("contrast", [40, 3])
def test_features_match_across_a_half_turn_with_no_bias_however_faint(contrast):
    first, second = features_of(texture(contrast)), features_of(texture(contrast)[::-1, ::-1].copy())
    old, new = match(first["descriptor"], second["descriptor"]).T
    errors = first["pixel"][old] + second["pixel"][new] - 479
    assert len(errors) > 200
    assert np.abs(np.median(errors, axis=0)).max() < 0.05


def test_pixels_refer_to_the_recorded_size_when_the_image_is_reduced():
    small, large = features_of(texture(40)), features_of(cv2.resize(texture(40), (1920, 1920)), 480)
    old, new = match(small["descriptor"], large["descriptor"]).T
    assert len(old) > 200
    assert np.median(large["pixel"][new] - (4 * small["pixel"][old] + 1.5), axis=0) == pytest.approx([0, 0], abs=0.2)


def test_black_images_have_no_features_and_broken_ones_do_not_decode():
    assert not len(features_of(np.zeros((200, 200), "u1")))
    assert decode_grey(Image("c", 0, b"no image"), 200, 200, 1280) is None
    assert decode_grey(Image.from_pixels("c", 0, texture(40)), 640, 480, 1280) is None


def test_a_better_match_just_outside_the_gate_refuses_the_one_inside():
    query = np.array([[0b1111111111, 0, 0, 0]], "u8")
    candidates, bearings = np.r_[0 * query, query], unit(np.array([[0, 0, 1.0], [0.05, 0, 1]]))
    gate = np.array([[0, 0, 1, 0.01, 0, 0, 0, 0]])
    assert match(query, candidates[:1], gate, bearings[:1]).tolist() == [[0, 0]]
    assert not len(match(query, candidates, gate, bearings))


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
