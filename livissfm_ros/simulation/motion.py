"""Routes, and how a hand or a car moves along them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import make_pose

_STEP_M = 0.05
_STEP_S = 0.01
_TURN_RATE = np.radians(120)


class Route:
    """A smooth line on the ground through corner points, which may have a height."""

    def __init__(self, corners: Array, rounding_m: float, closed: bool = False) -> None:
        corners = np.vstack([corners, corners[:1]]) if closed else corners
        points = gaussian_filter1d(
            _resample(corners), rounding_m / _STEP_M, axis=0, mode="wrap" if closed else "nearest"
        )
        self.points, self.closed = _resample(np.vstack([points, points[:1]]) if closed else points), closed
        along = _lengths(self.points)
        self.length_m = float(along[-1])
        self._spline = CubicSpline(along, self.points, bc_type="periodic" if closed else "natural")

    def at(self, along_m: Array | float) -> Array:
        return self._spline(along_m)

    def heading(self, along_m: Array | float) -> Array:
        tangent = self._spline(along_m, 1)
        return np.arctan2(tangent[..., 1], tangent[..., 0])

    def clearance(self, point: Array) -> float:
        return float(np.linalg.norm(self.points[:, :2] - point, axis=1).min())


@dataclass(frozen=True)
class Motion:
    """The LiDAR's true pose. It shares no code with the mapper's trajectory, so that a fault there shows."""

    states: Array  # x y z yaw pitch roll, evenly spaced in time from zero
    revisit_s: float  # when a closed route is back at its start; infinite if never

    @property
    def duration_s(self) -> float:
        return (len(self.states) - 1) * _STEP_S

    @cached_property
    def spline(self) -> CubicSpline:
        return CubicSpline(np.arange(len(self.states)) * _STEP_S, self.states)

    def at(self, times_s: Array | float) -> Array:
        """`world_from_lidar`."""
        states = self.spline(times_s)
        return make_pose(Rotation.from_euler("ZYX", states[..., 3:]).as_matrix(), states[..., :3])


def walk(route: Route, laps: int, standstill_s: float, random: np.random.Generator, pace: float = 1.0) -> Motion:
    """Uneven steps at about 1.2 m/s, with 15 degrees of sway on each axis and quick looks to the side."""
    times, awake, length_m = _timeline(route, laps, 12.0, 0.5 * pace, standstill_s, 1.0)
    along = np.cumsum(pace * awake * (1.2 + _waves(times, random, {0.07: 0.3, 0.23: 0.2, 1.8: 0.08}))) * _STEP_S
    times, awake, along = (values[along <= length_m] for values in (times, awake, along))
    sway = {0.21: 8.0, 0.5: 4.0, 1.0: 2.0, 1.8: 1.0}
    angles = np.radians([_waves(times, random, sway) for _ in range(3)]) * awake
    angles[0] += gaussian_filter1d(np.unwrap(route.heading(along)), 0.2 / _STEP_S, mode="nearest") + _looks(
        times - standstill_s, random
    )
    # A Mid-360 looks mostly upwards, so scanners lean it forwards to see the floor.
    angles[1] += np.radians(20)
    shake = np.array([_waves(times, random, {0.13: 0.06, 0.9: 0.02, 1.8: bob}) for bob in (0.004, 0.004, 0.018)])
    ground = np.vstack([route.at(along).T, np.zeros(len(times))])[:3]
    positions = ground + np.array([[0], [0], [1.45]]) + shake * awake
    return Motion(np.vstack([positions, angles]).T, _revisit_s(route, times, along))


def drive(
    route: Route,
    laps: int,
    standstill_s: float,
    random: np.random.Generator,
    pace: float = 1.0,
    height_m: float | None = None,
) -> Motion:
    """About 11 m/s on the straight and half that in bends, rocking on the suspension."""
    times, awake, length_m = _timeline(route, laps, 30.0, 2.0 * pace, standstill_s, 5.0)
    stations = np.arange(0, length_m + 50, 1.0)
    bend = gaussian_filter1d(np.abs(np.gradient(np.unwrap(route.heading(stations)))), 8.0)
    due_s = np.cumsum(1 + 18 * pace * bend) / (11.5 * pace)
    progress = np.cumsum(awake * (1 + _waves(times, random, {0.04: 0.15, 0.11: 0.07}))) * _STEP_S
    along = CubicSpline(due_s - due_s[0], stations)(np.minimum(progress, due_s[-2]))
    times, awake, along = (values[along <= length_m] for values in (times, awake, along))
    tilts = np.radians([_waves(times, random, {0.2: 0.5, 1.2: 0.25}) for _ in range(2)]) * awake * pace
    height = (height_m or 1.75) + _waves(times, random, {0.3: 0.015, 1.3: 0.01}) * awake * pace
    states = np.vstack([route.at(along).T, height, np.unwrap(route.heading(along)), tilts]).T
    return Motion(states, _revisit_s(route, times, along))


def _timeline(
    route: Route, laps: int, overlap_m: float, least_speed: float, standstill_s: float, ramp_s: float
) -> tuple[Array, Array, float]:
    """More than enough times, how far the rig has got going at each, and the distance to cover."""
    length_m = laps * route.length_m + overlap_m if route.closed else route.length_m
    times = np.arange(0, standstill_s + ramp_s + length_m / least_speed, _STEP_S)
    return times, _ease((times - standstill_s) / ramp_s) if standstill_s else np.ones(len(times)), length_m


def _revisit_s(route: Route, times: Array, along: Array) -> float:
    return float(np.interp(route.length_m, along, times)) if route.closed else np.inf


def _looks(times: Array, random: np.random.Generator) -> Array:
    """Every eight seconds or so the rig swings to one side and back, peaking at the full turn rate."""
    yaw, start = np.zeros(len(times)), random.uniform(2.5, 4.0)
    while start < times[-1]:
        angle, hold_s = np.radians(random.uniform(50, 90)), random.uniform(0.3, 1.5)
        swing_s = angle * np.pi / 2 / _TURN_RATE
        there, back = _ease((times - start) / swing_s), _ease((times - start - swing_s - hold_s) / swing_s)
        yaw += random.choice([-1, 1]) * angle * (there - back)
        start += random.uniform(6, 11)
    return yaw


def _waves(times: Array, random: np.random.Generator, amplitude_by_hz: dict[float, float]) -> Array:
    total = np.zeros(len(times))
    for hz, amplitude in amplitude_by_hz.items():
        total += amplitude * np.sin(2 * np.pi * (hz * random.uniform(0.89, 1.11) * times + random.random()))
    return total


def _ease(phase: Array) -> Array:
    return 0.5 - 0.5 * np.cos(np.pi * np.clip(phase, 0, 1))


def _lengths(points: Array) -> Array:
    return np.r_[0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))]


def _resample(points: Array) -> Array:
    along = _lengths(points)
    even = np.linspace(0, along[-1], int(along[-1] / _STEP_M))
    return np.column_stack([np.interp(even, along, axis) for axis in points.T])
