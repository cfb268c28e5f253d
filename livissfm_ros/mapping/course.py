"""Scans tracked in order and heard by witnesses: what the mapper and a leg have in common."""

from bisect import bisect_right
from dataclasses import dataclass, field

from livissfm_ros.geometry.camera import Camera
from livissfm_ros.geometry.table import Table
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.kernels import on_this_thread
from livissfm_ros.lidar.sweep import Sweep
from livissfm_ros.lidar.voxel_map import VoxelMap
from livissfm_ros.mapping.storage.prepared import PreparedFrames
from livissfm_ros.mapping.tracking.local_map import LocalMap, Member
from livissfm_ros.mapping.tracking.odometry import Frame, Odometry
from livissfm_ros.mapping.tracking.stretch import Stretch
from livissfm_ros.mapping.tracking.tracker import Tracker
from livissfm_ros.mapping.verdict.witness import Witness
from livissfm_ros.sensors.rig import Rig, RigCamera, RigLidar
from livissfm_ros.sensors.spin import Spin
from livissfm_ros.vision.view import View
from livissfm_ros.vision.visual_map import VisualMap

_SAME_MOMENT_NS = 2_000_000
_EARLIEST_IMAGE_NS = 10**9  # before the first scan


@dataclass(kw_only=True)
class Course:
    rig: Rig
    odometry: Odometry
    cameras_in_use: list[int] | None  # None until they have been checked
    last_images_ns: list[int] = field(default_factory=list)  # per camera, the stamp of the last that was taken
    witnesses: list[Witness] = field(default_factory=list)  # one per stretch
    undecodable: int = 0
    untimed: int = 0

    def track(self, stamp_ns: int, key_images: list[list[int]], frames: PreparedFrames) -> None:
        with on_this_thread():
            sweeps = frames.sweeps(stamp_ns)
            for sweep in sweeps:
                self.odometry.add(Frame(sweep, self.views_until(sweep, key_images, frames)), self.rig)
        self.untimed += bool(sweeps) and sweeps[0].span_s[0] == sweeps[0].span_s[1]

    def hear(self, frames: PreparedFrames, to_the_end: bool = False) -> None:
        """The sweeps that tracking has settled, or all."""
        stretches, first = self.odometry.stretches, max(len(self.witnesses) - 1, 0)
        self.witnesses += [Witness(self.rig.mounts) for _ in stretches[len(self.witnesses) :]]
        for stretch, witness in zip(stretches[first:], self.witnesses[first:], strict=True):
            rows = stretch.sweeps.rows[: None if to_the_end else self.odometry.settled(stretch)]
            witness.hear(stretch.trajectory, rows, frames.scan, complete=len(rows) == len(stretch.sweeps))

    def views_until(self, sweep: Sweep, key_images: list[list[int]], frames: PreparedFrames) -> list[View]:
        """Those that have not been taken yet."""
        if self.cameras_in_use and not self.last_images_ns:
            since_ns = sweep.stamp_ns - _EARLIEST_IMAGE_NS
            self.last_images_ns = [2 * since_ns - camera.lidar_stamp_ns(since_ns) for camera in self.rig.cameras]
        views, end_ns = [], sweep.stamp_ns + round(sweep.span_s[1] * 1e9) + _SAME_MOMENT_NS
        for number in self.cameras_in_use or ():
            camera, stamps = self.rig.cameras[number], key_images[number]
            for index in range(bisect_right(stamps, self.last_images_ns[number]), len(stamps)):
                if camera.lidar_stamp_ns(stamps[index]) > end_ns:
                    break
                self.last_images_ns[number] = stamps[index]
                if (features := frames.features(number, stamps[index])) is None:
                    self.undecodable += 1
                else:
                    views.append(View.of(number, camera, stamps[index], features))
        return sorted(views, key=lambda view: view.lidar_stamp_ns)


COURSE_CLASSES = (
    *(Course, Rig, RigCamera, RigLidar, Camera, Spin, Odometry, Frame, Tracker, Stretch, Trajectory, Table),
    *(VisualMap, View, LocalMap, Member, Sweep, VoxelMap, Witness),
)
