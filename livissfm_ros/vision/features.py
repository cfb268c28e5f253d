"""Features of one image."""

from dataclasses import dataclass
from operator import attrgetter

import cv2
import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.sensors.frames import Image

# Pixels and their standard deviation refer to the image as recorded.
FEATURE = np.dtype([("descriptor", "u8", 4), ("pixel", "f4", 2), ("sigma", "f4")], align=True)
_LEVELS, _LEVEL_SCALE, _BORDER = 4, 1.35, 19
_SIGMA_PX = 0.6
_SPACING_PX, _BUCKETS = 5, 12
_CORNER_LEVELS = 11
_DARKEST = 8
_FAINT_DETAIL, _MOST_GAIN = 4.0, 10.0  # grey levels of typical detail, below which an image is enhanced


@dataclass(frozen=True)
class Decoded:
    grey: Array
    scale: Array  # recorded pixels per pixel of `grey`, across and down


def decode_grey(image: Image, width: int, height: int, long_side_px: int) -> Decoded | None:
    """The image, at most `long_side_px` long. None if it cannot be decoded or is not `width` by `height`."""
    reduction = max(factor for factor in (1, 2, 4) if factor == 1 or max(width, height) / factor > 0.75 * long_side_px)
    grey = image.pixels(reduction, grey=True)
    if grey is None or max(abs(grey.shape[1] - width / reduction), abs(grey.shape[0] - height / reduction)) >= 1:
        return None
    scale = np.full(2, float(reduction))
    if (shrink := long_side_px / max(grey.shape)) < 1:
        size = (max(1, round(grey.shape[1] * shrink)), max(1, round(grey.shape[0] * shrink)))
        scale *= np.array(grey.shape[::-1]) / size
        grey = cv2.resize(grey, size, interpolation=cv2.INTER_AREA)
    return Decoded(grey, scale)


def find_features(image: Decoded, count: int) -> Array:
    """ORB features, spread over the image."""
    grey = _with_contrast(image.grey)
    if grey is None:
        return np.zeros(0, FEATURE)
    detector = cv2.ORB.create(3 * count, _LEVEL_SCALE, _LEVELS, _BORDER, patchSize=27, fastThreshold=_CORNER_LEVELS)
    if not (keypoints := detector.detect(grey)):
        return np.zeros(0, FEATURE)
    strengths, levels = np.array(list(map(attrgetter("response", "octave"), keypoints))).T
    # OpenCV scales a level's coordinates about the first pixel's centre; its pyramid is scaled about the corner.
    size, nominal = np.array(image.grey.shape[::-1]), _LEVEL_SCALE ** levels[:, None]
    pixels = (np.asarray(cv2.KeyPoint.convert(keypoints)) / nominal + 0.5) * size / np.round(size / nominal) - 0.5
    order = np.argsort(-strengths, kind="stable")
    order = order[_ranks_in_cells(pixels[order], _SPACING_PX) == 0]
    order = order[np.argsort(_ranks_in_cells(pixels[order], np.sqrt(size.prod()) / _BUCKETS), kind="stable")[:count]]
    # Only the chosen are described. OpenCV wants them by level.
    by_level, features = np.argsort(levels[order], kind="stable"), np.zeros(len(order), FEATURE)
    features["descriptor"][by_level] = detector.compute(grey, [keypoints[k] for k in order[by_level]])[1].view(
        np.uint64
    )
    features["pixel"] = (pixels[order] + 0.5) * image.scale - 0.5
    features["sigma"] = _SIGMA_PX * nominal[order, 0] * image.scale.mean()
    return features


def _with_contrast(grey: Array) -> Array | None:
    """The image, with its detail amplified if it is faint; None if it is black."""
    background = cv2.blur(grey, (25, 25))
    sample = grey[::4, ::4]
    details = cv2.absdiff(sample, background[::4, ::4])[sample > _DARKEST]
    if len(details) < sample.size / 50:
        return None
    # The mean of the fainter details: a fisheye's rim and a few strong edges must not hide that all else is faint.
    detail = float(details[details <= np.percentile(details, 80)].mean())
    if detail >= _FAINT_DETAIL:
        return grey
    # The change sets in gradually, or descriptors would not match from one side of the threshold to the other.
    gain = min((_FAINT_DETAIL / max(detail, 0.1)) ** 1.5, _MOST_GAIN)
    smooth = cv2.GaussianBlur(grey.astype(np.float32), (5, 5), 0.8)
    details = cv2.subtract(smooth, cv2.blur(smooth, (25, 25)))
    return cv2.addWeighted(grey, 1 / gain, details, gain - 1 / gain, 128 - 128 / gain, dtype=cv2.CV_8U)


def _ranks_in_cells(pixels: Array, cell_px: float) -> Array:
    """How many earlier pixels share each pixel's grid cell."""
    cells = (pixels // cell_px).astype(np.int64) @ np.array([1, 1 << 20])
    order = np.argsort(cells, kind="stable")
    ranks = np.empty(len(cells), np.int64)
    ranks[order] = np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])
    return ranks
