"""The paper's colouring: each scan from the time-closest images, with no test of what hides what."""

from functools import lru_cache

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.camera import project_point
from livissfm_ros.geometry.poses import invert, transform
from livissfm_ros.kernels import kernel
from livissfm_ros.mapping.map_result import MapResult, Piece
from livissfm_ros.mapping.storage.frame_store import FrameStore
from livissfm_ros.products.cloud_file import make_points
from livissfm_ros.sensors.rig import RigCamera

_MAX_WAIT_S = 1.0


class ScanPainter:
    """Places and colours single scans, cheaply enough for live display. `result` may be a snapshot."""

    def __init__(
        self, result: MapResult, store: FrameStore, piece: Piece | None = None, image_size_px: int = 640
    ) -> None:
        self._result, self._store, self._image_size_px = result, store, image_size_px
        self._piece = piece or result.pieces[0]
        self._cameras = result.rig.cameras
        images = self._piece.images
        self._stamps_ns = [images["stamp_ns"][images["camera"] == index] for index in range(len(self._cameras))]
        self._pixels = lru_cache(2 * len(self._cameras))(self._decode)

    def scan(self, stamp_ns: int, max_points: int | None = None) -> Array:
        """A registered scan in the map, deskewed and coloured, as `cloud_file.POINT` rows."""
        scan = self._store.scan(stamp_ns)
        rows = np.flatnonzero(np.einsum("ij,ij->i", scan.points, scan.points) >= self._result.min_range_m**2)
        if max_points is not None and len(rows) > max_points:
            rows = np.random.default_rng(stamp_ns % 2**32).choice(rows, max_points, replace=False)
        offsets_s = None if scan.offsets_s is None else scan.offsets_s[rows]
        placed = self._piece.trajectory.place(stamp_ns, scan.points[rows], offsets_s)
        intensity = np.zeros(len(rows)) if scan.intensity is None else scan.intensity[rows]
        points = make_points(placed, intensity, self._result.intensity_scale)
        rgb, seen = self.colours(stamp_ns, placed)
        points["rgb"][seen], points["colored"] = rgb[seen], seen
        return points

    def colours(self, stamp_ns: int, placed: Array) -> tuple[Array, Array]:
        """The RGB of points in the map, and whether any image holds them."""
        rgb, seen = np.zeros((len(placed), 3), np.uint8), np.zeros(len(placed), bool)
        for index, image_ns, lidar_ns in self._closest_images(stamp_ns):
            camera, pixels = self._cameras[index], self._pixels(index, image_ns)
            if pixels is None:
                continue
            rows = np.flatnonzero(~seen)
            camera_from_map = invert(self._piece.trajectory.at_stamps(lidar_ns) @ camera.lidar_from_camera)
            spots = _project(camera.lens.packed, transform(camera_from_map, placed[rows]))
            inside = camera.lens.contains(spots)
            rows, shares = rows[inside], (spots[inside] + 0.5) / (camera.lens.width, camera.lens.height)
            if camera.mask is not None:
                usable = _look_up(camera.mask, shares)
                rows, shares = rows[usable], shares[usable]
            rgb[rows], seen[rows] = _look_up(pixels, shares), True
        return rgb, seen

    def _closest_images(self, stamp_ns: int) -> list[tuple[int, int, int]]:
        """Per camera, closest first: its place in the rig, the image's stamp, and that on the LiDAR's clock."""
        closest = []
        for index, stamps_ns in enumerate(self._stamps_ns):
            if len(stamps_ns):
                camera = self._cameras[index]
                offset_ns = round(float(camera.lag_s(stamp_ns - round(camera.clock_offset_s * 1e9))) * 1e9)
                image_ns = int(stamps_ns[np.argmin(np.abs(stamps_ns + offset_ns - stamp_ns))])
                if abs(image_ns + offset_ns - stamp_ns) <= _MAX_WAIT_S * 1e9:
                    closest.append((index, image_ns, image_ns + offset_ns))
        return sorted(closest, key=lambda image: abs(image[2] - stamp_ns))

    def _decode(self, camera: int, stamp_ns: int) -> Array | None:
        return self._store.image(camera, stamp_ns).pixels(reduction_for(self._cameras[camera], self._image_size_px))


def reduction_for(camera: RigCamera, size_px: int) -> int:
    """The most that the decoder can shrink this camera's images by while their long side keeps `size_px`."""
    long_side = max(camera.lens.width, camera.lens.height)
    return next((factor for factor in (4, 2) if long_side >= factor * size_px), 1)


def _look_up(image: Array, shares: Array) -> Array:
    height, width = image.shape[:2]
    columns, rows = np.minimum((shares * (width, height)).astype(int), (width - 1, height - 1)).T
    return image[rows, columns]


@kernel
def _project(packed: Array, points: Array) -> Array:
    """Serial, unlike `Camera.project`, so that any thread may call it."""
    pixels = np.empty((len(points), 2))
    for i in range(len(points)):
        pixels[i, 0], pixels[i, 1] = project_point(packed, points[i, 0], points[i, 1], points[i, 2])
    return pixels
