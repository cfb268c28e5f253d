import cv2
import numpy as np
import pytest

from livissfm_ros.sensors.frames import Image
from livissfm_ros.vision.features import decode_grey, find_features
from livissfm_ros.vision.matching import match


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
