"""Each point's colours in its patch's best views, and their robust mean."""

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.camera import project_point
from livissfm_ros.kernels import kernel
from livissfm_ros.products.colour.visibility import ROUGH_FACING, is_hidden, to_camera

VIEWS = 5
_CLIPPED, _NEARLY_WHITE = 252, 225.0
# Colours that differ from the most central one by this much, summed over the channels, have no say.
_AGREEMENT = 60.0


@kernel
def keep_best(view: int, patches: Array, scores: Array, choices: Array, best_scores: Array) -> None:
    for i in range(len(patches)):
        patch, worst = patches[i], 0
        for slot in range(1, VIEWS):
            if best_scores[patch, slot] < best_scores[patch, worst]:
                worst = slot
        if scores[i] > best_scores[patch, worst]:
            choices[patch, worst], best_scores[patch, worst] = view, scores[i]


@kernel
def chosen_by(view: int, runs: Array, choices: Array, scores: Array) -> Array:
    """Those of the runs' patches that chose the view, each with the slot in which it did."""
    chosen, count = np.empty(((runs[:, 1] - runs[:, 0]).sum(), 2), np.uint32), 0
    for run in range(len(runs)):
        for patch in range(runs[run, 0], runs[run, 1]):
            for slot in range(VIEWS):
                if choices[patch, slot] == view and scores[patch, slot] > 0:
                    chosen[count, 0], chosen[count, 1], count = patch, slot, count + 1
    return chosen[:count].copy()


@kernel
def take_samples(
    chosen: Array, cloud: tuple[Array, ...], image: tuple[Array, ...], patch_m: float, samples: Array
) -> None:
    """Sample one image at the points of the patches that chose it, one after the other.

    `maps` holds, at the depth buffer's size: depth, the angle across a pixel, a weight, and whether sky is near.
    `shutter` is the camera's velocity, and then its readout.
    """
    patches, spans, points = cloud
    pose, lens, pixels, maps, sky, shutter = image
    height, width = pixels.shape[:2]
    across, down = width / maps.shape[1], height / maps.shape[0]
    rolling, radius_px = shutter[6] != 0 or shutter[7] != 0, np.hypot(maps.shape[0], maps.shape[1]) / 2
    taken = -1
    for patch in chosen[:, 0]:
        nx, ny, nz = to_camera(pose, patches[patch, 3], patches[patch, 4], patches[patch, 5], 0.0)
        rough = nx == 0 and ny == 0 and nz == 0
        for i in range(spans[patch, 0], spans[patch, 1]):
            taken += 1
            x, y, z = to_camera(pose, points[i, 0], points[i, 1], points[i, 2], 1.0)
            u, v = project_point(lens, x, y, z)
            if not (-0.5 <= u < maps.shape[1] - 0.5 and -0.5 <= v < maps.shape[0] - 0.5):
                continue
            column, row, distance = int(u + 0.5), int(v + 0.5), np.sqrt(x * x + y * y + z * z)
            facing = ROUGH_FACING if rough else abs(nx * x + ny * y + nz * z) / distance
            weight = 255.0 * maps[row, column, 2]
            if weight == 0 or is_hidden(distance, maps[row, column, 0], facing, maps[row, column, 1], patch_m):
                continue
            if rolling:
                delay_s = ((u + 0.5) / maps.shape[1] - 0.5) * shutter[6] + ((v + 0.5) / maps.shape[0] - 0.5) * shutter[
                    7
                ]
                u, v = project_point(
                    lens,
                    x - delay_s * (shutter[1] * z - shutter[2] * y + shutter[3]),
                    y - delay_s * (shutter[2] * x - shutter[0] * z + shutter[4]),
                    z - delay_s * (shutter[0] * y - shutter[1] * x + shutter[5]),
                )
                if not (-0.5 <= u < maps.shape[1] - 0.5 and -0.5 <= v < maps.shape[0] - 0.5):
                    continue
                if maps[int(v + 0.5), int(u + 0.5), 2] == 0:
                    continue
            samples[taken, 4] = int(min(255 * np.sqrt((u - lens[4]) ** 2 + (v - lens[5]) ** 2) / radius_px + 0.5, 255))
            u = min(max((u + 0.5) * across - 0.5, 0.0), width - 1.001)
            v = min(max((v + 0.5) * down - 0.5, 0.0), height - 1.001)
            a, b = int(u), int(v)
            sky_coloured, brightest = True, 0.0
            for channel in range(3):
                upper = pixels[b, a, channel] * (a + 1 - u) + pixels[b, a + 1, channel] * (u - a)
                lower = pixels[b + 1, a, channel] * (a + 1 - u) + pixels[b + 1, a + 1, channel] * (u - a)
                level = upper + (lower - upper) * (v - b)
                samples[taken, channel], brightest = int(level + 0.5), max(brightest, level)
                sky_coloured = sky_coloured and sky[0, channel] <= level <= sky[1, channel]
            if sky_coloured and maps[row, column, 3] > 0:
                continue
            # What may be sky between leaves serves only where no image has better.
            trust = 0.05 if sky_coloured and rough else 0.5 if brightest > _CLIPPED else 1.0
            samples[taken, 3] = int(max(1.0, weight * trust))


