"""The points of a finished cloud, and cloud.ply."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from livissfm_ros.errors import InputError
from livissfm_ros.files import whole_file
from livissfm_ros.geometry.arrays import Array

# A row of cloud.ply, byte for byte. `intensity` is on the sensor's own scale.
POINT = np.dtype([("xyz", "<f4", 3), ("rgb", "u1", 3), ("intensity", "<f4"), ("colored", "u1")])
BLOCK = 1 << 20

_PROPERTIES = ("float x", "float y", "float z", "uchar red", "uchar green", "uchar blue")
_COUNT_WIDTH = 20


def make_points(xyz: Array, intensity: Array, intensity_scale: float) -> Array:
    """Points that no camera has seen yet: grey by intensity, and never black."""
    points = np.zeros(len(xyz), POINT)
    points["xyz"], points["intensity"] = xyz, intensity
    points["rgb"] = (72 + 0.55 * np.clip(intensity * intensity_scale, 0, 255)).astype(np.uint8)[:, None]
    return points


def write_cloud(path: Path, blocks: Iterable[Array]) -> None:
    count = 0
    with whole_file(path) as stream:
        stream.write(_header(0))
        for block in blocks:
            stream.write(block.tobytes())
            count += len(block)
        stream.seek(0)
        stream.write(_header(count))


def count_points(path: Path) -> int:
    """Also checks that the file is as `write_cloud` left it."""
    if not path.is_file():
        raise InputError(f"{path} is missing. Give the output folder of a finished `livissfm run`.")
    start = len(_header(0))
    count, rest = divmod(path.stat().st_size - start, POINT.itemsize)
    with path.open("rb") as stream:
        if rest or stream.read(start) != _header(count):
            raise InputError(f"{path} was changed or cut short. Repeat the `livissfm run` command to write it again.")
    return count


def read_blocks(path: Path) -> Iterator[Array]:
    for first in range(0, count_points(path), BLOCK):
        yield np.fromfile(path, POINT, BLOCK, offset=len(_header(0)) + first * POINT.itemsize)


def read_cloud(path: Path, max_points: int | None = None) -> Array:
    """All points as `POINT` rows, or an even sample of at most `max_points`."""
    count = count_points(path)
    if max_points is None or count <= max_points:
        return np.fromfile(path, POINT, offset=len(_header(0)))
    random = np.random.default_rng(0)
    samples = [
        block[np.sort(random.choice(len(block), len(block) * max_points // count, replace=False))]
        for block in read_blocks(path)
    ]
    return np.concatenate(samples)


def _header(count: int) -> bytes:
    # The comment's padding keeps the header's length fixed, so the count can be filled in last.
    lines = ["ply", "format binary_little_endian 1.0", "comment livissfm" + "." * (_COUNT_WIDTH - len(str(count)))]
    lines += [f"element vertex {count}"]
    lines += [f"property {name}" for name in (*_PROPERTIES, "float intensity", "uchar colored")]
    return "\n".join([*lines, "end_header", ""]).encode()
