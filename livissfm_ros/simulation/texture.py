"""The mip-mapped pictures from which surfaces take their texture: one of noise, and one for each material."""

from functools import lru_cache

import cv2
import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.simulation.materials import MATERIALS, SIDE

SIZE = 2048
LEVELS = 12
MATERIAL_LEVEL = (SIZE // SIDE).bit_length() - 1  # the level of the noise that is as large as a material
_LEAVES = 30_000


def texture_for(shapes: Array, seed: int) -> Array:
    """The noise, followed by the materials if any solid has one."""
    return _with_materials(seed) if shapes["material"].any() else make_texture(seed)


@lru_cache(maxsize=1)
def _with_materials(seed: int) -> Array:
    random = np.random.default_rng([seed, 12])
    pictures = (np.clip(draw(random), 0, 255).astype(np.uint8) for draw in MATERIALS.values())
    return np.concatenate([make_texture(seed), *(_levels(cv2.cvtColor(rgb, cv2.COLOR_RGB2RGBA)) for rgb in pictures)])


@lru_cache(maxsize=2)
def make_texture(seed: int) -> Array:
    """Packed RGBA texels of all levels, finest first.

    Overlapping shapes with power-law sizes ("dead leaves") have the edges, corners and spectrum of natural images.
    """
    random = np.random.default_rng([seed, 1])
    picture = np.full((SIZE, SIZE, 4), 128, np.uint8)
    radii = np.sort(np.minimum(4.0 * random.random(_LEAVES) ** -0.55, 300.0))[::-1]
    angles = random.uniform(0, 2 * np.pi, (_LEAVES, 1)) + np.arange(4) * np.pi / 2 + random.normal(0, 0.4, (_LEAVES, 4))
    reach = radii[:, None, None] * random.uniform(0.5, 1.3, (_LEAVES, 4, 1))
    corners = random.uniform(0, SIZE, (_LEAVES, 1, 2)) + reach * np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    colours = np.clip(random.normal(128, 45, (_LEAVES, 1)) + random.normal(0, 13, (_LEAVES, 4)), 0, 255)
    for leaf, colour in zip(corners.astype(np.int32), colours.tolist(), strict=True):
        cv2.fillConvexPoly(picture, leaf, colour)
    return _levels(picture)


def _levels(picture: Array) -> Array:
    levels = [cv2.GaussianBlur(picture, (3, 3), 0.7)]
    while len(levels[-1]) > 1:
        levels.append(cv2.resize(levels[-1], None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA))
    return np.concatenate([level.ravel() for level in levels]).view(np.uint32)
