"""A spinning LiDAR that sees only a sector."""

import numpy as np
import pytest
from bag_writing import PHASE_S, POINTS, START, cloud, read, rows, scans, stamps, write
from numpy.testing import assert_allclose

ACROSS_THE_SEAM = (PHASE_S < 0.02) | (PHASE_S > 0.08)


def reading(folder, seen, first_s=0.0, **settings):
    """A point's x is its time."""

    def make(stamp):
        kept = seen(stamp)
        offsets_s = first_s + PHASE_S[kept]
        points = np.c_[(stamp - START) * 1e-9 + offsets_s, POINTS[kept, 1:]]
        return cloud(stamp, rows(points=points, time=("f4", 12, offsets_s)))

    found = read(write(folder, scans(make)), **settings).scans
    for scan in found:
        assert_allclose(scan.points[:, 0], (scan.stamp_ns - START) * 1e-9 + scan.offsets_s, atol=1e-5)
    return found


@pytest.mark.parametrize("first_s", [0.0, -0.099], ids=["stamped at the start", "at the end"])
def test_the_halves_of_a_sector_join_across_the_seam(tmp_path, first_s):
    found = reading(tmp_path, lambda _: ACROSS_THE_SEAM, first_s)
    assert [scan.stamp_ns for scan in found] == stamps()
    assert max(np.abs(scan.offsets_s).max() for scan in found) < 0.021
    assert [len(scan.points) for scan in found[1:-1]] == [ACROSS_THE_SEAM.sum()] * 4


@pytest.mark.parametrize(
    ("seen", "settings"),
    [
        (lambda _: ~ACROSS_THE_SEAM, {}),
        (lambda stamp: ACROSS_THE_SEAM | (stamp != stamps()[3]), {}),
        (lambda _: ACROSS_THE_SEAM, {"stride": 2}),
    ],
    ids=["a sector off the seam", "lost packets", "scans that do not adjoin"],
)
def test_other_scans_stay_whole(tmp_path, seen, settings):
    found = reading(tmp_path, seen, **settings)[1:]
    assert [len(scan.points) for scan in found] == [seen(scan.stamp_ns).sum() for scan in found]
    assert len(found) >= 2
