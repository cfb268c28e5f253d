"""Scans and images on disk, so that a recording can be larger than memory."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from livissfm_ros.files import whole_file
from livissfm_ros.geometry.poses import invert, transform
from livissfm_ros.sensors.frames import Image, Scan
from livissfm_ros.sensors.rig import Rig


class FrameStore:
    """One file per frame, named by its stamp. Cameras go by their place in the rig, never by a name from a bag."""

    def __init__(self, folder: Path, rig: Rig) -> None:
        self.folder = folder
        self._names = [camera.name for camera in rig.cameras]
        self._rig, self.mounts = rig, rig.mounts

    def of(self, stamp_ns: int) -> FrameStore:
        """The store of the recording that has this scan."""
        return self

    def put_scan(self, scan: Scan) -> None:
        """Its points must have been placed by this rig's mounts, which are kept with them."""
        if scan.sensors is not None:
            rays = self.mounts.astype("<f8").tobytes() + scan.sensors.astype(np.uint8).tobytes()
            self._put(self._scan_path(scan.stamp_ns).with_suffix(".rays"), rays)
        absent = np.full(len(scan.points), np.nan, np.float32)
        columns = [absent if column is None else column for column in (scan.intensity, scan.offsets_s)]
        self._put(self._scan_path(scan.stamp_ns), np.column_stack([scan.points, *columns]).astype("<f4").tobytes())

    def scan(self, stamp_ns: int) -> Scan:
        """With all that the rig has corrected: the mounts, the beams, and the times of a spinning LiDAR's points."""
        rows = np.fromfile(self._scan_path(stamp_ns), "<f4").reshape(-1, 5)
        intensity, offsets_s = (None if np.isnan(rows[:1, k]).all() else rows[:, k].copy() for k in (3, 4))
        scan = Scan(int(stamp_ns), rows[:, :3].copy(), intensity, offsets_s)
        return self._rig.corrected(self._remounted(scan) if len(self.mounts) > 1 else scan)

    def put_image(self, image: Image) -> None:
        self._put(self._image_path(self._names.index(image.camera), image.stamp_ns), image.encoded)

    def image(self, camera: int, stamp_ns: int) -> Image:
        return Image(self._names[camera], int(stamp_ns), self._image_path(camera, stamp_ns).read_bytes())

    def scan_stamps(self) -> list[int]:
        return _stamps_like(self._scan_path(0))

    def image_stamps(self, camera: int) -> list[int]:
        return _stamps_like(self._image_path(camera, 0))

    def _remounted(self, scan: Scan) -> Scan:
        if not (path := self._scan_path(scan.stamp_ns).with_suffix(".rays")).exists():
            return scan
        rays = np.fromfile(path, np.uint8)
        stored, sensors = rays[: self.mounts.nbytes].view("<f8").reshape(-1, 4, 4), rays[self.mounts.nbytes :]
        for number in np.flatnonzero((stored != self.mounts).any((1, 2))):
            own = sensors == number
            scan.points[own] = transform(self.mounts[number] @ invert(stored[number]), scan.points[own])
        return replace(scan, sensors=sensors)

    def _scan_path(self, stamp_ns: int) -> Path:
        return self.folder / "scans" / f"{stamp_ns}.f32"

    def _image_path(self, camera: int, stamp_ns: int) -> Path:
        return self.folder / f"camera_{camera}" / f"{stamp_ns}.image"

    @staticmethod
    def _put(path: Path, content: bytes) -> None:
        # A resumed run brings the same frames again. The size also catches a file emptied by a power cut.
        if not path.exists() or path.stat().st_size != len(content):
            path.parent.mkdir(parents=True, exist_ok=True)
            with whole_file(path) as stream:
                stream.write(content)


def _stamps_like(example: Path) -> list[int]:
    return sorted(int(path.stem) for path in example.parent.glob(f"[0-9]*{example.suffix}"))
