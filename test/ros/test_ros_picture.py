"""The patches of the view, which need no ROS."""

import numpy as np

from livissfm_ros.geometry.poses import make_pose
from livissfm_ros.products.cloud_file import make_points
from livissfm_ros.ros.view.picture import Picture, make_dots


def road(start_m, colored=True):
    """Ten metres of it, four wide."""
    grid = np.mgrid[0:10:0.1, 0:4:0.1, 0:1].reshape(3, -1).T
    points = make_points(np.add(grid, (start_m + 0.05, 0.05, 0.05)), np.zeros(len(grid)), 1)
    points["colored"] = colored
    return make_dots(points, np.eye(4), 1.5, anchor_ns=start_m)


def sent(picture):
    count = sum(len(picture.patches[number].dots) for number in picture.changed if number in picture.patches)
    picture.changed.clear()
    return count


def test_what_is_sent_does_not_grow_with_the_map_which_keeps_its_budget_and_its_start():
    picture, counts = Picture(0.1, 60_000), []
    for start_m in range(0, 2000, 10):
        picture.add(road(start_m), {start_m: np.eye(4)})
        counts.append(sent(picture))
        assert len(picture.dots()) <= 60_000 and len(picture.patches) < 30
    assert max(counts) <= 4 * 4000
    assert len(picture.dots()) > 50_000
    assert np.histogram(picture.dots()["xyz"][:, 0], 20, (0, 2000))[0].min() > 500


def test_a_place_is_drawn_once_and_colour_outranks_grey():
    picture = Picture(0.1, 60_000)
    picture.add(road(0, colored=False))
    assert 950 < sent(picture) <= 1000
    picture.add(road(0))
    assert picture.dots()["colored"].sum() > 3900
    picture.add(road(10))
    sent(picture)
    for again in (road(0), road(10), road(10, colored=False)):
        picture.add(again)
    assert sent(picture) == 0


def test_a_correction_is_worked_off_bit_by_bit_and_sends_only_what_has_moved():
    picture = Picture(0.1, 60_000)
    for start_m in range(0, 100, 10):
        picture.add(road(start_m), {start_m: np.eye(4)})
    sent(picture)

    def poses_at(stamps_ns):
        return np.array([make_pose(np.eye(3), np.array([0, 0, 3.0 * (stamp_ns >= 50)])) for stamp_ns in stamps_ns])

    picture.unsettle()
    picture.settle(poses_at, 1000)
    assert 3900 < sent(picture) <= 4000
    picture.settle(poses_at)
    assert 15_600 < sent(picture) <= 16_000
    x, _, z = picture.dots()["xyz"].T
    np.testing.assert_allclose(z, 0.05 + 3.0 * (x > 50), atol=1e-5)
