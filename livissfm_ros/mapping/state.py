"""Everything that a mapper has worked out, which is what a checkpoint holds."""

from __future__ import annotations

from dataclasses import dataclass, field

from livissfm_ros.mapping.assembly import Assembly
from livissfm_ros.mapping.calibration.lidar_check import LidarCheck
from livissfm_ros.mapping.course import COURSE_CLASSES, Course
from livissfm_ros.mapping.loops.atlas import Atlas, Entry, Link
from livissfm_ros.mapping.loops.pose_graph import Edge, PoseGraph
from livissfm_ros.sensors.rig import Rig


@dataclass
class Baton:
    """How far the relay of legs has come."""

    first_scan: int  # of the first leg
    leg_scans: int  # about how many each has
    last_leg: str  # the name of the one that the path ends with
    legs: int = 0  # that are in the path


@dataclass(kw_only=True)
class State(Course):
    believed: Rig  # before bundle adjustment, which is held to it
    lidar_check: LidarCheck
    next_scan: int = 0
    next_check_s: float = 6.0  # of motion
    next_calibration: int = 0  # the scan after which calibration is refined on the way, if it is
    calibration_rests: bool = False  # from then on, only the clocks are followed
    rigs: list[tuple[int, Rig]] = field(default_factory=list)  # as refined after so many scans
    baton: Baton | None = None  # once tracking has gone over to legs
    atlas: Atlas = field(default_factory=Atlas)
    placed: tuple[int, int] = (0, 0)  # the stretch, and the first sweep of it that belongs to no place yet
    warnings: list[str] = field(default_factory=list)
    first_attempt: State | None = None  # while the recording is tracked again another way
    reconsidered: bool = False
    pieces: list[Assembly] | None = None  # once the final adjustment has begun
    rounds: int = 0  # of it that are done


CLASSES = (State, Baton, LidarCheck, Atlas, Entry, Link, PoseGraph, Edge, Assembly, *COURSE_CLASSES)