@kernel
def keep_samples(chosen: Array, spans: Array, taken: Array, samples: Array) -> None:
    row = 0
    for k in range(len(chosen)):
        for i in range(spans[chosen[k, 0], 0], spans[chosen[k, 0], 1]):
            for column in range(5):
                samples[i, chosen[k, 1], column] = taken[row, column]
            row += 1


@kernel
def blend(
    spans: Array, choices: Array, scores: Array, samples: Array, gains: tuple[Array, Array], rgb: Array, seen: Array
) -> None:
    """The weighted mean of the colours near the weighted medoid, so one view of a passer-by or a glint is outvoted.

    `gains` are each view's by channel, and by radius.
    """
    found, (exposures, lenses) = np.empty((VIEWS, 4)), gains
    for patch in range(len(spans)):
        for i in range(spans[patch, 0], spans[patch, 1]):
            count = 0
            for slot in range(VIEWS):
                if samples[i, slot, 3]:
                    # How much brighter than white a burnt-out pixel was is unknown, so it stays white.
                    darkest = min(samples[i, slot, 0], samples[i, slot, 1], samples[i, slot, 2])
                    burnt = max(0.0, (darkest - _NEARLY_WHITE) / (255 - _NEARLY_WHITE))
                    view = choices[patch, slot]
                    for channel in range(3):
                        gain = burnt + (1 - burnt) * exposures[view, channel] * lenses[view, samples[i, slot, 4]]
                        found[count, channel] = min(samples[i, slot, channel] * gain, 255.0)
                    found[count, 3], count = samples[i, slot, 3] * scores[patch, slot], count + 1
            if count == 0:
                continue
            centre, least = 0, np.inf
            for a in range(count):
                cost = 0.0
                for b in range(count):
                    cost += np.sqrt(found[b, 3]) * _difference(found, a, b)
                if cost < least:
                    centre, least = a, cost
            red = green = blue = total = 0.0
            for b in range(count):
                weight = found[b, 3] * max(0.0, 1 - _difference(found, centre, b) / _AGREEMENT)
                red, green, blue = red + weight * found[b, 0], green + weight * found[b, 1], blue + weight * found[b, 2]
                total += weight
            row = i - spans[0, 0]
            rgb[row, 0], rgb[row, 1] = int(red / total + 0.5), int(green / total + 0.5)
            rgb[row, 2], seen[row] = int(blue / total + 0.5), 1


@kernel
def _difference(colours: Array, a: int, b: int) -> float:
    return abs(colours[a, 0] - colours[b, 0]) + abs(colours[a, 1] - colours[b, 1]) + abs(colours[a, 2] - colours[b, 2])
