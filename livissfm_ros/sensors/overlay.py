"""LiDAR points drawn over a camera's image, for checking a calibration by eye."""

import cv2
import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.camera import Camera
from livissfm_ros.geometry.poses import transform


def draw_overlay(pixels: Array, lens: Camera, camera_from_points: Array, points: Array) -> Array:
    """The 8-bit RGB `pixels`, which may be a scaled image, in grey, with near points red and far ones blue."""
    height, width = pixels.shape[:2]
    lens = lens if (width, height) == (lens.width, lens.height) else lens.resized(width, height)
    local = transform(camera_from_points, np.asarray(points, float))
    places = lens.project(local)
    inside = lens.contains(places)
    # On grey, all colour is the LiDAR's.
    drawing = cv2.cvtColor(cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY), cv2.COLOR_GRAY2RGB)
    if not inside.any():
        return drawing
    closeness = -np.log(np.linalg.norm(local[inside], axis=1))
    order = np.argsort(closeness)  # the nearest are drawn last
    far, near = np.quantile(closeness, [0.02, 0.98])
    levels = np.interp(closeness[order], [far, max(near, far + 1e-6)], [20, 240]).astype(np.uint8)
    colours = cv2.applyColorMap(levels[:, None], cv2.COLORMAP_TURBO)[:, 0, ::-1]
    # Dots cover about a fifth of the image, so that its edges stay visible between them.
    size = int(np.clip(np.sqrt(0.2 * width * height / len(order)), 1, max(2, max(width, height) // 400)))
    corners = np.floor(places[inside][order] - size / 2 + 1).astype(int)
    down, across = np.divmod(np.arange(size * size), size)
    rows, columns = np.clip(corners[:, 1:] + down, 0, height - 1), np.clip(corners[:, :1] + across, 0, width - 1)
    drawing[rows, columns] = colours[:, None]
    return drawing
