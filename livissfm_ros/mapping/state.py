"""Everything that a mapper has worked out, which is what a checkpoint holds."""

from __future__ import annotations

from dataclasses import dataclass, field

from livissfm_ros.geometry.camera import Camera
from livissfm_ros.geometry.table import Table
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.lidar.sweep import Sweep
from livissfm_ros.lidar.voxel_map import VoxelMap
from livissfm_ros.mapping.assembly import Assembly
from livissfm_ros.mapping.calibration.lidar_check import LidarCheck
from livissfm_ros.mapping.loops.atlas import Atlas, Entry, Link
from livissfm_ros.mapping.loops.pose_graph import Edge, PoseGraph
from livissfm_ros.mapping.tracking.local_map import LocalMap, Member
from livissfm_ros.mapping.tracking.odometry import Frame, Odometry
from livissfm_ros.mapping.tracking.stretch import Stretch
from livissfm_ros.mapping.tracking.tracker import Tracker
from livissfm_ros.mapping.verdict.witness import Witness
from livissfm_ros.sensors.rig import Rig, RigCamera, RigLidar
from livissfm_ros.sensors.spin import Spin
from livissfm_ros.vision.view import View
from livissfm_ros.vision.visual_map import VisualMap


@dataclass
class State:
    rig: Rig
    believed: Rig  # before bundle adjustment, which is held to it
    odometry: Odometry
    cameras_in_use: list[int] | None  # None until they have been checked
    next_image: list[int]  # per camera, among its key images
    lidar_check: LidarCheck
    next_scan: int = 0
    next_check_s: float = 6.0  # of motion
    next_calibration: int = -1  # the scan after which calibration is refined on the way
    calibration_rests: bool = False  # from then on, only the clocks are followed
    atlas: Atlas = field(default_factory=Atlas)
    placed: tuple[int, int] = (0, 0)  # the stretch, and the first sweep of it that belongs to no place yet
    warnings: list[str] = field(default_factory=list)
    witnesses: list[Witness] = field(default_factory=list)  # one per stretch
    first_attempt: State | None = None  # while the recording is tracked again another way
    reconsidered: bool = False
    undecodable: int = 0
    untimed: int = 0
    pieces: list[Assembly] | None = None  # once the final adjustment has begun
    rounds: int = 0  # of it that are done


CLASSES = (
    *(State, Rig, RigCamera, Camera, Odometry, Frame, Tracker, Stretch, Trajectory, Table, VisualMap, View),
    *(LocalMap, Member, Sweep, VoxelMap, Atlas, Entry, Link, PoseGraph, Edge, Assembly, Witness),
    *(RigLidar, Spin, LidarCheck),
)
