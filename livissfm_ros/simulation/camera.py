"""Simulated cameras."""

import cv2
import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.camera import Camera
from livissfm_ros.geometry.poses import invert
from livissfm_ros.sensors.frames import Image
from livissfm_ros.sensors.rig import RigCamera
from livissfm_ros.simulation.lidar import START_NS
from livissfm_ros.simulation.raycast import cast, shade
from livissfm_ros.simulation.rigs import FISHEYE_HALF_ANGLE
from livissfm_ros.simulation.shapes import OPERATOR, joined, seen_from
from livissfm_ros.simulation.stage import Stage

_NOISE = 1.5
_BLACK = 3
_FAR_M = 1000.0
_EDGE_SAMPLES = np.array([[-1, -3], [3, -1], [1, 3], [-3, 1]], np.float32) / 8
_BLUR_STEPS = (-0.4, -0.2, 0.2, 0.4)


class Renderer:
    def __init__(self, stage: Stage, camera: RigCamera, index: int) -> None:
        self._stage, self._camera, self._index = stage, camera, index
        lens = camera.lens
        rays = _pixel_rays(lens)
        inside = (rays[..., 2] > np.cos(FISHEYE_HALF_ANGLE)) | (lens.model == "equirectangular")
        # Pixels are ordered tile by tile, so that each packet of rays is a narrow bundle.
        rows, columns = np.nonzero(inside)
        order = np.argsort(
            rows // 16 * lens.width + np.where(rows // 16 % 2, lens.width - columns, columns), kind="stable"
        )
        self._pixels = (rows * lens.width + columns)[order]
        self._rays = np.ascontiguousarray(rays[inside][order].T)
        self._ray_image, self._origins = rays.reshape(-1, 3), np.zeros_like(self._rays)
        self._interior = cv2.erode(inside.astype(np.uint8), np.ones((3, 3), np.uint8), borderValue=0).astype(bool)
        middle = rays[lens.height // 2, lens.width // 2 :]
        self._pixel_rad = float(np.linalg.norm(middle[1] - middle[0]))
        radii = np.linalg.norm(_pixel_grid(lens.width, lens.height) - (lens.cx, lens.cy), axis=2, keepdims=True)
        self._falloff = (1 - stage.options.vignetting * (radii / radii[inside].max()) ** 2).clip(0).astype(np.float32)
        noise = stage.random(8, index).standard_normal(3 * inside.size + 100_000, np.float32)
        self._noise = (_NOISE * noise).round().astype(np.int8)

    def times_s(self) -> Array:
        """The car's pair fires together at 10 Hz; the fisheyes run apart at 4 Hz. None is in step with the LiDAR."""
        by_car = self._stage.scene.by_car
        random, period_s = self._stage.random(9, 0 if by_car else self._index), 0.1 if by_car else 0.25
        times = np.arange(random.uniform(0.1, 0.9) * period_s, self._stage.duration_s - 0.01, period_s * 1.0003)
        return times + random.uniform(-0.002, 0.002, len(times))

    def take_image(self, time_s: float) -> Image:
        return Image(self._camera.name, START_NS + round(time_s * 1e9), encode(self.expose(time_s)))

    def expose(self, time_s: float) -> Array:
        """BGR, as the sensor gives it."""
        stamp_ns, options = START_NS + round(time_s * 1e9), self._stage.options
        pixels, carried = self.render(time_s)
        if options.blur_s:
            pixels = np.where(carried[..., None], pixels, self._blurred(pixels, time_s))
        if options.vignetting:
            pixels = (pixels * self._falloff + 0.5).astype(np.uint8)
        start = int(self._stage.random(10, self._index, stamp_ns).integers(100_000))
        noise = self._noise[start : start + pixels.size].reshape(pixels.shape)
        return cv2.addWeighted(pixels, self._gain(time_s), noise, 1.0, 0.0, dtype=cv2.CV_8U)

    def render(self, time_s: float) -> tuple[Array, Array]:
        """The noiseless BGR image, and which of its pixels show what the rig carries."""
        stage, lens, lidar_from_camera = self._stage, self._camera.lens, self._camera.lidar_from_camera
        world = seen_from(stage.shapes_at(time_s), stage.motion.at(time_s) @ lidar_from_camera)
        shapes = joined(world, seen_from(stage.carried_at(time_s), lidar_from_camera))
        colours, rows = self._trace(shapes, self._rays, self._pixels, time_s)
        image = np.full(lens.height * lens.width, _BLACK * 0x010101, np.uint32)
        solids = np.full((lens.height, lens.width), -1, np.int16)
        image[self._pixels], solids.ravel()[self._pixels] = colours.view(np.uint32)[:, 0], rows
        pixels = image.view(np.uint8).reshape(-1, 4)

        # Mip maps smooth the textures; outlines need more rays.
        cross = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))
        outline = (cv2.morphologyEx(solids, cv2.MORPH_GRADIENT, cross) > 0) & self._interior
        edge = self._pixels[outline.ravel()[self._pixels]]
        centres = self._ray_image[edge]
        across, down = self._ray_image[edge + 1] - centres, self._ray_image[edge + lens.width] - centres
        rays = (
            centres.T[..., None] + across.T[..., None] * _EDGE_SAMPLES[:, 0] + down.T[..., None] * _EDGE_SAMPLES[:, 1]
        )
        samples = (
            self._trace(shapes, np.ascontiguousarray(rays).reshape(3, -1), edge.repeat(4), time_s)[0]
            .reshape(-1, 4, 4)
            .astype(np.uint16)
        )
        pixels[edge] = (samples[:, 0] + samples[:, 1] + samples[:, 2] + samples[:, 3] + 2) // 4

        carried = solids >= len(world) if (shapes["label"] == OPERATOR).any() else np.zeros(solids.shape, bool)
        return cv2.cvtColor(pixels.reshape(*solids.shape, 4), cv2.COLOR_RGBA2BGR), carried

    def _trace(self, shapes: Array, rays: Array, pixels: Array, time_s: float) -> tuple[Array, Array]:
        origins = self._origins if rays is self._rays else np.zeros_like(rays)
        if readout_s := self._stage.options.readout_s:
            lens, extrinsic = self._camera.lens, self._camera.lidar_from_camera
            times_s = time_s + readout_s * np.r_[0, (np.arange(lens.height) + 0.5) / lens.height - 0.5]
            poses = self._stage.motion.at(times_s) @ extrinsic
            by_row = np.ascontiguousarray((invert(poses[0]) @ poses[1:])[:, :3].transpose(1, 2, 0), np.float32)
            moved = by_row.take(pixels // lens.width, axis=2)
            origins, rays = np.ascontiguousarray(moved[:, 3]), np.einsum("ijn,jn->in", moved[:, :3], rays)
        ranges, rows = cast(shapes, origins, rays, _FAR_M)
        return shade(shapes, self._stage.texture, origins, rays, ranges, rows, self._pixel_rad), rows

    def _gain(self, time_s: float) -> float:
        if not self._stage.options.exposure_changes:
            return 1.0
        phases = self._stage.random(11, self._index).uniform(0, 2 * np.pi, 2)
        return float(np.exp(np.dot([0.28, 0.13], np.sin(np.array([1.1, 3.7]) * time_s + phases))))

    def _blurred(self, pixels: Array, time_s: float) -> Array:
        """The mean over the exposure, which is centred on the stamp, of the image as the camera turns."""
        lens, turn_s = self._camera.lens, self._stage.options.blur_s
        before, after = self._stage.motion.at(time_s + np.array([0, turn_s])) @ self._camera.lidar_from_camera
        coarse = lens.resized(64, 64)
        grid = _pixel_grid(64, 64)
        flow = (
            coarse.project(coarse.bearings(grid.reshape(-1, 2)) @ (invert(after) @ before)[:3, :3].T).reshape(
                grid.shape
            )
            - grid
        )
        flow = np.nan_to_num(flow) * [lens.width / 64, lens.height / 64]
        flow = cv2.resize(flow.astype(np.float32), (lens.width, lens.height)) * self._interior[..., None]
        total, grid = pixels.astype(np.uint16), _pixel_grid(lens.width, lens.height)
        for step in _BLUR_STEPS:
            u, v = cv2.split(grid + step * flow)
            total += cv2.remap(pixels, u, v, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE).astype(np.uint16)
        return (total // (len(_BLUR_STEPS) + 1)).astype(np.uint8)


def encode(bgr: Array) -> bytes:
    return cv2.imencode(".jpg", bgr, [cv2.IMWRITE_JPEG_QUALITY, 90])[1].tobytes()


def _pixel_grid(width: int, height: int) -> Array:
    return np.stack(np.meshgrid(np.arange(width), np.arange(height)), axis=-1).astype(np.float32)


def _pixel_rays(lens: Camera) -> Array:
    """(height, width, 3). Rays vary so smoothly that those of a large image can be interpolated."""
    step = 4 if lens.width * lens.height > 2_000_000 else 1
    # One extra sample on every side keeps the interpolation exact up to the border.
    width, height = -(-lens.width // step) + 2, -(-lens.height // step) + 2
    pixels = (_pixel_grid(width, height).reshape(-1, 2) - 0.5) * step - 0.5
    rays: Array = lens.bearings(pixels).reshape(height, width, 3).astype(np.float32)
    rays = cv2.resize(rays, None, fx=step, fy=step)[step : step + lens.height, step : step + lens.width]
    return rays / np.linalg.norm(rays, axis=2, keepdims=True)
