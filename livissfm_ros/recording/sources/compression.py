"""Decompression with a bound on the result, which also gives what it can of data that ends early."""

import bz2
import sys
from pathlib import Path

import lz4.frame

from livissfm_ros.recording.sources.limits import MAX_UNPACKED_BYTES

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def unpack(data: bytes, compression: str) -> bytes:
    """Empty if the data is damaged."""
    try:
        if compression == "zstd":
            return zstd.ZstdDecompressor().decompress(data, MAX_UNPACKED_BYTES)
        if compression == "lz4":
            return lz4.frame.LZ4FrameDecompressor().decompress(data, MAX_UNPACKED_BYTES)
        if compression == "bz2":
            return bz2.BZ2Decompressor().decompress(data, MAX_UNPACKED_BYTES)
    except (zstd.ZstdError, RuntimeError, OSError):
        return b""
    return data if compression in ("", "none") else b""


def unpack_file(source: Path, target: Path) -> bool:
    """Whether the zstd file was whole."""
    with zstd.open(source, "rb") as packed, target.open("wb") as plain:
        try:
            while block := packed.read1(2**20):
                plain.write(block)
        except (EOFError, zstd.ZstdError):
            return False
    return True
