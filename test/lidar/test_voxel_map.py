from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from livissfm_ros.lidar.octree import BACK, CELL_M, FULL_PLANE, NO_NODE
from livissfm_ros.lidar.voxel_map import VoxelMap


def patch(random, centre, count=400, thickness_m=0.01, half_width_m=1.4):
    return centre + np.c_[random.uniform(-half_width_m, half_width_m, (count, 2)), random.normal(0, thickness_m, count)]


def rebuilt(batches):
    """The points that each voxel should hold, by the receipts alone."""
    voxels = defaultdict(list)
    for points, receipt, _ in batches:
        for point, entry in zip(points, receipt):
            for level in range(entry % BACK):
                key = (entry >= BACK, level, *np.floor(point / CELL_M * 2**level).astype(int).tolist())
                voxels[key].append(point)
    return voxels


def reachable(voxels):
    nodes, found = voxels.refit(), []
    waiting = voxels._roots[voxels._roots != NO_NODE].tolist()
    while waiting:
        found.append(waiting.pop())
        waiting += [child for child in nodes["children"][found[-1]].tolist() if child != NO_NODE]
    return np.array(found, int)


@pytest.mark.parametrize("origin_m", [0.0, 10_000.0])
@given(st.lists(st.tuples(st.sampled_from(["add", "add", "remove", "move"]), st.integers(0, 2**32)), max_size=12))
def test_any_sequence_of_changes_leaves_the_statistics_of_a_rebuild(origin_m, changes):
    voxels, batches = VoxelMap(), []
    for kind, seed in changes:
        random = np.random.default_rng(seed)
        points = patch(random, origin_m + np.array([0.5, 0.5, 0.7]), 150, random.choice([0.01, 0.01, 0.5]))
        if kind != "add" and batches:
            old, receipt, viewpoint = batches.pop(random.integers(len(batches)))
            voxels.remove(old, receipt, viewpoint)
            points = old + random.normal(0, 0.1, 3)
        if kind != "remove":
            viewpoint = origin_m + np.array([0, 0, random.choice([-3.0, 3.0, 20.0])])
            batches.append((points, voxels.add(points, viewpoint), viewpoint))
        if seed % 2:
            voxels.refit()

    def summary(level, count, mean, covariance):
        return np.r_[mean - origin_m, level, count, covariance.ravel()]

    expected = [
        summary(key[1], len(held), np.mean(held, 0), np.cov(np.array(held).T - origin_m, bias=True))
        for key, held in rebuilt(batches).items()
    ]
    indices = reachable(voxels)
    actual = [summary(*facts) for facts in zip(voxels.refit()["level"][indices], *voxels.moments(indices))]
    assert len(actual) == len(expected)
    actual, expected = (sorted(rows, key=lambda row: (row[3], row[4], row[0])) for rows in (actual, expected))
    np.testing.assert_allclose(actual, expected, atol=1e-9)


def test_a_full_plane_refuses_points_and_gives_back_only_what_it_took():
    random, voxels = np.random.default_rng(0), VoxelMap()
    voxels.add(patch(random, [1.5, 1.5, 1.0], FULL_PLANE), created=7)
    planes = voxels.planes()
    assert (planes.sizes.tolist(), planes.created.tolist()) == ([CELL_M], [7])
    assert np.abs(planes.axes[0, :, 2]) == pytest.approx([0, 0, 1], abs=0.01)
    more = patch(random, [1.5, 1.5, 1.0])
    receipt = voxels.add(more, created=8)
    assert not receipt.any()
    voxels.remove(more, receipt)
    assert voxels.moments(voxels.associate(more[:1]))[0] == FULL_PLANE


@pytest.mark.parametrize("spreads", [(0.3, 0.3, 0.3), (0.4, 0.01, 0.01)], ids=["blob", "line"])
def test_other_shapes_are_no_planes(spreads):
    voxels = VoxelMap()
    voxels.add(np.random.default_rng(0).normal(1.6, spreads, (2000, 3)))
    assert not len(voxels.planes().sizes)


def test_the_two_faces_of_a_thin_wall_stay_two_planes():
    random, voxels = np.random.default_rng(0), VoxelMap()
    above, below = np.array([1.5, 1.5, 4.0]), np.array([1.5, 1.5, -2.0])
    voxels.add(patch(random, [1.5, 1.5, 1.1], 100), above)
    voxels.refit()
    voxels.add(patch(random, [1.5, 1.5, 1.0], 100), below)
    assert np.sort(voxels.planes().centres[:, 2]) == pytest.approx([1.0, 1.1], abs=0.005)
    assert voxels.depths(above, [[0, 0, -1.0]], 10) == pytest.approx([2.9], abs=0.005)
    assert voxels.depths(below, [[0, 0, 1.0]], 10) == pytest.approx([3.0], abs=0.005)
    assert np.isnan(voxels.depths(above, [[0, 0, 1.0], [1.0, 0, 0]], 10)).all()


def test_emptied_voxels_are_used_again():
    random, voxels, sizes = np.random.default_rng(0), VoxelMap(), []
    for step in range(50):
        points = patch(random, [9.0 * step + 1.5, 1.5, 1.0])
        voxels.remove(points, voxels.add(points))
        sizes.append(len(voxels.refit()))
    assert sizes[-1] < 1.2 * sizes[0]
