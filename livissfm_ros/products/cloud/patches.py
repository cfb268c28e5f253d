"""Small pieces of surface. They stand in for their points when images are chosen, and hide what lies behind them."""

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.kernels import kernel
from livissfm_ros.products.cloud.cells import label_cells, order_by_label
from livissfm_ros.products.cloud.scales import Scales

# Columns of a patch. The normal is zero where the points form no plane.
CENTRE, NORMAL, RADIUS, COLUMNS = slice(0, 3), slice(3, 6), 6, 7
# In patch sizes. A flat patch covers its cube's face to the corners; any other is as large as its points' spread.
_FLAT_RADIUS, _ROUGH_RADII = 0.75, (0.25, 0.6)
_WIDER = 4


def make_patches(rows: Array, counts: Array, scales: Scales) -> tuple[Array, Array, Array]:
    """Of one tile's rows: the order that puts each patch's together, where each patch starts, and the patches."""
    labels, count = label_cells(rows, scales.patch_m)
    moments = np.zeros((count, 11))
    _add_moments(rows, counts, labels, moments)
    patches = np.zeros((count, COLUMNS), np.float32)
    patches[:, CENTRE] = moments[:, 1:4] / moments[:, :1]
    patches[:, NORMAL] = _normals(moments, scales.patch_m, scales.noise_m)
    variances = moments[:, 4:7].sum(1) / moments[:, 0] - np.sum((moments[:, 1:4] / moments[:, :1]) ** 2, axis=1)
    rough_radii = np.clip(1.5 * np.sqrt(np.abs(variances)) / scales.patch_m, *_ROUGH_RADII)

    # One ring on the road is a line, but with its neighbours it is a plane.
    wider_labels, wider_count = label_cells(patches, _WIDER * scales.patch_m)
    moments = np.zeros((wider_count, 11))
    _add_moments(rows, counts, wider_labels[labels], moments)
    unknown = ~patches[:, NORMAL].any(1)
    patches[unknown, NORMAL] = _normals(moments, _WIDER * scales.patch_m, scales.noise_m)[wider_labels[unknown]]
    patches[:, RADIUS] = scales.patch_m * np.where(patches[:, NORMAL].any(1), _FLAT_RADIUS, rough_radii)
    return *order_by_label(labels, count), patches


@kernel
def _add_moments(rows: Array, counts: Array, labels: Array, moments: Array) -> None:
    for i in range(len(rows)):
        m, w = moments[labels[i]], counts[i]
        x, y, z = np.float64(rows[i, 0]), np.float64(rows[i, 1]), np.float64(rows[i, 2])
        m[0], m[1], m[2], m[3], m[10] = m[0] + w, m[1] + w * x, m[2] + w * y, m[3] + w * z, m[10] + 1
        m[4], m[5], m[6] = m[4] + w * x * x, m[5] + w * y * y, m[6] + w * z * z
        m[7], m[8], m[9] = m[7] + w * x * y, m[8] + w * x * z, m[9] + w * y * z


def _normals(moments: Array, size_m: float, noise_m: float) -> Array:
    """The least eigenvector of each covariance, in closed form: LAPACK takes ten times as long on 3x3 matrices."""
    normals = np.zeros((len(moments), 3), np.float32)
    enough = np.flatnonzero(moments[:, 10] >= 5)
    x, y, z, xx, yy, zz, xy, xz, yz = np.ascontiguousarray((moments[enough, 1:10] / moments[enough, :1]).T)
    xx, yy, zz, xy, xz, yz = xx - x * x, yy - y * y, zz - z * z, xy - x * y, xz - x * z, yz - y * z
    mean = (xx + yy + zz) / 3
    a, b, c = xx - mean, yy - mean, zz - mean
    spread = np.sqrt((a * a + b * b + c * c + 2 * (xy * xy + xz * xz + yz * yz)) / 6) + 1e-15
    determinant = a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz)
    angle = np.arccos(np.clip(determinant / (2 * spread**3), -1, 1)) / 3
    least, middle = (mean + 2 * spread * np.cos(angle + turn * np.pi / 3) for turn in (2, 4))
    a, b, c = xx - least, yy - least, zz - least
    # Every column of the adjugate is the eigenvector, scaled. Take the longest.
    p, q, r = xz * yz - xy * c, xy * yz - xz * b, xy * xz - a * yz
    adjugate = np.array([[b * c - yz * yz, p, q], [p, a * c - xz * xz, r], [q, r, a * b - xy * xy]])
    longest = adjugate[np.argmax(np.diagonal(adjugate), axis=1), :, np.arange(len(enough))]
    flat = (middle > (size_m / 8) ** 2) & (least < np.clip(2 * noise_m**2, 0.1 * middle, 0.3 * middle))
    normals[enough[flat]] = longest[flat] / np.linalg.norm(longest[flat], axis=1, keepdims=True)
    return normals
