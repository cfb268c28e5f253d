"""The offset of a camera's clock, of any size, without its lens or its place on the rig.

However a camera is mounted, the flow in its images is nearly a linear function of the rig's turn and travel. The offset
is where the two predict each other best.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.camera import Camera
from livissfm_ros.geometry.poses import invert, rotation_vector, skew
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.mapping.calibration.evidence import Pairing

LEAST_PAIRS = 20
_GRID_S, _PEAK_WIDTH_S = 0.025, 0.5
_LEAST_MATCHES = 15
_UNEXPLAINED = 0.02  # share of each signal's variance that is taken as noise in any case


def likely_offsets(
    pairings: Sequence[Pairing], lens: Camera, path: Trajectory, smoothing_s: float = 0.0
) -> list[tuple[float, float]]:
    """Offsets, each with how well it explains the flow, best first. `lens` need only be of the right kind.

    With `smoothing_s`, the camera is taken to follow the rig's turns that sluggishly.
    """
    pairings = [pairing for pairing in pairings if len(pairing.before) >= _LEAST_MATCHES]
    if len(pairings) < LEAST_PAIRS:
        return []
    times = path.seconds(np.array([pairing.stamps_ns for pairing in pairings]))
    spans_s, middles = times[:, 1] - times[:, 0], times.mean(1)
    seen = np.zeros((round(np.ptp(middles) / _GRID_S) + 2, 7))
    flows = np.array([_flow(pairing, lens) for pairing in pairings]) / spans_s[:, None]
    seen[np.round((middles - middles[0]) / _GRID_S).astype(int)] = _standardised(flows)
    grid, half_s = np.arange(path.times[0], path.times[-1], _GRID_S), float(np.median(spans_s)) / 2
    moves = invert(path.at(grid - half_s)) @ path.at(grid + half_s)
    turns = rotation_vector(moves)
    turns = gaussian_filter1d(turns, smoothing_s / _GRID_S, axis=0) if smoothing_s else turns
    scores = _dependence(seen, _standardised(np.c_[turns, moves[:, :3, 3]]))
    peaks = np.flatnonzero((scores == maximum_filter1d(scores, round(_PEAK_WIDTH_S / _GRID_S))) & (scores > 0))
    offsets_s = grid[0] - middles[0] + (peaks - len(seen) + 1) * _GRID_S
    return sorted(zip(offsets_s.tolist(), scores[peaks].tolist(), strict=True), key=lambda peak: -peak[1])


def flow_rows(bearings: Array) -> Array:
    """How bearings change as the camera turns, and as it travels through a scene at a distance of 1."""
    return np.concatenate([skew(bearings), bearings[:, :, None] * bearings[:, None] - np.eye(3)], axis=2)


def _flow(pairing: Pairing, lens: Camera) -> Array:
    before, after = lens.bearings(pairing.before), lens.bearings(pairing.after)
    covered = np.isfinite((before + after)[:, 0])
    rows, change = flow_rows((before + after)[covered] / 2).reshape(-1, 6), (after - before)[covered].ravel()
    return np.linalg.solve(rows.T @ rows + 1e-3 * (len(rows) + 1) * np.eye(6), rows.T @ change)


def _standardised(signals: Array) -> Array:
    """With a column of ones in front. Turns share one scale and so does travel, so a faint axis stays faint."""
    signals = signals - signals.mean(0)
    scales = np.sqrt((signals**2).reshape(-1, 2, 3).mean((0, 2))) + 1e-6
    return np.c_[np.ones(len(signals)), np.clip(signals / np.repeat(scales, 3), -6, 6)]


def _dependence(seen: Array, moved: Array) -> Array:
    """The mutual information of two signals at every shift, weighted by the length of their overlap."""
    length = len(seen) + len(moved) - 1
    size = fft.next_fast_len(length, real=True)

    def overlap(one: Array, other: Array) -> Array:
        return fft.irfft(fft.rfft(one[::-1], size) * fft.rfft(other, size), size)[:length]

    columns = [(seen[:, k], moved[:, 0]) for k in range(7)] + [(seen[:, 0], moved[:, k]) for k in range(1, 7)]
    sums = np.empty((length, 13, 13), np.float32)
    for a, b in zip(*np.triu_indices(13), strict=True):
        sums[:, a, b] = sums[:, b, a] = overlap(columns[a][0] * columns[b][0], columns[a][1] * columns[b][1])
    counts = np.maximum(sums[:, 0, 0], 1)
    sums /= counts[:, None, None]
    joint = sums[:, 1:, 1:] - sums[:, 1:, :1] * sums[:, :1, 1:] + np.float32(_UNEXPLAINED) * np.eye(12, dtype="f4")
    apart, together = (np.linalg.slogdet(part)[1] for part in (joint * np.kron(np.eye(2), np.ones((6, 6))), joint))
    chance = 36 / counts
    return np.where(counts > LEAST_PAIRS - 0.5, (apart - together - chance) * np.sqrt(counts), 0)
