"""Keeping the sky off the edges of roofs, poles and leaves."""

import cv2
import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.products.colour.visibility import EMPTY

_BAND_PX = 9
_MIN_SHARE = 0.003
_MIN_LEVEL = 110
_TOLERANCE = np.array([[-14], [14]])


def sky_of(pixels: Array, depth: Array, usable: Array) -> tuple[Array, Array]:
    """Which pixels of the depth buffer are near the sky, and the sky's colours there, as a lowest and a highest RGB.

    Sky is where the LiDAR found nothing and the image is smooth, and blue or among its brightest.
    """
    small = cv2.resize(pixels, depth.shape[::-1], interpolation=cv2.INTER_LINEAR)
    red, green, blue = cv2.split(small)
    smooth = cv2.morphologyEx(green, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) < 10
    bright = max(_MIN_LEVEL, float(np.percentile(blue[::4, ::4], 85)) - 5)
    sky_coloured = (blue >= red) & ((blue >= bright) | ((cv2.subtract(blue, red) > 25) & (blue >= _MIN_LEVEL)))
    sky = (depth >= EMPTY) & (usable > 0) & smooth & sky_coloured
    if sky.mean() < _MIN_SHARE:
        return np.zeros(depth.shape, np.uint8), np.zeros((2, 3))
    band = np.ones((2 * _BAND_PX + 1,) * 2, np.uint8)
    return cv2.dilate(sky.astype(np.uint8), band), np.percentile(small[sky][::5], (3, 97), axis=0) + _TOLERANCE
