"""Simulated LiDARs: every ray leaves from the pose at its own time."""

from dataclasses import dataclass

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import invert
from livissfm_ros.sensors.frames import Scan
from livissfm_ros.simulation.raycast import cast, shade
from livissfm_ros.simulation.shapes import DUST, GLASS, MIRROR, STATIC, joined, seen_from
from livissfm_ros.simulation.stage import Stage

START_NS = 1_700_000_000 * 10**9
SCAN_NS = 100_000_000
NOISE_M = 0.02
_SCAN_S = SCAN_NS * 1e-9
_BEAM_RAD = 0.003
_RINGS_DEG = {
    "rings_16": np.linspace(-15, 15, 16),
    "rings_32": np.linspace(-24, 8, 32),
    "rings_64": np.linspace(-22.5, 22.5, 64),
}
_POSES_PER_SCAN = 51


@dataclass(frozen=True)
class LabelledScan:
    scan: Scan
    labels: Array  # what each point lies on


def take_scan(stage: Stage, index: int) -> LabelledScan:
    start_s, by_car, random = index * _SCAN_S, stage.scene.by_car, stage.random(6, index)
    count = round((stage.options.points_per_s or (327_680 if by_car else 200_000)) * _SCAN_S)
    pattern = stage.options.lidar or ("rings_32" if by_car else "non_repeating")
    offsets_s, beams = (
        _spinning(count, _RINGS_DEG[pattern]) if pattern in _RINGS_DEG else _non_repeating(count, start_s)
    )

    poses = stage.motion.at(start_s + np.linspace(0, _SCAN_S, _POSES_PER_SCAN))
    origins, rays = _follow(invert(poses[0]) @ poses, offsets_s / _SCAN_S, beams)
    shapes = seen_from(stage.shapes_at(start_s + _SCAN_S / 2), poses[0])
    ranges, rows = cast(shapes, origins, rays, stage.scene.lidar_range_m)
    if len(carried := stage.carried_at(start_s)):
        own_ranges, own_rows = cast(carried, np.zeros_like(beams), beams, stage.scene.lidar_range_m)
        own = own_ranges < ranges
        ranges[own], rows[own], origins[:, own], rays[:, own] = (
            own_ranges[own],
            own_rows[own] + len(shapes),
            0,
            beams[:, own],
        )
        shapes = joined(shapes, carried)
    colours = shade(shapes, stage.texture, origins, rays, ranges, rows, _BEAM_RAD)

    hit, labels = rows >= 0, shapes["label"][rows].astype(np.uint8)
    _reflect(shapes, origins, rays, ranges, rows, labels, stage.random(13, index))
    hit &= ranges < stage.scene.lidar_range_m
    if stage.options.dust:
        dusty = hit & (stage.random(14, index).random(len(hit)) < stage.options.dust)
        ranges[dusty], labels[dusty] = (
            stage.random(15, index).uniform(0.1, 1, dusty.sum()) * np.minimum(ranges[dusty], 8),
            DUST,
        )
    intensity = colours[:, 1] * (0.6 + 0.4 / 255 * colours[:, 3]) + random.normal(0, 3, len(hit))
    points = (beams * (ranges + random.normal(0, NOISE_M, len(hit)))).T[hit].astype(np.float32)
    # A Velodyne stamps the end of its sweep, a Livox the start.
    late = int(by_car)
    scan = Scan(
        START_NS + (index + late) * SCAN_NS,
        np.ascontiguousarray(points),
        np.clip(intensity[hit], 0, 255).round().astype(np.float32),
        (offsets_s[hit] - late * _SCAN_S).astype(np.float32),
    )
    return LabelledScan(scan, labels[hit])


def _reflect(
    shapes: Array, origins: Array, rays: Array, ranges: Array, rows: Array, labels: Array, random: np.random.Generator
) -> None:
    """Lengthen the rays that meet a mirror or a pane, a box that is thin along x. Half pass through glass."""
    met = np.flatnonzero((rows >= 0) & np.isin(labels, (MIRROR, GLASS)))
    if len(met):
        normals, passing = (
            shapes["shape_from_world"][rows[met], 0, :3].T,
            (labels[met] == GLASS) & (random.random(len(met)) < 0.5),
        )
        onward = rays[:, met] - 2 * normals * (normals * rays[:, met]).sum(0) * ~passing
        starts, solid = origins[:, met] + ranges[met] * rays[:, met], shapes[~np.isin(shapes["label"], (MIRROR, GLASS))]
        ranges[met] += cast(
            solid, np.ascontiguousarray(starts, np.float32), np.ascontiguousarray(onward, np.float32), 1e3
        )[0]
        labels[met[passing]] = STATIC


def _non_repeating(count: int, start_s: float) -> tuple[Array, Array]:
    """Four beams that draw loops while they go round, from -7 to 52 degrees up, like a Mid-360's."""
    offsets_s, line = np.arange(count) * _SCAN_S / count, np.arange(count) % 4
    times = start_s + offsets_s
    loop = 2 * np.pi * 617.31 * times
    azimuth = 2 * np.pi * 10.137 * times + 0.12 * np.cos(loop)
    nod = 2 / np.pi * np.arcsin(0.98 * np.sin(loop)) / 0.8725
    return offsets_s, _beams(azimuth, np.radians(22.5 + 26.5 * nod + 2.0 * (line - 1.5)))


def _spinning(count: int, elevations_deg: Array) -> tuple[Array, Array]:
    rings = len(elevations_deg)
    column, ring = np.divmod(np.arange(count // rings * rings), rings)
    turn = column / (count // rings)
    return turn * _SCAN_S, _beams(np.pi - 2 * np.pi * turn, np.radians(elevations_deg)[ring])


def _beams(azimuth: Array, elevation: Array) -> Array:
    level = np.cos(elevation)
    return np.array([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], np.float32)


def _follow(poses: Array, phases: Array, beams: Array) -> tuple[Array, Array]:
    """Origins and directions of beams fired at `phases`, from 0 to 1, along closely spaced poses."""
    grid = np.linspace(0, 1, len(poses))
    moving = np.array([[np.interp(phases, grid, entry) for entry in row] for row in poses[:, :3].transpose(1, 2, 0)])
    return moving[:, 3].astype(np.float32), (moving[:, :3] * beams).sum(1).astype(np.float32)
