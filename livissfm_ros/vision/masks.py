"""Finds the parts of a camera's images that are not scene: a fisheye's dark border and whatever the rig carries.

Stillness alone proves nothing, as sky, road and blank walls look the same in every image too. What is carried also
has an outline that stays put. In doubt nothing is masked, because a mask holds for the whole recording.
"""

from collections.abc import Sequence

import cv2
import numpy as np
from scipy import ndimage

from livissfm_ros.geometry.arrays import Array

_PIXELS = 40_000
_MIN_IMAGES = 6
_MIN_BRIGHTNESS = 25
_MAX_BLACK = 40
# Until the rig has turned this far, distant scenery or the inside of a bend may stand still in the image too.
_MIN_TURN_RAD = np.radians(20)
# Gradients are of log brightness, per pixel, so that exposure cancels.
_FAINT_GRADIENT = 0.008
_MIN_STEADINESS = 0.65
_SWAY_PX = 3
_MIN_CORRELATION = 0.55
_MIN_OUTLINE_SHARE = 0.8
_AIM_SINE = np.sin(np.radians(12))
_MAX_CONVERGING_SHARE = 0.7


def find_mask(greys: Sequence[Array], turned_rad: float) -> Array:
    """True where pixels are usable, at a reduced size.

    `greys` are 10 to 30 8-bit images of one camera, spread over some seconds in which the rig turned by `turned_rad`.
    """
    if not len(greys):
        return np.ones((1, 1), bool)
    height, width = greys[0].shape
    scale = min(1.0, np.sqrt(_PIXELS / (height * width)))
    size = max(round(width * scale), 1), max(round(height * scale), 1)
    images = np.array([cv2.resize(grey, size, interpolation=cv2.INTER_AREA) for grey in greys], np.float32)
    images = images[np.percentile(images, 90, axis=(1, 2)) > _MIN_BRIGHTNESS]
    if not len(images) or min(size) < 16:
        return np.ones(size[::-1], bool)
    masked = _outside_image_circle(np.percentile(images, 80, axis=0))
    if len(images) >= _MIN_IMAGES:
        masked |= _carried(images, masked, turned_rad >= _MIN_TURN_RAD)
    return ~masked


def _outside_image_circle(bright: Array) -> Array:
    """A dark border is known by its shape, so this needs no motion."""
    black, white = np.percentile(bright, [1, 90])
    lit, nothing = bright > black + 0.12 * (white - black), np.zeros(bright.shape, bool)
    if black > _MAX_BLACK or white - black < _MIN_BRIGHTNESS / 2:
        return nothing
    columns, rows = np.meshgrid(np.arange(bright.shape[1]), np.arange(bright.shape[0]))
    rim = lit & ~ndimage.binary_erosion(lit, border_value=1) & ndimage.binary_dilation(_touching(~lit, _frame(lit)))
    x, y = columns[rim], rows[rim]
    if len(x) < 40:
        return nothing
    # Dark things at the rim, such as the operator, are outliers.
    random, on_circle = np.random.default_rng(0), np.zeros(len(x), bool)
    for _ in range(100):
        sample = random.choice(len(x), 3)
        cx, cy, radius = _fit_circle(x[sample], y[sample])
        on_circle = max(on_circle, np.abs(np.hypot(x - cx, y - cy) - radius) < 1.5, key=np.count_nonzero)
    cx, cy, radius = _fit_circle(x[on_circle], y[on_circle])
    beyond = np.hypot(columns - cx, rows - cy) - radius
    centred = np.hypot(cx / bright.shape[1] - 0.5, cy / bright.shape[0] - 0.5) < 0.15
    quadrants = np.bincount(2 * (x > cx)[on_circle] + (y > cy)[on_circle], minlength=4)
    outside, just_inside = beyond > 2, (beyond > -7) & (beyond < -4)
    if not (centred and radius > 0.3 * min(bright.shape) and np.sum(quadrants >= 8) >= 3 and outside.any()):
        return nothing
    # The spot of a torch is round too, but fades slowly.
    sharp = just_inside.any() and np.median(bright[just_inside]) > black + 0.25 * (white - black)
    return beyond > -1.5 if sharp and lit[outside].mean() < 0.05 else nothing


def _fit_circle(x: Array, y: Array) -> tuple[float, float, float]:
    cx, cy, rest = np.linalg.lstsq(np.c_[2 * x, 2 * y, np.ones(len(x))], x * x + y * y, rcond=None)[0]
    return cx, cy, np.sqrt(max(rest + cx * cx + cy * cy, 0))


