"""What the sensors deliver: scans and images."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import cv2
import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import invert, transform

_Scan = TypeVar("_Scan", bound="Scan")
_JPEG = [cv2.IMWRITE_JPEG_QUALITY, 97]
_REDUCED = {
    False: {1: cv2.IMREAD_COLOR, 2: cv2.IMREAD_REDUCED_COLOR_2, 4: cv2.IMREAD_REDUCED_COLOR_4},
    True: {1: cv2.IMREAD_GRAYSCALE, 2: cv2.IMREAD_REDUCED_GRAYSCALE_2, 4: cv2.IMREAD_REDUCED_GRAYSCALE_4},
}


@dataclass(frozen=True)
class Scan:
    stamp_ns: int
    points: Array  # (N, 3) float32, finite, in the LiDAR's frame
    intensity: Array | None = None  # (N,) float32, on the sensor's own scale
    offsets_s: Array | None = None  # (N,) float32, each point's time after the stamp; may be negative
    sensors: Array | None = None  # (N,) uint8, which of the rig's `lidars` took each point, if it has several

    def rows(self: _Scan, chosen: Array) -> _Scan:
        columns = {name: getattr(self, name) for name in ("points", "intensity", "offsets_s", "sensors")}
        return replace(self, **{name: column[chosen] for name, column in columns.items() if column is not None})

    def rows_of(self, lidar: int) -> Array:
        return (
            np.arange(len(self.points) * (not lidar)) if self.sensors is None else np.flatnonzero(self.sensors == lidar)
        )

    def seen_by(self, lidar: int, mounts: Array) -> Scan:
        """One LiDAR's points in its own frame, at whose origin their rays begin. `mounts` are the rig's."""
        if len(mounts) == 1 and np.array_equal(mounts[0], np.eye(4)):
            return self
        own = self.rows(self.rows_of(lidar))
        return replace(own, points=transform(invert(mounts[lidar]), own.points).astype(np.float32), sensors=None)


def merged(scans: Sequence[Scan], stamp_ns: int) -> Scan:
    """Several scans as one, with their points' times counted from this stamp."""

    def column(name: str) -> Array | None:
        columns = [getattr(scan, name) for scan in scans]
        return None if any(each is None for each in columns) else np.concatenate(columns)

    offsets_s = [
        np.full(len(scan.points), (scan.stamp_ns - stamp_ns) * 1e-9, np.float32)
        + (0 if scan.offsets_s is None else scan.offsets_s)
        for scan in scans
    ]
    points = np.concatenate([scan.points for scan in scans])
    return Scan(stamp_ns, points, column("intensity"), np.concatenate(offsets_s), column("sensors"))


@dataclass(frozen=True)
class Image:
    camera: str
    stamp_ns: int  # on the camera's clock
    encoded: bytes  # 8-bit JPEG or PNG

    @staticmethod
    def from_pixels(camera: str, stamp_ns: int, pixels: Array) -> Image:
        """From 8-bit RGB or grey pixels."""
        pixels = cv2.cvtColor(pixels, cv2.COLOR_RGB2BGR) if pixels.ndim == 3 else pixels
        return Image(camera, stamp_ns, cv2.imencode(".jpg", pixels, _JPEG)[1].tobytes())

    def pixels(self, reduction: int = 1, grey: bool = False) -> Array | None:
        """8-bit RGB or grey, 1, 2 or 4 times smaller (JPEG decodes faster so); None if it cannot be decoded."""
        flags = _REDUCED[grey][reduction] | cv2.IMREAD_IGNORE_ORIENTATION
        pixels = cv2.imdecode(np.frombuffer(self.encoded, np.uint8), flags) if self.encoded else None
        return pixels if grey or pixels is None else cv2.cvtColor(pixels, cv2.COLOR_BGR2RGB)
