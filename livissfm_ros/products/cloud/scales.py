"""The sizes that fusion takes from the data, so that one set of defaults serves a room and a highway."""

from dataclasses import dataclass

import numpy as np

from livissfm_ros.mapping.map_result import MapResult
from livissfm_ros.products.cloud.sweeps import Sweeps
from livissfm_ros.settings.cloud import CloudSettings

_ROUND_RESOLUTIONS_M = np.array([0.01, 0.02, 0.03, 0.05, 0.1, 0.2])
_FINEST_M = 1e-4
_PATCHES_PER_TILE = 64


@dataclass(frozen=True)
class Scales:
    resolution_m: float  # 0 keeps every point
    patch_m: float  # the cube whose points share a normal and a choice of images; a whole number of voxels
    reach_m: float  # returns from farther away are left out
    noise_m: float

    @property
    def tile_m(self) -> float:
        return self.patch_m * _PATCHES_PER_TILE


def choose_scales(sweeps: Sweeps, result: MapResult, settings: CloudSettings) -> Scales:
    scans = (own.scan(index) for visit in sweeps.by_visit() for own in visit.by_lidar() for index in visit.spread(8))
    ranges = np.linalg.norm(np.concatenate([scan.points for scan in scans], dtype=float), axis=1)
    ranges = ranges[(ranges > max(result.min_range_m, 1.0)) & (ranges < result.max_range_m)]
    typical_m = float(np.median(ranges)) if len(ranges) else 1.0
    wanted_m = max(1.5 * result.noise_m, typical_m / 150)
    resolution_m = settings.resolution_m or float(
        _ROUND_RESOLUTIONS_M[np.argmin(np.abs(np.log(_ROUND_RESOLUTIONS_M / wanted_m)))]
    )
    patch_m = float(np.clip(typical_m / 25, 0.18, 0.8))
    if settings.every_point or resolution_m < _FINEST_M:
        resolution_m = 0.0
    else:
        patch_m = resolution_m * max(1, round(patch_m / resolution_m))
    return Scales(resolution_m, patch_m, 2 * result.max_range_m, result.noise_m)
