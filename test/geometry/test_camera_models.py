import cv2
import numpy as np
import pytest

from livissfm_ros.errors import InputError
from livissfm_ros.geometry.camera import Camera

RATIONAL = Camera("pinhole", 640, 480, 400, 410, 322, 238, (0.3, -0.1, 1e-3, -2e-3, 0.01, 0.5, -0.05, 0.02))
FISHEYE = Camera("equidistant", 800, 800, 235, 236, 401, 398, (0.02, -0.004, 1e-4, 0))
UNIFIED = Camera("unified", 1400, 1400, 1336, 1335, 716, 705, (1.9, 0.017, 0.6, 4e-4, 4e-4))
DOUBLE_SPHERE = Camera("double_sphere", 512, 512, 158, 158, 255, 257, (-0.17, 0.59))


def rays(widest_deg):
    random = np.random.default_rng(0)
    off, around = np.radians(np.linspace(0, widest_deg, 300)), random.uniform(0, 2 * np.pi, 300)
    return np.c_[np.sin(off) * np.cos(around), np.sin(off) * np.sin(around), np.cos(off)]


def matrix(lens):
    return np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1.0]])


@pytest.mark.parametrize(("lens", "widest_deg"), [(RATIONAL, 45), (FISHEYE, 100), (UNIFIED, 100), (DOUBLE_SPHERE, 100)])
def test_bearings_undo_projection_also_past_ninety_degrees(lens, widest_deg):
    assert lens.bearings(lens.project(3 * rays(widest_deg))) == pytest.approx(rays(widest_deg), abs=1e-7)


def test_projection_agrees_with_opencv_where_that_works():
    still = np.zeros(3)
    pinhole = cv2.projectPoints(rays(45), still, still, matrix(RATIONAL), np.array(RATIONAL.distortion))[0]
    fisheye = cv2.fisheye.projectPoints(rays(85)[None], still, still, matrix(FISHEYE), np.array(FISHEYE.distortion))[0]
    assert RATIONAL.project(rays(45)) == pytest.approx(pinhole.reshape(-1, 2))
    assert FISHEYE.project(rays(85)) == pytest.approx(fisheye.reshape(-1, 2))


def test_sphere_models_follow_their_papers_at_ninety_degrees():
    assert Camera("unified", 9, 9, 100, 100, 0, 0, (2.0,)).project([[1.0, 0, 0]])[0] == pytest.approx([50, 0])
    depth = 0.59 * np.hypot(1, 0.17) + 0.41 * -0.17
    assert DOUBLE_SPHERE.project([[1.0, 0, 0]])[0] == pytest.approx([255 + 158 / depth, 257])


def test_points_that_distortion_would_fold_back_into_the_image_have_no_pixel():
    barrel = Camera("pinhole", 640, 480, 400, 400, 320, 240, (-0.3,))
    assert np.isnan(barrel.project([[1.8, 0, 1], [0, 0, -1]])).all()


def test_resizing_keeps_rays():
    pixels = np.array([[150.0, 120], [500, 300]])
    assert RATIONAL.resized(320, 240).bearings((pixels + 0.5) / 2 - 0.5) == pytest.approx(RATIONAL.bearings(pixels))


def test_a_lens_without_focal_length_is_refused():
    with pytest.raises(InputError, match="focal length"):
        Camera("pinhole", 640, 480, 0, 0, 0, 0)
