"""Grouping points by the cube that they fall in."""

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.kernels import kernel

_BITS = 21


def label_cells(rows: Array, size: float) -> tuple[Array, int]:
    """Number the cubes in the order that the rows (x y z first) reach them: each row's number, and how many."""
    labels = np.empty(len(rows), np.int32)
    table = np.full(1 << (len(rows) * 3 // 2).bit_length(), -1, np.int32)
    count = _label(np.ascontiguousarray(rows, np.float32), float(size), table, np.empty(len(rows), np.int64), labels)
    return labels, count


def sum_by_label(rows: Array, labels: Array, count: int) -> Array:
    sums = np.zeros((count, rows.shape[1]))
    _add(np.ascontiguousarray(rows, np.float32), labels, sums)
    return sums


def order_by_label(labels: Array, count: int) -> tuple[Array, Array]:
    """The stable order that sorts the labels, and where each label's run starts in it, with the end as last entry."""
    starts = np.r_[0, np.bincount(labels, minlength=count).cumsum()]
    order = np.empty(len(labels), np.int64)
    _deal(labels, starts.copy(), order)
    return order, starts


@kernel
def _label(rows: Array, size: float, table: Array, keys: Array, labels: Array) -> int:
    count, last = 0, len(table) - 1
    for i in range(len(rows)):
        key = 0
        for axis in range(3):
            key = key << _BITS | int(np.floor(rows[i, axis] / size)) & (1 << _BITS) - 1
        slot = (key ^ key >> 31) * 0x2545F4914F6CDD1D >> 32 & last
        while table[slot] >= 0 and keys[table[slot]] != key:
            slot = slot + 1 & last
        if table[slot] < 0:
            table[slot], keys[count], count = count, key, count + 1
        labels[i] = table[slot]
    return count


@kernel
def _add(rows: Array, labels: Array, sums: Array) -> None:
    for i in range(len(rows)):
        for column in range(rows.shape[1]):
            sums[labels[i], column] += rows[i, column]


@kernel
def _deal(labels: Array, ends: Array, order: Array) -> None:
    for i in range(len(labels)):
        order[ends[labels[i]]] = i
        ends[labels[i]] += 1
