"""Descriptor matching, free or guided by a predicted pose."""

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.kernels import inner_kernel, kernel, parallel_kernel, prange

_FARTHEST_BITS, _RATIO = 60, 0.8
_RIVALRY_RAD, _RIVAL_RATIO = 0.15, 0.9


def match(queries: Array, candidates: Array, gates: Array | None = None, bearings: Array | None = None) -> Array:
    """Pairs of a query's row and a candidate's, each used once, that pass the ratio test.

    A gate is a cone and a band that the candidate's bearing must lie in: the cone's axis, its half-angle, the band's
    normal and its half-width. A better candidate just outside the gate still refuses the match: otherwise a wrong
    pose or calibration would always find matches that agree with it.
    """
    limits = np.zeros((len(queries), 9), np.float32)
    if gates is None or bearings is None:
        bearings = np.zeros((len(candidates), 3))
    else:
        limits[:, :8], limits[:, 3], limits[:, 8] = gates, np.cos(gates[:, 3]), np.cos(gates[:, 3] + _RIVALRY_RAD)
    arrays = (queries, candidates, limits, bearings.T.astype(np.float32))
    best, distance, second, rival = _nearest(*map(np.ascontiguousarray, arrays)).T
    rows = np.flatnonzero(
        (distance <= _FARTHEST_BITS) & (distance < _RATIO * second) & (distance < _RIVAL_RATIO * rival)
    )
    rows = rows[np.argsort(distance[rows], kind="stable")]
    rows = np.sort(rows[np.unique(best[rows], return_index=True)[1]])
    return np.c_[rows, best[rows]]


@inner_kernel
def _bits(word: np.uint64) -> np.int64:
    # The compiler turns this into one instruction.
    word = word - ((word >> np.uint64(1)) & np.uint64(0x5555555555555555))
    word = (word & np.uint64(0x3333333333333333)) + ((word >> np.uint64(2)) & np.uint64(0x3333333333333333))
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return np.int64((word * np.uint64(0x0101010101010101)) >> np.uint64(56))


@kernel
def _search(query: Array, candidates: Array, gate: Array, bearings: Array, result: Array) -> None:
    near = np.empty(len(candidates), np.bool_)
    for j in range(len(candidates)):
        near[j] = gate[0] * bearings[0, j] + gate[1] * bearings[1, j] + gate[2] * bearings[2, j] >= gate[8]
    best, nearest, second, rival = 0, 256, 256, 256
    for j in range(len(candidates)):
        if near[j]:
            distance = _bits(query[0] ^ candidates[j, 0]) + _bits(query[1] ^ candidates[j, 1])
            distance += _bits(query[2] ^ candidates[j, 2]) + _bits(query[3] ^ candidates[j, 3])
            if distance >= second or distance > _FARTHEST_BITS / _RATIO:
                continue
            x, y, z = bearings[0, j], bearings[1, j], bearings[2, j]
            if (
                gate[0] * x + gate[1] * y + gate[2] * z < gate[3]
                or abs(gate[4] * x + gate[5] * y + gate[6] * z) > gate[7]
            ):
                rival = min(rival, distance)
            elif distance < nearest:
                best, nearest, second = j, distance, nearest
            else:
                second = distance
    result[0], result[1], result[2], result[3] = best, nearest, second, rival


@parallel_kernel
def _nearest(queries: Array, candidates: Array, gates: Array, bearings: Array) -> Array:
    results = np.empty((len(queries), 4), np.int64)
    for i in prange(len(queries)):
        _search(queries[i], candidates, gates[i], bearings, results[i])
    return results
