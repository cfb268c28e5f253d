"""Worlds with few surfaces to hold on to: an empty car park, a wood and a stairwell."""

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import make_pose, rotation_matrix
from livissfm_ros.simulation.furniture import HEIGHT_M, Interior
from livissfm_ros.simulation.motion import Route
from livissfm_ros.simulation.shapes import BOX, Builder, Paint

_STOREYS, _STEPS, _TREAD_M = 3, 9, 0.28


def car_park(random: np.random.Generator) -> tuple[Array, Route]:
    """Flat asphalt with lamp posts, a few young trees round it, and no wall."""
    corners = np.array([[-20, -8], [2, -9], [14, -4], [13, 8], [-8, 9]]) + random.uniform(-2, 2, (5, 2))
    route, lot = Route(corners, 2.0), Builder(random, 0.015)
    lot.box((0, 0, -1), (400, 400, 2), paint=Paint((100, 100, 104), 0.3))
    for x in np.arange(-36, 37, 18.0):
        for y in np.arange(-32, 33, 16.0):
            if route.clearance(spot := np.array([x, y]) + random.uniform(-1, 1, 2)) > 1.5:
                lot.post((*spot, 0), 0.18, 6, Paint((110, 112, 118), 0.2))
    for angle in random.uniform(0, 2 * np.pi, 8):
        _tree(lot, random.uniform(30, 45) * np.array([np.cos(angle), np.sin(angle)]), 20)
    return lot.shapes(), route


def wood(random: np.random.Generator) -> tuple[Array, Route]:
    """Trunks, crowns and bushes of loose leaves, on uneven ground."""
    route = Route(np.column_stack([np.linspace(-20, 20, 6), random.uniform(-3, 3, 6)]), 1.5)
    ground = Builder(random, 0.015)
    ground.box((0, 0, -1.05), (400, 400, 2), paint=Paint((95, 85, 55), 0.7))
    for x, y in random.uniform((-35, -20), (35, 20), (60, 2)):
        slope = make_pose(rotation_matrix(random.normal(0, (0.04, 0.04, 2))), np.array([x, y, -0.5]))
        ground.add(BOX, slope, (7, 7, 1), Paint((85, 100, 55), 0.7))
    for number, spot in enumerate(random.uniform((-35, -20), (35, 20), (70, 2))):
        if route.clearance(spot) < 2.0:
            continue
        if number % 2:
            _tree(ground, spot, 25)
        else:
            _leaves(ground, np.r_[spot, 0.6], 0.45, 25)
    return ground.shapes(), route


def _tree(builder: Builder, spot: Array, leaves: int) -> None:
    height = builder.random.uniform(2.5, 4.5)
    builder.post((*spot, -0.5), builder.random.uniform(0.15, 0.45), height + 0.5, Paint((95, 70, 50)))
    _leaves(builder, np.r_[spot, height + 0.5], 0.8, leaves)


def _leaves(builder: Builder, centre: Array, spread_m: float, count: int) -> None:
    for spot in builder.random.normal(centre, spread_m, (count, 3)):
        builder.ball(tuple(spot), builder.random.uniform(0.2, 0.5) * spread_m, Paint((65, 120, 55), 0.9))


def stairwell(random: np.random.Generator, blank_walls: bool) -> tuple[Array, Route]:
    """Like storeys of two flights each, in a bare shaft with one door a storey."""
    shaft, run, rise = Interior(random, blank_walls), _STEPS * _TREAD_M / 2, HEIGHT_M / 2
    half_x, half_y, top = run + random.uniform(1.3, 1.7), random.uniform(1.2, 1.5), (_STOREYS + 1) * HEIGHT_M
    concrete = Paint((140, 138, 132), 0.3)
    for side in (-1, 1):
        shaft.box((0, side * (half_y + 0.1), top / 2), (2 * half_x, 0.2, top), paint=shaft.plaster())
        shaft.box((side * (half_x + 0.1), 0, top / 2), (0.2, 2 * half_y, top), paint=shaft.plaster())
    for z in (-0.1, top + 0.1):
        shaft.box((0, 0, z), (2 * half_x, 2 * half_y, 0.2), paint=concrete)
    corners = [np.array([-run - 0.8, 0.0, 0.0])]
    for flight in range(2 * _STOREYS):
        way, foot = 1 - 2 * (flight % 2), flight * rise
        y = -way * (half_y + 0.1) / 2
        for step in range(_STEPS):
            centre = (way * (-run + (step + 0.5) * _TREAD_M), y, foot + (step + 1) * rise / _STEPS - 0.15)
            shaft.box(centre, (_TREAD_M, half_y - 0.1, 0.3), paint=concrete)
        shaft.box((way * (run + half_x) / 2, 0, foot + rise - 0.1), (half_x - run, 2 * half_y, 0.2), paint=concrete)
        if way == 1:
            shaft.box((-half_x, 0, foot + 1.05), (0.08, 0.95, 2.1), paint=Paint((130, 90, 55), 0.3))
        ends = [(-run - 0.2, y, 0), (run - 0.2, y, rise), (run + 0.6, y, rise), (run + 0.6, -y, rise)]
        corners += [np.array([way * x, across, foot + z]) for x, across, z in ends]
    return shaft.shapes(), Route(np.array(corners), 0.3)
