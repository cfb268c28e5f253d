"""Kernels that eliminate planes and landmarks by Schur complement."""

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.kernels import CHUNKS, inner_kernel, kernel, parallel_kernel, prange


@kernel
def whiten(hessians: Array, gradients: Array, starts: Array, couplings: Array) -> None:
    """Factor each element's Hessian as L L', in place, and divide its gradient and couplings by L."""
    for e in range(len(hessians)):
        h, g = hessians[e], gradients[e]
        # Damping ties an element to the world, so any more than this would stiffen a long trajectory.
        damping = 1e-11 * (h[0, 0] + h[1, 1] + h[2, 2]) + 1e-4
        h[0, 0] = np.sqrt(h[0, 0] + damping)
        h[1, 0], h[2, 0] = h[1, 0] / h[0, 0], h[2, 0] / h[0, 0]
        h[1, 1] = np.sqrt(h[1, 1] + damping - h[1, 0] ** 2)
        h[2, 1] = (h[2, 1] - h[2, 0] * h[1, 0]) / h[1, 1]
        h[2, 2] = np.sqrt(h[2, 2] + damping - h[2, 0] ** 2 - h[2, 1] ** 2)
        g[0], g[1], g[2] = _forward(h, g[0], g[1], g[2])
        for m in range(starts[e], starts[e + 1]):
            for a in range(6):
                x, y, z = np.float64(couplings[m, a, 0]), np.float64(couplings[m, a, 1]), np.float64(couplings[m, a, 2])
                couplings[m, a, 0], couplings[m, a, 1], couplings[m, a, 2] = _forward(h, x, y, z)


@inner_kernel
def _forward(lower: Array, x: float, y: float, z: float) -> tuple[float, float, float]:
    x = x / lower[0, 0]
    y = (y - lower[1, 0] * x) / lower[1, 1]
    return x, y, (z - lower[2, 0] * x - lower[2, 1] * y) / lower[2, 2]


@parallel_kernel
def respond(starts: Array, samples: Array, couplings: Array, steps: Array, responses: Array) -> Array:
    """Add to `responses` how whitened elements feel the samples' steps; return how the samples feel that in turn."""
    totals = np.zeros((CHUNKS, len(steps), 6))
    for chunk in prange(CHUNKS):
        for e in range(chunk * len(responses) // CHUNKS, (chunk + 1) * len(responses) // CHUNKS):
            x, y, z = responses[e, 0], responses[e, 1], responses[e, 2]
            for m in range(starts[e], starts[e + 1]):
                for a in range(6):
                    step = steps[samples[m], a]
                    x, y, z = (
                        x + couplings[m, a, 0] * step,
                        y + couplings[m, a, 1] * step,
                        z + couplings[m, a, 2] * step,
                    )
            responses[e, 0], responses[e, 1], responses[e, 2] = x, y, z
            for m in range(starts[e], starts[e + 1]):
                for a in range(6):
                    totals[chunk, samples[m], a] += (
                        couplings[m, a, 0] * x + couplings[m, a, 1] * y + couplings[m, a, 2] * z
                    )
    return totals


@kernel
def compose(blocks: Array, jacobians: Array, nodes: Array, node_jacobians: Array) -> tuple[Array, Array]:
    """Links from samples straight to the coarse nodes, of which four neighbouring blocks touch at most three."""
    firsts, composed = np.zeros(len(blocks), np.int64), np.zeros((len(blocks), 6, 18))
    for s in range(len(blocks)):
        firsts[s] = nodes[blocks[s, 0], 0]
        for k in range(blocks.shape[1]):
            block = blocks[s, k]
            for side in range(2):
                column = 6 * (nodes[block, side] - firsts[s])
                for a in range(6):
                    for c in range(6):
                        for b in range(6):
                            composed[s, a, column + b] += jacobians[s, k, a, c] * node_jacobians[block, side, c, b]
    return firsts, composed


@kernel
def add_blocks(matrix: Array, rows: Array, columns: Array, blocks: Array) -> None:
    for s in range(len(blocks)):
        for a in range(18):
            for b in range(18):
                matrix[6 * rows[s] + a, 6 * columns[s] + b] += blocks[s, a, b]


@parallel_kernel
def sum_elements(size: int, firsts: Array, composed: Array, starts: Array, samples: Array, couplings: Array) -> Array:
    """What the whitened elements take from the lower triangle of the coarse Hessian, in two parts."""
    halves = np.zeros((2, size, size))
    for half in prange(2):
        _add_elements(halves[half], np.int64(half), firsts, composed, starts, samples, couplings)
    return halves


@kernel
def _add_elements(
    matrix: Array, half: int, firsts: Array, composed: Array, starts: Array, samples: Array, couplings: Array
) -> None:
    xs, ys, zs = np.zeros(len(matrix)), np.zeros(len(matrix)), np.zeros(len(matrix))
    seen, touched = np.full(len(matrix) // 6, -1), np.zeros(len(matrix) // 6, np.int64)
    for e in range(half, len(starts) - 1, 2):
        count = 0
        for m in range(starts[e], starts[e + 1]):
            s, c = samples[m], couplings[m]
            for node in range(firsts[s], firsts[s] + 3):
                offset, link = 6 * (node - firsts[s]), composed[s]
                if offset and link[0, offset] == 0 and link[5, offset + 5] == 0:
                    continue
                if seen[node] != e:
                    seen[node], touched[count] = e, node
                    count += 1
                for b in range(6):
                    x = y = z = 0.0
                    for a in range(6):
                        factor = link[a, np.uint64(offset + b)]
                        x, y, z = x + factor * c[a, 0], y + factor * c[a, 1], z + factor * c[a, 2]
                    column = np.uint64(6 * node + b)
                    xs[column], ys[column], zs[column] = xs[column] + x, ys[column] + y, zs[column] + z
        for i in range(count):
            for j in range(count):
                if touched[j] <= touched[i]:
                    for a in range(6):
                        row = np.uint64(6 * touched[i] + a)
                        x, y, z = xs[row], ys[row], zs[row]
                        for b in range(6):
                            column = np.uint64(6 * touched[j] + b)
                            matrix[row, column] += x * xs[column] + y * ys[column] + z * zs[column]
        for i in range(count):
            for a in range(6 * touched[i], 6 * touched[i] + 6):
                xs[a] = ys[a] = zs[a] = 0.0
