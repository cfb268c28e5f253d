"""The tasks of colouring: what some views see, and the colours that they show there."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from livissfm_ros.files import whole_file
from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import invert
from livissfm_ros.mapping.storage.frame_store import FrameStore
from livissfm_ros.products.colour.samples import chosen_by, take_samples
from livissfm_ros.products.colour.sky import sky_of
from livissfm_ros.products.colour.surfaces import Surfaces
from livissfm_ros.products.colour.views import Eye, View
from livissfm_ros.products.colour.visibility import edge_weights, look
from livissfm_ros.products.disk_array import DiskArray
from livissfm_ros.products.scan_painter import reduction_for
from livissfm_ros.sensors.rig import Rig

_IMAGE_SIZE_PX = 1000

Views = list[tuple[int, View]]  # each with its number


@dataclass(frozen=True)
class Looker:
    surfaces: Surfaces
    rig: Rig
    eyes: list[Eye]
    store: FrameStore
    folder: Path

    def look(self, views: Views) -> list[tuple[Array, Array]]:
        """For each view, the patches that it sees, and their scores."""
        seen = []
        for number, view in views:
            depth, patches, scores = look(self.surfaces, self.eyes[view.camera], view)
            with whole_file(self._depth_path(number), contested=True) as stream:
                stream.write(depth.astype(np.float16).tobytes())
            seen.append((patches.astype(np.uint32), scores))
        return seen

    def sample(self, choices: DiskArray, scores: DiskArray, views: Views) -> list[tuple[Array, Array]]:
        """For each view, the patches that chose it with their slots, and the samples of their points."""
        return [self._sample(choices.rows, scores.rows, *each) for each in views]

    def _sample(self, choices: Array, scores: Array, number: int, view: View) -> tuple[Array, Array]:
        surfaces, eye, camera = self.surfaces, self.eyes[view.camera], self.rig.cameras[view.camera]
        patch_m, spans = surfaces.scales.patch_m, surfaces.spans.rows
        runs = surfaces.patches_in_view(view.map_from_camera, eye.half_angle, surfaces.scales.reach_m / 2)
        chosen = chosen_by(number, runs, choices, scores)
        samples = np.zeros((int(np.diff(spans[chosen[:, 0]]).sum()), 5), np.uint8)
        reduction = reduction_for(camera, _IMAGE_SIZE_PX * (2 if camera.lens.model == "equirectangular" else 1))
        if len(chosen) and (pixels := self.store.image(view.camera, view.stamp_ns).pixels(reduction)) is not None:
            depth = np.fromfile(self._depth_path(number), np.float16).reshape(eye.usable.shape).astype(np.float32)
            near_sky, sky_colours = sky_of(pixels, depth, eye.usable)
            maps = np.dstack([depth, eye.rays[..., 3], eye.usable * edge_weights(depth, patch_m), near_sky])
            shutter = np.r_[view.velocity, camera.readout_s]
            image = invert(view.map_from_camera), eye.lens.packed, pixels, maps, sky_colours, shutter
            take_samples(chosen, (surfaces.patches.rows, spans, surfaces.points.rows), image, patch_m, samples)
        return chosen, samples

    def _depth_path(self, number: int) -> Path:
        return self.folder / f"depth_{number}"
