"""What a JPEG or PNG declares, read before any memory is given to its pixels."""

import struct
from typing import NamedTuple

from livissfm_ros.recording.sources.limits import MAX_PIXELS_PER_IMAGE
from livissfm_ros.recording.sources.messages import BadMessage

_JPEG_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}


class ImageHeader(NamedTuple):
    width: int
    height: int
    colour: bool
    bits: int


def read_header(encoded: bytes) -> ImageHeader:
    try:
        if encoded.startswith(b"\xff\xd8"):
            header, whole = _jpeg_header(encoded)
        elif encoded.startswith(b"\x89PNG\r\n\x1a\n") and encoded[12:16] == b"IHDR":
            width, height, bits, kind = struct.unpack_from(">IIBB", encoded, 16)
            header, whole = ImageHeader(width, height, bool(kind & 2), bits), encoded.rfind(b"IEND") > 0
        else:
            raise BadMessage("the image is neither JPEG nor PNG")
    except struct.error:
        raise BadMessage("the image is cut short") from None
    check_size(header.width, header.height)
    if not whole:  # a decoder would fill the rest with grey
        raise BadMessage("the image is cut short")
    return header


def check_size(width: int, height: int) -> None:
    if width * height > MAX_PIXELS_PER_IMAGE:
        raise BadMessage(f"the image declares {width} x {height} pixels, and the limit is {MAX_PIXELS_PER_IMAGE:,}")
    if not width * height:
        raise BadMessage("the image is empty")


def _jpeg_header(encoded: bytes) -> tuple[ImageHeader, bool]:
    position = 2
    for _ in range(4096):
        lead, marker, length = struct.unpack_from(">BBH", encoded, position)
        if lead != 0xFF:
            break
        if marker in _JPEG_FRAMES:
            bits, height, width, channels = struct.unpack_from(">BHHB", encoded, position + 4)
            return ImageHeader(width, height, channels > 1, bits), encoded.rfind(b"\xff\xd9") > position
        position += 1 if marker == 0xFF else 2 + length
    raise BadMessage("the image's JPEG header is damaged")
