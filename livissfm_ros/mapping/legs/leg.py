"""One leg: the task of tracking some scans."""

from dataclasses import dataclass
from pathlib import Path

from livissfm_ros.errors import LivissfmError
from livissfm_ros.mapping.course import COURSE_CLASSES, Course
from livissfm_ros.mapping.storage.checkpoint import digest, load_state, save_state
from livissfm_ros.mapping.storage.intake import Intake
from livissfm_ros.mapping.storage.prepared import PreparedFrames
from livissfm_ros.mapping.tracking.local_map import LocalMap
from livissfm_ros.mapping.tracking.odometry import Odometry
from livissfm_ros.sensors.rig import Rig


@dataclass(frozen=True)
class Leg:
    intake: Intake
    overlap: int  # how many of its first scans the leg before has too
    rig: Rig
    cameras_in_use: list[int]
    wary: list[tuple[int, int]]
    origin_ns: int | None
    last: bool
    after: str = ""  # the leg whose tracker it takes over; without one it starts from nothing


def track_leg(leg: Leg, frames: PreparedFrames, folder: Path) -> str:
    """Returns the name under which it is stored. That stands for all it depends on, so no leg is tracked twice."""
    name = digest(leg)
    if load_state(folder / f"{name}.npz", COURSE_CLASSES):
        return name
    if leg.after:
        course = load_leg(folder, leg.after)
        course.rig, course.odometry.wary = leg.rig, leg.wary
    else:
        odometry = Odometry(joint=True, wary=leg.wary, origin_ns=leg.origin_ns)
        course = Course(rig=leg.rig, odometry=odometry, cameras_in_use=leg.cameras_in_use)
        for stamp_ns in leg.intake.scans[: leg.overlap]:
            course.track(stamp_ns, leg.intake.key_images, frames)
    course.undecodable = course.untimed = 0
    for stamp_ns in leg.intake.scans[leg.overlap :]:
        course.track(stamp_ns, leg.intake.key_images, frames)
    if leg.last:
        course.odometry.end_stretch(leg.rig)
    course.hear(frames, to_the_end=True)
    save_leg(course, folder, name)
    return name


def save_leg(course: Course, folder: Path, name: str) -> None:
    folder.mkdir(exist_ok=True)
    save_state(course, folder / f"{name}.npz", contested=True)


def load_leg(folder: Path, name: str, to_go_on: bool = True) -> Course:
    """Most of a leg is its tracker's map, which is read only to go on tracking."""
    if (course := load_state(folder / f"{name}.npz", COURSE_CLASSES, None if to_go_on else LocalMap)) is None:
        raise LivissfmError(f"{folder / name}.npz is missing or damaged. Delete {folder.parent}, and run it again.")
    return course
