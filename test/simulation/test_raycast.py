import numpy as np
import pytest

from livissfm_ros.geometry.poses import invert, make_pose, rotation_matrix, transform
from livissfm_ros.simulation.raycast import PACKET, cast, nearest_surface
from livissfm_ros.simulation.shapes import BOX, CYLINDER, SPHERE, Builder


def columns(vectors):
    return np.ascontiguousarray(np.transpose(vectors), np.float32)


def solids(random, count):
    builder = Builder(random)
    for kind in random.integers(3, size=count):
        size = random.uniform(0.1, 3, 3)[{BOX: [0, 1, 2], CYLINDER: [0, 0, 2], SPHERE: [0, 0, 0]}[kind]]
        builder.add(kind, make_pose(rotation_matrix(random.normal(size=3)), random.uniform(-8, 8, 3)), size)
    return builder.shapes()


@pytest.mark.parametrize("kind", [BOX, CYLINDER, SPHERE])
def test_ranges_from_outside_and_inside(kind):
    builder = Builder(np.random.default_rng(0))
    builder.add(kind, make_pose(np.eye(3), np.array([5.0, 0, 0])), (2, 2, 2))
    origins = [[0, 0, 0], [5.5, 0, 0], [5, 0, 3], [0, 0, 0], [0, 1.1, 0], [-20, 0, 0]]
    rays = [[1, 0, 0], [-1, 0, 0], [0, 0, -1], [-1, 0, 0], [1, 0, 0], [1, 0, 0]]
    ranges, rows = cast(builder.shapes(), columns(origins), columns(rays), 10.0)
    assert rows.tolist() == [0, 0, 0, -1, -1, -1]
    assert ranges[:3] == pytest.approx([4, 1.5, 2], abs=1e-5)
    assert nearest_surface(builder.shapes(), np.array(origins[:3], float))[0] == pytest.approx([4, 0.5, 2])


@pytest.mark.parametrize("seed", range(3))
def test_rays_stop_at_the_first_surface(seed):
    """Narrow packets cull most solids. Stepping along each ray by the distance to the surface culls none."""
    random = np.random.default_rng(seed)
    shapes = solids(random, 60)
    rays = np.repeat(invert(shapes["shape_from_world"][:6])[:, :3, 3], PACKET, axis=0)
    rays += random.normal(0, 0.7, rays.shape)
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    origins = random.normal(0, 0.05, rays.shape)
    ranges, rows = cast(shapes, columns(origins), columns(rays), 30.0)
    stepped = np.zeros(len(rays))
    for _ in range(120):
        free = nearest_surface(shapes, origins + stepped[:, None] * rays)[0]
        stepped = np.minimum(stepped + free * (free > 1e-7), 30)
    hit = rows >= 0
    assert hit.mean() > 0.3
    assert nearest_surface(shapes, (origins + ranges[:, None] * rays)[hit])[0].max() < 1e-4
    # Stepping is slow to arrive at grazing angles.
    arrived = (stepped == 30) | (nearest_surface(shapes, origins + stepped[:, None] * rays)[0] < 1e-6)
    assert arrived.mean() > 0.75
    assert ranges[arrived] == pytest.approx(stepped[arrived], abs=1e-3)


def test_distance_to_a_turned_box_corner():
    pose, builder = make_pose(rotation_matrix(np.array([0.3, -1, 2])), np.ones(3)), Builder(np.random.default_rng(0))
    builder.add(BOX, pose, (2, 4, 6))
    assert nearest_surface(builder.shapes(), transform(pose, np.array([[2.0, 4, 5]])))[0] == pytest.approx([3])
