"""How a lens darkens towards its rim: log brightness as a polynomial in the squared radius, zero at the centre."""

from collections.abc import Sequence

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.camera import Camera

TERMS = 3
RADII = np.arange(256) / 255  # over the half diagonal, as samples keep them in a byte
_MOST_GAIN = 4.0


def terms(radii: Array) -> Array:
    return (radii[..., None] ** 2) ** np.arange(1, TERMS + 1)


def brightening(coefficients: Sequence[float]) -> Array:
    """The gain at each of `RADII`. No lens brightens outwards, so where the polynomial turns back, the gain stays."""
    logs = terms(RADII) @ np.array(coefficients) if len(coefficients) else np.zeros(len(RADII))
    return np.minimum(np.exp(-np.minimum.accumulate(logs)), _MOST_GAIN)


def radii_of(lens: Camera, pixels: Array) -> Array:
    return np.linalg.norm(pixels - (lens.cx, lens.cy), axis=-1) / (np.hypot(lens.width, lens.height) / 2)
