"""The worlds, and the route through each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import make_pose, rotation_matrix
from livissfm_ros.simulation.furniture import HEIGHT_M, Interior
from livissfm_ros.simulation.hard_scenes import car_park, stairwell, wood
from livissfm_ros.simulation.motion import Route
from livissfm_ros.simulation.shapes import CYLINDER, GLASS, MIRROR, Builder, Paint, joined, level_pose, seen_from
from livissfm_ros.simulation.studio import studio

PILLAR_TINT = (215, 30, 30)


@dataclass(frozen=True)
class Scene:
    shapes: Array
    route: Route
    lidar_range_m: float = 40.0
    by_car: bool = False
    pace: float = 1.0  # as a share of the usual speed on foot or by car
    height_m: float | None = None  # of a LiDAR on wheels, if it is not on a car's roof


def _room(random: np.random.Generator, blank_walls: bool) -> Scene:
    corners = np.array([[-4, -1.8], [0, -1.4], [3.4, -1.2], [3.2, 1.6], [1.5, 1.8]])
    route, room = Route(corners + random.uniform(-0.3, 0.3, corners.shape), 0.7), Interior(random, blank_walls)
    room.hall(6, 4.5)
    room.furnish((-5.9, -4.4), (5.9, 4.4), 22, route)
    return Scene(room.shapes(), route)


def _pillar(random: np.random.Generator, blank_walls: bool) -> Scene:
    """A red pillar in an empty room that has no other red."""
    room = Interior(random, blank_walls)
    room.hall(6, 4)
    room.post((random.uniform(-0.5, 0.5), 0.3, 0), 0.9, HEIGHT_M, Paint(PILLAR_TINT, 0.2))
    return Scene(room.shapes(), Route(np.array([[-4.5, -1.0], [0, -1.6], [4.5, -1.0]]), 0.7))


def _flat(random: np.random.Generator, blank_walls: bool) -> Scene:
    """A room with two mirrors and 2 cm poles. An open door and a window show two more rooms, never entered."""
    corners = np.array([[-3.8, -1.6], [0, -1.3], [3.4, -1.2], [3.2, 1.4], [-1.5, 1.6]])
    route, flat = Route(corners + random.uniform(-0.3, 0.3, corners.shape), 0.7), Interior(random, blank_walls)
    for start, end in (((-5, -3.5), (9, -3.5)), ((-5, -3.5), (-5, 7)), ((-5, 7), (9, 7)), ((9, -3.5), (9, 7))):
        flat.wall(start, end)
    for start, end in (((5, -3.5), (5, -0.5)), ((5, 0.5), (5, 3.5)), ((-5, 3.5), (-1, 3.5)), ((1, 3.5), (9, 3.5))):
        flat.wall(start, end)
    for centre, size in (
        ((5, 0, 2.55), (0.2, 1, 0.9)),
        ((0, 3.5, 0.45), (2, 0.2, 0.9)),
        ((0, 3.5, 2.65), (2, 0.2, 0.7)),
    ):
        flat.box(centre, size, paint=flat.plaster())
    for z in (-0.1, HEIGHT_M + 0.1):
        flat.box((2, 1.75, z), (14, 10.5, 0.2), paint=flat.plaster())
    for low, high, count in (((-4, -2.8), (4.2, 2.8), 9), ((5.4, -3.2), (8.7, 3.2), 5), ((-4.6, 3.9), (8.6, 6.6), 7)):
        flat.furnish(low, high, count, route)
    for x in (-2.0, 0.0, 2.0):
        flat.post((x + random.uniform(-0.3, 0.3), 0.1, 0), 0.02, HEIGHT_M, Paint((70, 70, 75)))
    mirrors, pane = Builder(random, label=MIRROR), Builder(random, label=GLASS)
    mirrors.box((-4.885, random.uniform(-1, 1), 1.5), (0.01, 1.6, 1.6))
    mirrors.box((random.uniform(-1, 1), -3.385, 1.5), (0.01, 2.4, 1.4), np.pi / 2)
    pane.box((0, 3.41, 1.6), (0.01, 2, 1.4), np.pi / 2)
    return Scene(joined(flat.shapes(), mirrors.shapes(), pane.shapes()), route)


def _lap(random: np.random.Generator, blank_walls: bool) -> Scene:
    """Eight furnished rooms round a core."""
    half = np.array([[-9, -7.5], [-2, -7.5], [6, -7.5], [15, -7.5], [15, 0], [15, 7.5], [7, 7.5]])
    corners = np.vstack([half, np.array([[-1, 7.5], [-8, 7.5], [-15, 7.5], [-15, 0], [-15, -7.5]])])
    route = Route(corners + random.uniform(-0.7, 0.7, corners.shape), 0.8, closed=True)
    floor = Interior(random, blank_walls)
    floor.hall(18.5, 11)
    floor.walls(11.5, 4)
    for side in (-1, 1):
        for x in np.array([-10.5, 0, 10]) + random.uniform(-1, 1, 3):
            floor.partition(np.array([x, side * 4]), np.array([x, side * 11]), route)
        y = random.uniform(-2, 2)
        floor.partition(np.array([side * 11.5, y]), np.array([side * 18.5, y]), route)
        floor.furnish((-18.4, 7.5 * side - 3.4), (18.4, 7.5 * side + 3.4), 42, route)
        floor.furnish((15 * side - 3.4, -4), (15 * side + 3.4, 4), 9, route)
    return Scene(floor.shapes(), route)


def _corridors(random: np.random.Generator, blank_walls: bool) -> Scene:
    """Two halls joined by two corridors whose walls, doors and cabinets are the same down to their texture."""
    route = Route(np.array([[-15, -1], [-15, -5], [15, -5], [15, 5], [-15, 5]]), 0.8, closed=True)
    halls, corridor = Interior(random, blank_walls), Interior(random, blank_walls)
    halls.hall(19, 8)
    for side in (-1, 1):
        for low, high in ((-8, -6.35), (-3.65, 3.65), (6.35, 8)):
            halls.wall((12 * side, low), (12 * side, high))
        halls.furnish((15.5 * side - 3.4, -7.9), (15.5 * side + 3.4, 7.9), 16, route)
        corridor.wall((-12, -5 + 1.5 * side), (12, -5 + 1.5 * side))
        for x in np.arange(-10, 11, 4.0) + random.uniform(-0.6, 0.6):
            corridor.box((x, -5 + 1.4 * side, 1.05), (0.95, 0.12, 2.1), paint=Paint((130, 90, 55)))
            if random.random() < 0.5:
                corridor.box((x + 1.6, -5 + 1.22 * side, 0.8), (random.uniform(0.6, 1.2), 0.36, 1.6))
    for x in np.arange(-9, 10, 6.0):
        corridor.box((x, -5, HEIGHT_M - 0.15), (0.3, 2.8, 0.3), paint=corridor.plaster())
    twin = seen_from(corridor.shapes(), level_pose((0, 0, 0), np.pi))
    return Scene(joined(halls.shapes(), corridor.shapes(), twin), route)


def _tunnel(random: np.random.Generator, blank_walls: bool, length_m: float = 75.0) -> Scene:
    """A smooth tube with a flat floor and closed ends."""
    tunnel = Interior(random, blank_walls)
    lying = make_pose(rotation_matrix(np.array([0, np.pi / 2, 0])), np.array([0, 0, 1.2]))
    tunnel.add(CYLINDER, lying, (5, 5, length_m), tunnel.plaster())
    tunnel.box((0, 0, -0.2), (length_m, 5, 0.4), paint=Paint((120, 115, 105), 0.5))
    corners = np.column_stack([np.linspace(-35.5, 35.5, 12), random.uniform(-0.5, 0.5, 12)])
    return Scene(tunnel.shapes(), Route(corners, 0.8), lidar_range_m=15.0)


def _drive(random: np.random.Generator, blank_walls: bool) -> Scene:
    """Streets round a block, lined with houses, trees, poles and parked cars."""
    block = np.array([[-103.0, -66], [103, -66], [103, 66], [-103, 66]])
    route, town = Route(np.vstack([[-60, -66], np.roll(block, -1, axis=0)]), 6.0, closed=True), Builder(random, 0.025)
    town.box((0, 0, -1), (700, 700, 2), paint=Paint((100, 100, 104), 0.3))
    for start, end in zip(block, np.roll(block, -1, axis=0), strict=True):
        for side in (-1, 1):
            _line_street(town, start, end, side, route, blank_walls)
    return Scene(town.shapes(), route, lidar_range_m=100.0, by_car=True)


def _line_street(town: Builder, start: Array, end: Array, side: int, route: Route, blank_walls: bool) -> None:
    random, length = town.random, float(np.linalg.norm(end - start))
    forward = (end - start) / length
    outward, yaw = side * np.array([-forward[1], forward[0]]), np.arctan2(forward[1], forward[0])
    along = -20.0
    while along < length + 10:
        size = random.uniform((9, 8, 5), (22, 13, 16))
        spot = start + forward * (along + size[0] / 2) + outward * (random.uniform(9, 14) + size[1] / 2)
        if route.clearance(spot) > np.hypot(*size[:2]) / 2 + 3:
            paint = Paint(contrast=0.0 if blank_walls else 0.55)
            town.box((*spot, size[2] / 2), tuple(size), yaw + random.normal(0, 0.08), paint)
        along += size[0] + random.uniform(1, 7)
    for along in np.arange(0, length, 8.0):
        kind = random.integers(4)
        x, y = start + forward * (along + random.uniform(-1.5, 1.5)) + outward * (4.8 if kind == 0 else 7)
        if route.clearance(np.array([x, y])) < 4.3:
            continue
        if kind == 0:
            town.box((x, y, 0.55), (4.2, 1.75, 0.7), yaw, Paint(contrast=0.25))
            town.box((x, y, 1.17), (2.2, 1.6, 0.55), yaw, Paint((55, 65, 80), 0.3))
        elif kind == 1:
            town.post((x, y, 0), 0.4, 3.2, Paint((95, 70, 50)))
            town.ball((x, y, 4.4), random.uniform(2.8, 4.2), Paint((65, 120, 55), 0.9))
        elif kind == 2:
            town.post((x, y, 0), 0.16, 6, Paint((110, 112, 118), 0.2))


SCENES: dict[str, Callable[[np.random.Generator, bool], Scene]] = {
    "studio": lambda random, _: Scene(*studio(random)),
    "room": _room,
    "pillar": _pillar,
    "flat": _flat,
    "lap": _lap,
    "corridors": _corridors,
    "tunnel": _tunnel,
    # Its ends are never in range, so even its first seconds leave one direction open.
    "endless_tunnel": partial(_tunnel, length_m=200.0),
    "drive": _drive,
    "car_park": lambda random, _: Scene(*car_park(random), 100.0, by_car=True, pace=0.2, height_m=0.45),
    "wood": lambda random, _: Scene(*wood(random)),
    "stairwell": lambda random, blank_walls: Scene(*stairwell(random, blank_walls), pace=0.6),
}