def _carried(images: Array, border: Array, has_turned: bool) -> Array:
    inside = ~_grown(border, 2)
    directions, quiet = _edges_and_quiet(images, inside)
    steady_edges = (np.abs(directions) > _MIN_STEADINESS) & inside
    carried = np.zeros_like(border)
    if (steady_edges | quiet)[inside].mean() > 0.85:
        return carried  # at rest, or with nothing to see
    typical = np.median(images, axis=0)
    sky_bright = np.percentile(typical[inside], 60)

    # Plain patches count if steady edges enclose them.
    solid, near_edges = steady_edges | _recurring(images, inside), _grown(steady_edges, 1)
    for patch in _regions(quiet & ~steady_edges):
        outline = _grown(patch, 1) & ~patch & inside
        like_sky = patch[0].any() and np.median(typical[patch]) > sky_bright
        if outline.any() and near_edges[outline].mean() >= _MIN_OUTLINE_SHARE and not like_sky:
            solid |= patch
    # Opening removes lone lines: the horizon, kerbs and lane markings.
    solid = cv2.morphologyEx(solid.astype(np.uint8), cv2.MORPH_CLOSE, _disc(2)).astype(bool) & inside
    solid &= _grown(~_grown(~solid & inside, 4) & solid, 5)

    down, across = (np.linspace(-1, 1, length) for length in border.shape)
    middle = np.hypot(down[:, None], across) < 0.25
    for region in _regions(_touching(solid, _frame(solid) | _grown(border, 4))):
        # Lanes, tunnel walls and the vehicle ahead all reach the middle of the image, where nobody mounts anything.
        bonnet_like = region[-1].any() and not region[down < 0.2].any()
        plausible = not (region & middle).any() and (has_turned or bonnet_like) and region.mean() > 0.004
        if plausible and not _converge(directions, region & steady_edges):
            carried |= region
    return _grown(carried, 2) | (_grown(carried, 5) & ~inside)


def _recurring(images: Array, inside: Array) -> Array:
    """Where texture is found again within a few pixels, long after: an operator sways too much for steady edges."""
    logs, weight = np.log(images + 8) * inside, ndimage.gaussian_filter(inside.astype(np.float32), 2.0) + 1e-6
    details = (logs - ndimage.gaussian_filter(logs, (0, 2.0, 2.0)) / weight) * inside
    details /= np.sqrt(ndimage.uniform_filter(details**2, (0, 7, 7)) + _FAINT_GRADIENT**2)
    height, width = inside.shape
    shifts, best = list(np.ndindex(2 * _SWAY_PX + 1, 2 * _SWAY_PX + 1)), []
    for early, late in zip(details, details[len(details) // 3 :], strict=False):
        late = np.pad(late, _SWAY_PX)
        products = (early * late[y : y + height, x : x + width] for y, x in shifts)
        best.append(np.max([cv2.blur(product, (9, 9)) for product in products], axis=0))
    share_inside = cv2.blur(inside.astype(np.float32), (9, 9))
    return (np.median(best, axis=0) > _MIN_CORRELATION * share_inside) & inside


def _converge(directions: Array, edges: Array) -> bool:
    """Whether most edges aim at one vanishing point: lines along the way stay put while they slide past."""
    y, x = np.nonzero(edges)
    if len(x) < 10:
        return True
    angles = np.angle(directions[edges]) / 2
    lines = np.c_[np.cos(angles), np.sin(angles), -x * np.cos(angles) - y * np.sin(angles)]
    pairs = np.random.default_rng(0).integers(len(x), size=(2, 100))
    px, py, pw = np.cross(lines[pairs[0]], lines[pairs[1]]).T[..., None]
    towards_x, towards_y = px - pw * x, py - pw * y
    aimed = np.abs(towards_x * lines[:, 0] + towards_y * lines[:, 1]) < _AIM_SINE * np.hypot(towards_x, towards_y)
    return bool(aimed.mean(1).max() > _MAX_CONVERGING_SHARE)


def _edges_and_quiet(images: Array, inside: Array) -> tuple[Array, Array]:
    """Each pixel's mean edge direction (complex, doubled angle, 1 long if constant), and where little changes."""
    smooth = ndimage.gaussian_filter(np.log(images + 8), (0, 0.8, 0.8))
    down, across = np.gradient(smooth, axis=(1, 2))
    gradients = across + 1j * down
    # Squaring ignores the sign, which at an outline depends on the background.
    directions = gradients**2 / (np.abs(gradients) ** 2 + _FAINT_GRADIENT**2)
    change = ndimage.uniform_filter(np.abs(gradients - gradients.mean(0)).mean(0), 3)
    quiet = change < max(0.3 * np.percentile(change[inside], 70), _FAINT_GRADIENT / 2)
    return directions.mean(0), quiet & inside


def _regions(pixels: Array) -> list[Array]:
    labels, count = ndimage.label(pixels)
    return [labels == label for label in range(1, count + 1)]


def _touching(pixels: Array, seeds: Array) -> Array:
    return ndimage.binary_propagation(pixels & seeds, mask=pixels)


def _frame(like: Array) -> Array:
    return ~ndimage.binary_erosion(np.ones(like.shape, bool))


def _grown(pixels: Array, radius: int) -> Array:
    return cv2.dilate(pixels.astype(np.uint8), _disc(radius)).astype(bool)


def _disc(radius: int) -> Array:
    return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1,) * 2)
