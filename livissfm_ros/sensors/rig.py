"""The sensors and how they sit together."""

from dataclasses import dataclass

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.camera import Camera
from livissfm_ros.sensors.spin import Spin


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
class RigLidar:
    lidar_from_sensor: Array  # its rays begin at this pose's position
    topic: str = ""
    frame: str = ""
    clock_offset_s: float = 0.0  # its scans' stamps already include it


@dataclass(frozen=True, eq=False)
class Rig:
    cameras: tuple[RigCamera, ...] = ()
    lidar_frame: str = ""
    elevation_offset_rad: float = 0.0  # added to the elevation of every LiDAR beam; measured anew by each run
    # Empty for one LiDAR whose rays begin at the origin of `lidar_frame`, which is the frame of the first one's clouds.
    lidars: tuple[RigLidar, ...] = ()
    stamped_at: float = 0.5  # how far through its sweep a scan without point times is stamped, from 0 to 1
    spin: Spin | None = None  # gives such scans their point times; measured anew by each run

    @property
    def mounts(self) -> Array:
        """Each LiDAR's `lidar_from_sensor`."""
        return np.array([lidar.lidar_from_sensor for lidar in self.lidars] or [np.eye(4)])
