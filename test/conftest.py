import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from livissfm_ros.runtime import prepare_process

prepare_process()

# Nodes under test must not reach, or hear, a robot on the network. Humble knows only the second variable.
os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
if os.environ.get("ROS_DISTRO") == "humble":
    os.environ["ROS_LOCALHOST_ONLY"] = "1"
os.environ.pop("ROS_STATIC_PEERS", None)
os.environ["ROS_DOMAIN_ID"] = str(30 + os.getpid() % 70)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """Real recordings and other tools' files, which their licences keep out of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "samples").is_dir():
        pytest.skip("needs third-party sample data in ../shared, beside the checkout")
    return folder
