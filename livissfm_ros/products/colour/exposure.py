"""Evening out exposure and white balance: one gain per image and channel, from points that several images see."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from livissfm_ros.geometry.arrays import Array

_LEVELS = 12, 248  # outside these a level says little about exposure
_ROUNDS = 4
_OUTLIER = 0.08
# A weak pull towards 1 keeps small errors from adding up along a chain of images.
_PRIOR = 1e-3
_MAX_GAIN = 4.0


def solve_gains(views: Array, scores: Array, colours: Array, view_count: int) -> Array:
    """The gains that give the median exposure, from points' views and scores (N, K) and colours (N, K, 3; 0 unseen)."""
    valid = (colours.min(2) >= _LEVELS[0]) & (colours.max(2) <= _LEVELS[1])
    first, second = np.triu_indices(views.shape[1], 1)
    points, pairs = np.nonzero(valid[:, first] & valid[:, second])
    if not len(points):
        return np.ones((view_count, 3))
    one, other = (points, first[pairs]), (points, second[pairs])
    levels = np.log(np.maximum(colours, 1), dtype=np.float32)
    ratios = levels[other] - levels[one]
    # A road darkens as the car nears it, by gloss and vignetting. One more unknown takes that up, or the gains would.
    nearing = np.log(scores[one] / scores[other])
    entries = np.column_stack([np.ones(len(points)), -np.ones(len(points)), nearing])
    unknowns = np.column_stack([views[one], views[other], np.full(len(points), view_count)])
    design = sparse.csr_matrix(
        (entries.ravel(), unknowns.ravel(), 3 * np.arange(len(points) + 1)), (len(points), view_count + 1)
    )

    logs, weights = np.zeros((view_count + 1, 3)), np.ones(len(points))
    for _ in range(_ROUNDS):
        weighted = sparse.csr_matrix(
            ((entries * weights[:, None]).ravel(), design.indices, design.indptr), design.shape
        )
        normal = weighted.T @ design
        prior = sparse.diags(np.r_[_PRIOR * normal.diagonal()[:-1], 0] + 0.5)
        logs = spsolve((normal + prior).tocsc(), weighted.T @ ratios)
        weights = 1 / (1 + ((ratios.mean(1) - design @ logs.mean(1)) / _OUTLIER) ** 2)
    logs = logs[:-1] - np.median(logs[np.unique(views[valid])], axis=0)
    return np.clip(np.exp(logs), 1 / _MAX_GAIN, _MAX_GAIN)
