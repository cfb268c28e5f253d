"""A street of boxes with its own ray caster, for what the simulator lacks: a van ahead, thin poles, few rings."""

import numpy as np

from livissfm_ros.geometry.poses import make_pose
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.sensors.frames import Scan

GROUND, WALL, POLE, VAN, WALKER, BONNET = range(6)
HEIGHT_M = 1.8


def spinning(rings, low_deg, high_deg, columns):
    def rays(random):
        up, round_ = np.meshgrid(np.linspace(low_deg, high_deg, rings), np.arange(columns) + random.random())
        return np.radians(up.ravel()), round_.ravel() * 2 * np.pi / columns

    return rays


def non_repeating(count):
    return lambda random: (np.radians(random.uniform(-25, 30, count)), random.uniform(0, 2 * np.pi, count))


def boxes(time_s, x, speed):
    yield GROUND, (-200, -50, -1), (200, 50, 0)
    for side in (-1, 1):
        yield WALL, (-200, 12 * side - 1, 0), (200, 12 * side + 1, 7)
    for along in range(-6, 50, 4):
        width = 0.05 if along % 8 else 0.12
        yield POLE, (along, 4, 0), (along + width, 4 + width, 3.5)
    yield VAN, (x + 9, -1, 0.3), (x + 14, 1, 2.3)
    walker = 3.5 * speed + 4 - 1.3 * time_s
    yield WALKER, (walker, -3.5, 0), (walker + 0.3, -3, 1.75)
    yield BONNET, (x + 0.8, -0.8, 1.2), (x + 2.2, 0.8, 1.4)


def drive(rays, speed, duration_s=6.0, standstill_s=0.0):
    """Scans without point times, the true trajectory, and each scan's labels by stamp."""
    random, scans, labels = np.random.default_rng(1), [], {}
    times = np.arange(0, duration_s + standstill_s, 0.1)
    positions = np.column_stack([speed * np.maximum(times - standstill_s, 0), 0 * times, 0 * times + HEIGHT_M])
    for time_s, position in zip(times, positions):
        up, round_ = rays(random)
        directions = np.array([np.cos(up) * np.cos(round_), np.cos(up) * np.sin(round_), np.sin(up) + 1e-9], "f4")
        ranges, hit = np.full(len(up), 60, "f4"), np.full(len(up), -1)
        for label, *corners in boxes(time_s, position[0], speed):
            a, b = (corners - position).astype("f4")[..., None] / directions
            entry = np.minimum(a, b).max(0)
            nearer = (entry > 0) & (entry < np.maximum(a, b).min(0)) & (entry < ranges)
            ranges[nearer], hit[nearer] = entry[nearer], label
        points = (directions * (ranges + random.normal(0, 0.02, len(up)))).T[hit >= 0]
        scans.append(Scan(round(time_s * 1e9), points.astype("f4")))
        labels[scans[-1].stamp_ns] = hit[hit >= 0]
    return scans, Trajectory.from_poses(0, times, make_pose(np.tile(np.eye(3), (len(times), 1, 1)), positions)), labels
