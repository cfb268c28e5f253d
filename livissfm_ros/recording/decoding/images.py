"""Image and CompressedImage in any encoding, as 8-bit frames."""

import re
from typing import Any

import cv2
import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.recording.decoding.image_headers import ImageHeader, check_size, read_header
from livissfm_ros.recording.sources.messages import BadMessage
from livissfm_ros.sensors.frames import Image

# ROS names a Bayer pattern by its first row, and OpenCV by the second and third pixels of its second row.
_BAYER = {
    "rggb": cv2.COLOR_BayerBG2RGB,
    "bggr": cv2.COLOR_BayerRG2RGB,
    "gbrg": cv2.COLOR_BayerGR2RGB,
    "grbg": cv2.COLOR_BayerGB2RGB,
}
_FAMILIES: dict[str, tuple[int, int | None]] = {
    "mono": (1, None),
    "rgb": (3, None),
    "bgr": (3, cv2.COLOR_BGR2RGB),
    "rgba": (4, cv2.COLOR_RGBA2RGB),
    "bgra": (4, cv2.COLOR_BGRA2RGB),
    **{f"bayer_{pattern}": (1, code) for pattern, code in _BAYER.items()},
}
# Channels, bits and the conversion to RGB.
_ENCODINGS: dict[str, tuple[int, int, int | None]] = {
    **{f"{name}{bits}": (channels, bits, code) for name, (channels, code) in _FAMILIES.items() for bits in (8, 16)},
    **dict.fromkeys(("yuv422", "uyvy"), (2, 8, cv2.COLOR_YUV2RGB_UYVY)),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), (2, 8, cv2.COLOR_YUV2RGB_YUY2)),
    "nv12": (1, 8, cv2.COLOR_YUV2RGB_NV12),
    "nv21": (1, 8, cv2.COLOR_YUV2RGB_NV21),
    "8uc1": (1, 8, None),
    "8uc3": (3, 8, cv2.COLOR_BGR2RGB),
    "8uc4": (4, 8, cv2.COLOR_BGRA2RGB),
}


def encoding_of(message: Any) -> str:
    return str(message.format if hasattr(message, "format") else message.encoding).strip().lower()


def is_depth(message: Any) -> bool:
    return bool(re.search(r"^(16[us]|32[fs]|64f)c1|compresseddepth", encoding_of(message)))


def describe_image(message: Any) -> ImageHeader:
    """Checks all that can be checked without decoding."""
    encoding = encoding_of(message)
    if hasattr(message, "format"):
        if re.search(r"h\.?26[45]|hevc|av1|vp[89]|theora", encoding):
            raise BadMessage(f"it is '{encoding[:40]}' video, which cannot be decoded")
        header = read_header(bytes(message.data))
        return header._replace(colour=header.colour or _is_mosaic(encoding))
    _, bits, code = _layout(encoding)
    _raw_pixels(message)
    return ImageHeader(int(message.width), int(message.height), code is not None or "rgb" in encoding, bits)


class ImageReader:
    """For one camera. Its state is the depth of 16-bit images, which often hold only 10, 12 or 14 bits."""

    def __init__(self, camera: str) -> None:
        self._camera, self._bits = camera, 8

    def read(self, message: Any, stamp_ns: int) -> Image:
        """JPEG and 8-bit PNG pass through undecoded."""
        encoding = encoding_of(message)
        if not hasattr(message, "format"):
            return Image.from_pixels(self._camera, stamp_ns, self._rgb(_raw_pixels(message), _layout(encoding)[2]))
        encoded = bytes(message.data)
        header = read_header(encoded)
        mosaic = None if header.colour or not _is_mosaic(encoding) else _BAYER.get(encoding[6:10])
        # As image_transport reads it: this suffix means that RGB pixels went to an encoder that expects BGR.
        swapped = header.colour and "compressed rgb" in encoding
        if header.bits <= 8 and mosaic is None and not swapped:
            return Image(self._camera, stamp_ns, encoded)
        flags = cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION | (cv2.IMREAD_COLOR if header.colour else 0)
        pixels = cv2.imdecode(np.frombuffer(encoded, np.uint8), flags)
        if pixels is None:
            raise BadMessage("the image cannot be decoded")
        code = cv2.COLOR_BGR2RGB if header.colour and not swapped else mosaic
        return Image.from_pixels(self._camera, stamp_ns, self._rgb(pixels, code))

    def pixels(self, message: Any) -> Array | None:
        """RGB, without a detour through JPEG where the message holds plain colour."""
        if hasattr(message, "format") or not describe_image(message).colour:
            return self.read(message, 0).pixels()
        return self._rgb(_raw_pixels(message), _layout(encoding_of(message))[2])

    def _rgb(self, pixels: Array, code: int | None) -> Array:
        if pixels.itemsize == 2:
            used = int((pixels[..., :3] if pixels.ndim == 3 else pixels).max()).bit_length()
            self._bits = max(self._bits, used + used % 2)
            pixels = (pixels >> (self._bits - 8)).astype(np.uint8)
        pixels = np.ascontiguousarray(pixels)
        return pixels if code is None else cv2.cvtColor(pixels, code)


def _is_mosaic(form: str) -> bool:
    """image_transport names what it made of the pixels after "compressed". To grey, it goes through colour."""
    return form.startswith("bayer_") and "compressed mono" not in form


def _layout(encoding: str) -> tuple[int, int, int | None]:
    if encoding not in _ENCODINGS:
        raise BadMessage(f"its encoding '{encoding[:40]}' is not RGB, BGR, mono, Bayer, YUV 4:2:2, NV12 or NV21")
    return _ENCODINGS[encoding]


def _raw_pixels(message: Any) -> Array:
    encoding, width, height, step = encoding_of(message), int(message.width), int(message.height), int(message.step)
    channels, bits, _ = _layout(encoding)
    check_size(width, height)
    if max(width, height) > 65500:
        raise BadMessage(f"the image declares {width} x {height} pixels, and the limit is 65,500 a side")
    planar = encoding.startswith("nv")
    if ((planar or channels == 2) and width % 2) or (planar and height % 2):
        raise BadMessage(f"a {encoding} image cannot be {width} x {height} pixels")
    rows, size = height * 3 // 2 if planar else height, bits // 8
    data, row_size = np.frombuffer(message.data, np.uint8), width * channels * size
    step = row_size if len(data) == rows * row_size else step  # some drivers give the step in pixels, or none
    if len(data) != rows * step or step < row_size:
        raise BadMessage(
            f"the image declares {width} x {height} {encoding} pixels in rows of {message.step} bytes, "
            f"which disagrees with its {len(data)} bytes"
        )
    dtype = f"{'>' if message.is_bigendian else '<'}u{size}"
    pixels = np.ndarray((rows, width, channels), dtype, data, 0, (step, channels * size, size))
    return pixels[..., 0] if channels == 1 else pixels
