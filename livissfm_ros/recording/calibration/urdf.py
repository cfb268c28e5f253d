"""A robot's URDF, whose fixed joints say what /tf_static would."""

from xml.etree.ElementTree import Element

from scipy.spatial.transform import Rotation

from livissfm_ros.errors import InputError
from livissfm_ros.geometry.poses import make_pose
from livissfm_ros.recording.calibration.facts import Calibration, Link
from livissfm_ros.recording.calibration.values import Values


def read_urdf(robot: Element, source: str) -> Calibration:
    if any("xacro" in part.tag or "${" in "".join(part.attrib.values()) for part in robot.iter()):
        raise InputError(f"{source} has xacro macros. Expand them first: xacro {source} > robot.urdf")
    frames = [_link(joint, source) for joint in robot.findall("joint") if joint.get("type") == "fixed"]
    if not frames:
        raise InputError(f"{source} has no fixed joint, so it places no sensor. Check that it is the right file.")
    return Calibration(frames=tuple(frames))


def _link(joint: Element, source: str) -> Link:
    values = Values({part.tag: dict(part.attrib) for part in joint}, source, f"joint {joint.get('name')}.")
    origin = Values({"xyz": "0 0 0", "rpy": "0 0 0"} | values.content.get("origin", {}), source, values.prefix)
    origin.only(("xyz", "rpy"))
    # Roll, pitch and yaw turn about the parent's fixed axes, in that order.
    pose = make_pose(Rotation.from_euler("xyz", origin.numbers("rpy", 3)).as_matrix(), origin.translation("xyz"))
    parent, child = (values.part(end).text("link").lstrip("/") for end in ("parent", "child"))
    return Link(parent, child, pose)
