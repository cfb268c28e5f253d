import cv2
import numpy as np
import pytest
from scipy import ndimage

from livissfm_ros.geometry.poses import angle_of, invert
from livissfm_ros.simulation.camera import Renderer
from livissfm_ros.simulation.options import Options
from livissfm_ros.simulation.rigs import make_rig
from livissfm_ros.simulation.stage import Stage
from livissfm_ros.vision.masks import find_mask


def film(scene, start_s, end_s, **options):
    """Grey images, the turn among them, and which pixels show the rig and which the scene."""
    stage = Stage(scene, 1, Options(image_size=(384, 144) if scene == "drive" else (240, 240), **options))
    renderer, times = Renderer(stage, make_rig(stage).cameras[0], 0), np.linspace(start_s, end_s, 14)
    poses, (pixels, carried) = stage.motion.at(times), renderer.render(start_s)
    greys = [renderer.take_image(time_s).pixels(grey=True) for time_s in times]
    return (
        greys,
        angle_of(invert(poses[0]) @ poses).max(),
        carried,
        ndimage.binary_fill_holes(pixels.max(2) > 3) & ~carried,
    )


def usable(greys, turned_rad):
    mask = find_mask(greys, turned_rad).astype(np.uint8)
    return cv2.resize(mask, greys[0].shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT).astype(bool)


@pytest.mark.parametrize(
    ("scene", "start_s", "blank_walls"), [("room", 1, False), ("lap", 1, True), ("drive", 5, False)]
)
def test_the_border_and_what_is_carried_are_masked(scene, start_s, blank_walls):
    options = {"operator": True, "exposure_changes": True, "blank_walls": blank_walls}
    greys, turned_rad, carried, world = film(scene, start_s, start_s + 5, **options)
    mask = usable(greys, turned_rad)
    assert mask[carried].mean() < 0.05
    assert not mask[~carried & ~world].any()
    assert mask[world].mean() > 0.92


@pytest.mark.parametrize(
    ("scene", "start_s", "options"),
    [
        ("room", 0, {"standstill_s": 6, "person": True}),
        ("tunnel", 2, {"blank_walls": True}),
        ("drive", 17, {"blank_walls": True}),
    ],
)
def test_a_standstill_blank_walls_and_sky_are_scene(scene, start_s, options):
    greys, turned_rad, _, world = film(scene, start_s, start_s + 5, **options)
    mask = usable(greys, turned_rad)
    assert mask[cv2.erode(world.astype(np.uint8), np.ones((7, 7), np.uint8)) > 0].all()
    assert not mask[~world].any()


def test_dark_few_or_tiny_images_mask_nothing():
    noise = np.random.default_rng(0).integers(0, 256, (12, 120, 160), np.uint8)
    for greys in (noise // 40, noise[:1], noise[:0], noise[:, :4, :5], np.full_like(noise, 255)):
        assert find_mask(list(greys), 1.0).all()


def test_a_dark_corner_or_a_torch_is_not_a_border():
    texture = np.random.default_rng(0).uniform(120, 220, (200, 200))
    y, x = np.indices(texture.shape)
    for light in (x + y > 90, np.exp(-((x - 100) ** 2 + (y - 100) ** 2) / 3500)):
        assert find_mask([(texture * light).astype(np.uint8)] * 10, 0.0).all()


def test_a_cropped_image_circle_is_found():
    y, x = np.indices((150, 240))
    radius = np.hypot(x - 122, y - 73)
    grey = np.where(radius < 105, np.random.default_rng(0).integers(60, 200, radius.shape), 16).astype(np.uint8)
    mask = usable([grey], 0.0)
    assert mask[radius < 101].all()
    assert not mask[radius > 105].any()


@pytest.mark.parametrize(("drive", "turned_deg"), [("kitti_04", 1), ("kitti_0005", 30)])
def test_real_road_and_sky_stay_usable(shared, drive, turned_deg):
    files = sorted((shared / "data" / drive / "left").glob("*.jpg"))[:50:3]
    greys = [cv2.imread(str(file), cv2.IMREAD_REDUCED_GRAYSCALE_2) for file in files]
    assert len(greys) == 17
    assert find_mask(greys, np.radians(turned_deg)).all()
