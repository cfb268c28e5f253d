"""Colouring the fused cloud: choose each patch's best views, sample them, even out their exposure, and blend."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.kernels import Value, in_parallel
from livissfm_ros.mapping.map_result import MapResult, Piece
from livissfm_ros.mapping.storage.frame_store import FrameStore
from livissfm_ros.products.cloud_file import make_points
from livissfm_ros.products.colour.exposure import solve_gains
from livissfm_ros.products.colour.looking import Looker, Views
from livissfm_ros.products.colour.samples import VIEWS, blend, keep_best, keep_samples
from livissfm_ros.products.colour.surfaces import Surfaces
from livissfm_ros.products.colour.views import Eye, key_images, lit_views
from livissfm_ros.products.colour.vignetting import RADII, TERMS, brightening
from livissfm_ros.products.disk_array import DiskArray
from livissfm_ros.products.progress import OnProgress
from livissfm_ros.tasks import Workers

_VIEWS_PER_TASK = 10
_RELEASE_VIEWS = 32
_GAIN_POINTS_PER_VIEW, _MAX_GAIN_POINTS = 200, 150_000
_BLOCK_POINTS = 1 << 18


def paint(
    surfaces: Surfaces,
    result: MapResult,
    piece: Piece,
    store: FrameStore,
    scratch: Path,
    progress: OnProgress,
    workers: Workers,
) -> Iterator[Array]:
    """The cloud's points in blocks, coloured where an image sees them. The result's rig gets the vignetting."""
    surfaces.seal()
    if surfaces.points.count:
        painting = _Painting(surfaces, result, piece, store, scratch, progress, workers)
        painting.choose_views()
        painting.sample()
        exposures, vignetting = painting.gains()
        if piece is result.pieces[0]:
            cameras = zip(result.rig.cameras, vignetting.round(4).tolist(), strict=True)
            result.rig = replace(
                result.rig, cameras=tuple(replace(one, vignetting=tuple(own) * any(own)) for one, own in cameras)
            )
        yield from painting.blend(exposures, vignetting)


class _Painting:
    def __init__(
        self,
        surfaces: Surfaces,
        result: MapResult,
        piece: Piece,
        store: FrameStore,
        scratch: Path,
        progress: OnProgress,
        workers: Workers,
    ) -> None:
        self._surfaces, self._result, self._progress, self._workers = surfaces, result, progress, workers
        self._eyes = [Eye.of(camera) for camera in result.rig.cameras]
        self._looker = Looker(surfaces, result.rig, self._eyes, store, scratch)
        keys = key_images(piece, result.rig, self._eyes, surfaces.scales.patch_m)
        self._views = lit_views(piece, result.rig, self._eyes, store, keys)
        self._cameras = np.array([view.camera for view in self._views] or [0])
        self._choices = DiskArray(scratch / "choices", np.int32, (VIEWS,))  # per patch; unused where the score is 0
        self._scores = DiskArray(scratch / "scores", np.float32, (VIEWS,))
        self._samples = DiskArray(scratch / "samples", np.uint8, (VIEWS, 5))  # per point: RGB, weight and radius
        for array, rows in (
            (self._choices, surfaces.patches),
            (self._scores, surfaces.patches),
            (self._samples, surfaces.points),
        ):
            array.append_zeros(rows.count)
            array.open()

    def choose_views(self) -> None:
        for index, (patches, scores) in self._by_view(self._looker.look):
            keep_best(index, patches, scores, self._choices.rows, self._scores.rows)
            self._step(index)

    def sample(self) -> None:
        for index, (chosen, samples) in self._by_view(partial(self._looker.sample, self._choices, self._scores)):
            keep_samples(chosen, self._surfaces.spans.rows, samples, self._samples.rows)
            self._step(len(self._views) + index)

    def gains(self) -> tuple[Array, Array]:
        count = min(_GAIN_POINTS_PER_VIEW * len(self._views), _MAX_GAIN_POINTS)
        stride = max(1, self._surfaces.patches.count // max(count, 1))
        views, scores, colours, radii = [], [], [], []
        for patches in self._blocks():
            samples = self._samples.rows[self._surfaces.spans.rows[patches][::stride, 0]]
            views.append(self._choices.rows[patches][::stride].copy())
            scores.append(self._scores.rows[patches][::stride].copy())
            colours.append(samples[..., :3] * (samples[..., 3:4] > 64))
            radii.append(RADII[samples[..., 4]])
            self._release()
        known = np.array([camera.vignetting or (0.0,) * TERMS for camera in self._result.initial_rig.cameras])
        joined = [np.concatenate(parts) for parts in (views, scores, colours, radii)]
        exposures, vignetting = solve_gains(joined[0], joined[1], joined[2], joined[3], self._cameras, known)
        # A panorama is stitched from lenses whose centres are not its own.
        return exposures, vignetting * [[eye.lens.model != "equirectangular"] for eye in self._eyes]

    def blend(self, exposures: Array, vignetting: Array) -> Iterator[Array]:
        gains = exposures, np.array(list(map(brightening, vignetting)), np.float32)[self._cameras]

        def blend_block(patches: slice) -> Array:
            spans = self._surfaces.spans.rows[patches]
            rows = self._surfaces.points.rows[spans[0, 0] : spans[-1, 1]]
            points = make_points(rows[:, :3], rows[:, 3], self._result.intensity_scale)
            rgb, seen = points["rgb"].copy(), np.zeros(len(rows), np.uint8)
            blend(spans, self._choices.rows[patches], self._scores.rows[patches], self._samples.rows, gains, rgb, seen)
            points["rgb"], points["colored"] = rgb, seen
            return points

        for points in in_parallel(blend_block, self._blocks()):
            yield points
            self._release()

    def _by_view(self, task: Callable[[Views], list[Value]]) -> Iterator[tuple[int, Value]]:
        views, length = list(enumerate(self._views)), _VIEWS_PER_TASK if self._workers.apart else 1
        runs = (views[first : first + length] for first in range(0, len(views), length))
        return enumerate(chain.from_iterable(self._workers.map(task, runs)))

    def _blocks(self) -> list[slice]:
        patches, points = self._surfaces.patches.count, self._surfaces.points.count
        length = max(1, _BLOCK_POINTS * patches // points)
        return [slice(first, first + length) for first in range(0, patches, length)]

    def _step(self, done: int) -> None:
        self._progress("Colouring", done + 1, 2 * len(self._views))
        if done % _RELEASE_VIEWS == _RELEASE_VIEWS - 1:
            self._release()

    def _release(self) -> None:
        for array in (self._surfaces, self._choices, self._scores, self._samples):
            array.release()
