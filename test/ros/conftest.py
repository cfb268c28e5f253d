import itertools
import os

import pytest

from livissfm_ros import simulation

_TESTS = itertools.count()


@pytest.fixture(scope="session")
def walk(tmp_path_factory):
    """A few simulated seconds in a room: the truth, and the bag."""
    folder = tmp_path_factory.mktemp("walk")
    options = {"duration_s": 4, "standstill_s": 0.3, "image_size": (320, 320), "points_per_s": 40_000}
    return simulation.record("room", 1, folder, **options), folder / "bag"


@pytest.fixture
def ros(tmp_path):
    """A DDS domain of the test's own, on this machine."""
    pytest.importorskip("rclpy", reason="needs ROS 2, or its wheels")
    from ros_harness import Ros

    with Ros(1 + (int(os.environ["ROS_DOMAIN_ID"]) + next(_TESTS)) % 100, tmp_path) as domain:
        yield domain
