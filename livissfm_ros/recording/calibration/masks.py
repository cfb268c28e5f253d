"""Users' masks: an image beside the calibration file, or a PNG written into it."""

import base64
import struct
from pathlib import Path

import cv2
import numpy as np

from livissfm_ros.errors import InputError
from livissfm_ros.geometry.arrays import Array
from livissfm_ros.settings.text import read_bytes

_EMBEDDED = "data:image/png;base64,"
_MAX_BYTES = 64 << 20
_MAX_PIXELS = 200_000_000


def mask_to_text(mask: Array) -> str:
    options = [cv2.IMWRITE_PNG_BILEVEL, 1, cv2.IMWRITE_PNG_COMPRESSION, 9]
    return (
        _EMBEDDED + base64.b64encode(cv2.imencode(".png", mask.astype(np.uint8) * 255, options)[1].tobytes()).decode()
    )


def read_mask(value: str, source: str) -> Array:
    """True where the image is neither dark nor transparent. A path is relative to the file `source`."""
    embedded = value.startswith(_EMBEDDED)
    name = f"The mask in {source}" if embedded else f"The mask {value} of {source}"
    try:
        path = Path(source).parent / value.replace("\\", "/")
        content = base64.b64decode(value.removeprefix(_EMBEDDED)) if embedded else read_bytes(path, _MAX_BYTES)
    except ValueError:
        content = b""
    if len(content) < 24 or not content.startswith(b"\x89PNG"):
        raise InputError(f"{name} is not a PNG image. Save it as one, white where pixels are usable.")
    width, height = struct.unpack(">II", content[16:24])
    if width * height > _MAX_PIXELS:
        raise InputError(f"{name} has more than the limit of {_MAX_PIXELS:,} pixels. Save it smaller.")
    try:
        pixels = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_UNCHANGED)
    except cv2.error:
        pixels = None
    if pixels is None:
        raise InputError(f"{name} is damaged. Save it again.")
    pixels = np.atleast_3d(pixels)
    # Half of the brightest value, so that masks of 0 and 1 work too.
    brightness = pixels[..., :3].max(axis=2)
    mask = (brightness > brightness.max() // 2) & (pixels[..., 3:] > 0).all(axis=2)
    if not mask.any():
        raise InputError(f"{name} hides the whole image. Make it white where pixels are usable.")
    return mask
