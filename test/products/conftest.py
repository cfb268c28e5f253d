import sys
from pathlib import Path

import pytest

from livissfm_ros.simulation import record

# The tests measure with the benchmark's own functions.
sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "benchmarks"))


def _with_true_poses(folder, scene, **options):
    from cloud_quality import with_true_poses

    return with_true_poses(record(scene, 4, folder, image_size=(400, 400), exposure_changes=True, **options), folder)


@pytest.fixture(scope="session")
def busy_room(tmp_path_factory):
    return _with_true_poses(tmp_path_factory.mktemp("room"), "room", person=True, operator=True, duration_s=7)


@pytest.fixture(scope="session")
def pillar_room(tmp_path_factory):
    return _with_true_poses(tmp_path_factory.mktemp("pillar"), "pillar", points_per_s=60_000, standstill_s=0)
