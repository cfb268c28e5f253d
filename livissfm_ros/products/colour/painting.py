"""Colouring the fused cloud: choose each patch's best views, sample them, even out their exposure, and blend."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import invert
from livissfm_ros.kernels import in_parallel
from livissfm_ros.mapping.map_result import MapResult, Piece
from livissfm_ros.mapping.storage.frame_store import FrameStore
from livissfm_ros.products.cloud_file import make_points
from livissfm_ros.products.colour.exposure import solve_gains
from livissfm_ros.products.colour.samples import VIEWS, blend, keep_best, take_samples
from livissfm_ros.products.colour.sky import sky_of
from livissfm_ros.products.colour.surfaces import Surfaces
from livissfm_ros.products.colour.views import Eye, key_images, lit_views
from livissfm_ros.products.colour.vignetting import RADII, TERMS, brightening
from livissfm_ros.products.colour.visibility import edge_weights, look
from livissfm_ros.products.disk_array import DiskArray
from livissfm_ros.products.progress import OnProgress
from livissfm_ros.products.scan_painter import reduction_for

_IMAGE_SIZE_PX = 1000
_RELEASE_VIEWS = 32
_GAIN_POINTS_PER_VIEW, _MAX_GAIN_POINTS = 200, 150_000
_BLOCK_POINTS = 1 << 18


def paint(
    surfaces: Surfaces, result: MapResult, piece: Piece, store: FrameStore, scratch: Path, progress: OnProgress
) -> Iterator[Array]:
    """The cloud's points in blocks, coloured where an image sees them. The result's rig gets the vignetting."""
    surfaces.seal()
    if surfaces.points.count:
        painting = _Painting(surfaces, result, piece, store, scratch, progress)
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
    ) -> None:
        self._surfaces, self._result, self._store, self._scratch, self._progress = (
            surfaces,
            result,
            store,
            scratch,
            progress,
        )
        self._eyes = [Eye.of(camera) for camera in result.rig.cameras]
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
        def look_through(index: int) -> tuple[Array, Array]:
            view = self._views[index]
            depth, patches, scores = look(self._surfaces, self._eyes[view.camera], view)
            self._depth_path(index).write_bytes(depth.astype(np.float16).tobytes())
            return patches, scores

        for index, (patches, scores) in enumerate(in_parallel(look_through, range(len(self._views)))):
            keep_best(index, patches, scores, self._choices.rows, self._scores.rows)
            self._step(index)

    def sample(self) -> None:
        # Each view writes only its own slots, so the order of threads does not matter.
        for index, _ in enumerate(in_parallel(self._sample_view, range(len(self._views)))):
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

    def _sample_view(self, index: int) -> None:
        surfaces, view = self._surfaces, self._views[index]
        eye, patch_m = self._eyes[view.camera], surfaces.scales.patch_m
        camera = self._result.rig.cameras[view.camera]
        reduction = reduction_for(camera, _IMAGE_SIZE_PX * (2 if camera.lens.model == "equirectangular" else 1))
        pixels = self._store.image(view.camera, view.stamp_ns).pixels(reduction)
        if pixels is None:
            return
        depth = np.fromfile(self._depth_path(index), np.float16).reshape(eye.usable.shape).astype(np.float32)
        near_sky, sky_colours = sky_of(pixels, depth, eye.usable)
        maps = np.dstack([depth, eye.rays[..., 3], eye.usable * edge_weights(depth, patch_m), near_sky])
        take_samples(
            index,
            surfaces.patches_in_view(view.map_from_camera, eye.half_angle, surfaces.scales.reach_m / 2),
            (surfaces.patches.rows, surfaces.spans.rows, surfaces.points.rows, self._choices.rows, self._scores.rows),
            (
                invert(view.map_from_camera),
                eye.lens.packed,
                pixels,
                maps,
                sky_colours,
                np.r_[view.velocity, camera.readout_s],
            ),
            patch_m,
            self._samples.rows,
        )

    def _blocks(self) -> list[slice]:
        patches, points = self._surfaces.patches.count, self._surfaces.points.count
        length = max(1, _BLOCK_POINTS * patches // points)
        return [slice(first, first + length) for first in range(0, patches, length)]

    def _depth_path(self, index: int) -> Path:
        return self._scratch / f"depth_{index}"

    def _step(self, done: int) -> None:
        self._progress("Colouring", done + 1, 2 * len(self._views))
        if done % _RELEASE_VIEWS == _RELEASE_VIEWS - 1:
            self._release()

    def _release(self) -> None:
        for array in (self._surfaces, self._choices, self._scores, self._samples):
            array.release()
