"""The sensors and how they sit together."""

from dataclasses import dataclass

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.camera import Camera


@dataclass(frozen=True, eq=False)
class RigCamera:
    name: str
    lens: Camera  # for the size of the images as they are recorded
    lidar_from_camera: Array  # of the optical frame: x right, y down, z forward
    clock_offset_s: float = 0.0  # added to an image's stamp, it gives the LiDAR's time
    topic: str = ""
    frame: str = ""
    mask: Array | None = None  # bool, True where pixels are usable; of any size, stretched over the image
    rectified_lens: Camera | None = None  # what the lens would be if the driver had rectified the images after all


@dataclass(frozen=True, eq=False)
class Rig:
    cameras: tuple[RigCamera, ...] = ()
    lidar_frame: str = ""
    elevation_offset_rad: float = 0.0  # added to the elevation of every LiDAR beam; measured anew by each run
