"""A camera's mask, from its images and from the features that ride with the rig."""

from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np
from scipy import ndimage

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import angle_of, invert
from livissfm_ros.mapping.calibration.evidence import Pairing, Surroundings, evenly
from livissfm_ros.mapping.storage.prepared import PreparedFrames
from livissfm_ros.sensors.rig import RigCamera
from livissfm_ros.vision.agreement import rides
from livissfm_ros.vision.masks import find_mask

_IMAGES, _IMAGE_PX = 14, 400
_CELLS = 600  # of the grid in which features are counted
_RECURRING, _OUTNUMBERING = 0.3, 3  # share of the pairings with a riding feature; and how many per moving one


def masked_by_images(
    number: int, camera: RigCamera, stamps_ns: Array, poses: Array, frames: PreparedFrames
) -> RigCamera:
    rows = evenly(len(stamps_ns), _IMAGES)
    greys = [image.grey for stamp in stamps_ns[rows] if (image := frames.decoded(number, stamp, _IMAGE_PX))]
    return _with_mask(camera, find_mask(greys, float(angle_of(invert(poses[rows])[:, None] @ poses[rows]).max())))


def masked_by_riders(camera: RigCamera, pairings: Sequence[Pairing], surroundings: Surroundings) -> RigCamera:
    """Features that stand still where the LiDAR's surfaces pass by are on the rig, however straight the road."""
    size = np.array([camera.lens.width, camera.lens.height])
    cells = np.maximum(np.round(size * np.sqrt(_CELLS / size.prod())), 1).astype(int)
    riding, moving = np.zeros((2, *cells[::-1]))
    for pairing in pairings:
        every = np.arange(len(pairing.before))
        riders = rides(*surroundings.bearings(pairing, every, {pairing.cameras[0]: camera}))
        columns, rows = np.clip(pairing.before * cells / size, 0, cells - 1).astype(int).T
        riding[rows[riders], columns[riders]] += 1
        moving[rows[pairing.moving], columns[pairing.moving]] += 1
    carried = (riding > max(2, _RECURRING * len(pairings))) & (riding > _OUTNUMBERING * moving)
    carried = ndimage.binary_dilation(carried, np.ones((3, 3))) & (carried | (riding >= moving))
    # The vehicle ahead stands still too, but only for a while, and does not reach the edge.
    inside = np.ones(carried.shape, bool) if camera.mask is None else _resized(camera.mask, tuple(cells))
    edge = ~ndimage.binary_erosion(inside, iterations=2)
    carried = ndimage.binary_propagation(carried & edge, np.ones((3, 3)), carried)
    return _with_mask(camera, ~carried) if carried.any() else camera


def _with_mask(camera: RigCamera, mask: Array) -> RigCamera:
    if camera.mask is not None:
        size = max(camera.mask.shape, mask.shape)[::-1]
        mask = _resized(camera.mask, size) & _resized(mask, size)
    return replace(camera, mask=mask)


def _resized(mask: Array, size: tuple[int, ...]) -> Array:
    return cv2.resize(mask.astype(np.uint8), size, interpolation=cv2.INTER_NEAREST).astype(bool)
