"""The JSON files of OpenCalib (SensorsCalibration): one lens, or one transform between two named sensors, in each."""

from livissfm_ros.recording.calibration.facts import LIDAR, Calibration, CameraFacts, Link, View
from livissfm_ros.recording.calibration.values import Values


def is_opencalib(file: Values) -> bool:
    return any(isinstance(entry, dict) and {"param", "sensor_name"} <= entry.keys() for entry in file.content.values())


def read_opencalib(file: Values) -> Calibration:
    return sum((_entry(file.part(key)) for key in file.content), Calibration())


def _entry(entry: Values) -> Calibration:
    name, numbers = entry.text("sensor_name"), entry.part("param")
    if entry.choice("param_type", ("intrinsic", "extrinsic")) == "intrinsic":
        size, distortion = numbers.named("img_dist_w img_dist_h"), numbers.numbers("cam_dist", 4, 5, 8)
        view = numbers.view("pinhole", size, numbers.intrinsics("cam_K"), distortion)
        return Calibration((_camera(entry, name, view),))
    target, target_from_sensor = entry.text("target_sensor_name"), numbers.pose("sensor_calib")
    if numbers.number("time_lag", 0.0):
        raise numbers.refuse("time_lag", "has no defined sign. Set it to 0, and use livissfm's 'clock_offset_s'")
    nodes = _node(target), _node(name)
    cameras = tuple(_camera(entry, each) for each in (name, target) if "cam" in each.lower())
    if not cameras and nodes.count(LIDAR) != 1:  # between two LiDARs, whose names must be those of their frames
        return Calibration(frames=(Link(target, name, target_from_sensor),))
    return Calibration(cameras, (Link(*nodes, target_from_sensor),))


def _node(name: str) -> str:
    return LIDAR if "lidar" in name.lower() else f"opencalib/{name}"


def _camera(entry: Values, name: str, *views: View) -> CameraFacts:
    return CameraFacts(entry.source, "OpenCalib", _node(name), (name, name.removesuffix("_camera")), views=views)
