"""What video in files and in messages share: which frames are kept, and their pixels."""

from typing import Any

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.recording.sources.limits import MAX_PIXELS_PER_IMAGE

DECODER_OPTIONS = {"max_pixels": str(MAX_PIXELS_PER_IMAGE)}
_LARGE_PIXELS = 3_000_000


def spacing_ns(width: int, height: int) -> int:
    """The least time between frames that are kept. More would add nothing to the path or the colour."""
    return 190_000_000 if width * height > _LARGE_PIXELS else 90_000_000


def upright_rgb(frame: Any) -> Array:
    """As a player shows it."""
    return np.rot90(frame.to_ndarray(format="rgb24"), round(frame.rotation / 90))
