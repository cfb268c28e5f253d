"""What the mapper knows, so far or in the end."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import invert, transform
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.sensors.rig import Rig

# `fit` is the share of points on the map's surfaces. `constraint` is how well geometry holds the weakest direction,
# from 0 to 1/3. `unknown` marks a scan whose pose neither geometry nor cameras hold in some direction.
SCAN = np.dtype([("stamp_ns", "i8"), ("fit", "f4"), ("constraint", "f4"), ("degenerate", "?"), ("unknown", "?")])
VISIT_GAP_NS = 60 * 10**9
IMAGE = np.dtype([("camera", "i4"), ("stamp_ns", "i8"), ("inliers", "i4")])
# `image` and `landmark` are rows of the piece's arrays; `pixel` is in the image as recorded.
OBSERVATION = np.dtype([("image", "i4"), ("landmark", "i4"), ("pixel", "f4", 2)])


@dataclass
class Piece:
    """A stretch, or several joined ones, in one frame. It lists registered scans and images only, in time order."""

    trajectory: Trajectory  # valid while the listed scans and images were taken, not within gaps
    scans: Array
    images: Array = field(default_factory=lambda: np.zeros(0, IMAGE))
    landmarks: Array = field(default_factory=lambda: np.zeros((0, 3)))
    observations: Array = field(default_factory=lambda: np.zeros(0, OBSERVATION))

    def map_from_cameras(self, rig: Rig) -> Array:
        """The pose of each image's optical frame."""
        extrinsics = np.array([camera.lidar_from_camera for camera in rig.cameras]).reshape(-1, 4, 4)
        return self.trajectory.at(self.image_times(rig)) @ extrinsics[self.images["camera"]]

    def moved(self, poses: Array, rig: Rig) -> Piece:
        """With these poses at its knots. Each landmark goes with an image that sees it."""
        old = self.trajectory
        new, times = Trajectory.from_poses(old.origin_ns, old.times, poses), np.zeros(len(self.landmarks))
        times[self.observations["landmark"]] = self.image_times(rig)[self.observations["image"]]
        return replace(self, trajectory=new, landmarks=transform(new.at(times) @ invert(old.at(times)), self.landmarks))

    def image_times(self, rig: Rig) -> Array:
        return self.trajectory.seconds(self.images["stamp_ns"]) + rig.lags_s(self.images)


@dataclass(frozen=True)
class Loop:
    earlier_ns: int  # stamps of two registered scans
    later_ns: int
    source: str  # "lidar" or "images"


@dataclass(frozen=True)
class Doubt:
    """A time in which the path may be wrong."""

    start_ns: int
    end_ns: int
    reason: str  # why, and what to do


@dataclass(frozen=True)
class Visit:
    """One recording in a merged map. Their clocks may overlap, so there each has its stamps shifted after the last."""

    name: str
    start_ns: int  # of its first scan, as shifted
    shift_ns: int
    cameras: int  # how many of the rig's are its own, after those of the visits before
    lidar: Rig  # without cameras
    intensity_gain: float = 1.0


@dataclass
class MapResult:
    pieces: list[Piece]  # the first is the map; any others could not be joined to it, and have frames of their own
    rig: Rig  # refined, with the masks that were found
    initial_rig: Rig
    scans: int  # offered, registered or not
    images: int
    loops: list[Loop] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)  # in time order
    warnings: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)  # per stage
    noise_m: float = 0.02  # the LiDAR's, as measured
    min_range_m: float = 0.0  # nearer points were left out of registration, and may be the operator or the vehicle
    max_range_m: float = 100.0
    intensity_scale: float = 1.0  # takes the sensor's intensity to about 0..255
    up: tuple[float, ...] = ()  # in the map, once the results have been written
    visits: list[Visit] = field(default_factory=list)  # none, unless it is merged

    def recorded_ns(self, stamps_ns: Array) -> Array:
        """Stamps as their own recording has them."""
        if not self.visits:
            return stamps_ns
        rows = np.searchsorted([visit.start_ns - VISIT_GAP_NS // 2 for visit in self.visits[1:]], stamps_ns)
        return stamps_ns - np.array([visit.shift_ns for visit in self.visits])[rows]
