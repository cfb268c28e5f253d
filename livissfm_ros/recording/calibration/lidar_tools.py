"""Files of the LiDAR-camera tools FAST-LIVO 1 and 2, FAST-Calib, R3LIVE and direct_visual_lidar_calibration."""

import numpy as np

from livissfm_ros.geometry.poses import make_pose
from livissfm_ros.recording.calibration.facts import IMU, LIDAR, Calibration, CameraFacts, Link
from livissfm_ros.recording.calibration.lenses import lone_camera
from livissfm_ros.recording.calibration.values import Values

_LIVOX = 1  # FAST-LIVO2's `lidar_type`
_DIRECT_MODELS = {
    "plumb_bob": "pinhole",
    "rational_polynomial": "pinhole",
    "fisheye": "equidistant",
    "equidistant": "equidistant",
    "omnidir": "unified",
    "equirectangular": "equirectangular",
}


def read_fast_livo2(file: Values) -> Calibration:
    """Its main file: topics, extrinsics and clocks. The lens is in a file of its own."""
    common, extrinsics, times = (
        file.optional_part("common"),
        file.part("extrin_calib"),
        file.optional_part("time_offset"),
    )
    links = [_camera_from_lidar(extrinsics)]
    if "extrinsic_R" in extrinsics:
        links.append(Link(IMU, LIDAR, extrinsics.split_pose("extrinsic_R", "extrinsic_T")))
    # It adds each offset to that sensor's stamps, but never shifts Livox messages.
    offset_s = sum(times.named("img_time_offset exposure_time_init", 0.0))
    if file.optional_part("preprocess").number("lidar_type", _LIVOX) != _LIVOX:
        offset_s -= times.number("lidar_time_offset", 0.0)
    camera = CameraFacts(
        file.source, "FAST-LIVO2", file.source, topic=common.text("img_topic", ""), clock_offset_s=offset_s
    )
    return Calibration((camera,), tuple(links), lidar_topic=common.text("lid_topic", ""))


def read_fast_livo2_camera(file: Values) -> Calibration:
    """`scale` is how far FAST-LIVO2 shrinks images for itself; the numbers are for the full size."""
    fisheye = file.choice("cam_model", ("pinhole", "equidistantcamera")) != "pinhole"
    # A pinhole may have no distortion at all, but one absent term of four is a slip.
    keys = "k1 k2 k3 k4" if fisheye else "cam_d0 cam_d1 cam_d2 cam_d3"
    distortion = file.named(keys) if fisheye or any(key in file for key in keys.split()) else []
    size, intrinsics = file.named("cam_width cam_height"), file.named("cam_fx cam_fy cam_cx cam_cy")
    view = file.view("equidistant" if fisheye else "pinhole", size, intrinsics, distortion)
    lens = lone_camera(file, "FAST-LIVO2 camera", view)
    return lens + Calibration(links=(_camera_from_lidar(file),)) if "Rcl" in file else lens


def read_fast_calib(file: Values) -> Calibration:
    """Its result of several scenes, which is the extrinsic alone. That of one scene is FAST-LIVO2's camera file too."""
    return lone_camera(file, "FAST-Calib") + Calibration(links=(_camera_from_lidar(file),))


def read_fast_livo(file: Values) -> Calibration:
    """The main file of the first version. Its camera file is like the second's."""
    camera, mapping = file.part("camera"), file.optional_part("mapping")
    links = [_camera_from_lidar(camera)]
    if "extrinsic_R" in mapping:
        links.append(Link(IMU, LIDAR, mapping.split_pose("extrinsic_R", "extrinsic_T")))
    topic, offset_s = camera.text("img_topic", ""), file.number("delta_time", 0.0)
    facts = CameraFacts(file.source, "FAST-LIVO", file.source, topic=topic, clock_offset_s=offset_s)
    return Calibration((facts,), tuple(links), lidar_topic=file.optional_part("common").text("lid_topic", ""))


def read_r3live(file: Values) -> Calibration:
    """The camera's pose is in the IMU's frame. R3LIVE gives that the LiDAR's axes, and compiles in their offset."""
    camera = file.part("r3live_vio")
    size, distortion = camera.named("image_width image_height"), camera.numbers("camera_dist_coeffs", 5)
    view = camera.view("pinhole", size, camera.intrinsics("camera_intrinsic"), distortion)
    # It takes the delay off the LiDAR's stamps.
    offset_s = file.optional_part("r3live_lio").number("lidar_time_delay", 0.0)
    facts = CameraFacts(file.source, "R3LIVE", file.source, views=(view,), clock_offset_s=offset_s)
    link = Link(IMU, file.source, camera.split_pose("camera_ext_R", "camera_ext_t"))
    return Calibration((facts,), (link,), guesses=(Link(IMU, LIDAR, np.eye(4)),))


def _camera_from_lidar(part: Values) -> Link:
    return Link(part.source, LIDAR, part.split_pose("Rcl", "Pcl"))


def read_direct(file: Values) -> Calibration:
    camera, meta, results = file.part("camera"), file.optional_part("meta"), file.optional_part("results")
    model = _DIRECT_MODELS[camera.choice("camera_model", _DIRECT_MODELS)]
    if model == "equirectangular":  # its intrinsics are the image's size
        width, height = camera.numbers("intrinsics", 2)
        view = camera.view(
            model, (width, height), (width / 2 / np.pi, height / np.pi, width / 2 - 0.5, height / 2 - 0.5)
        )
    else:
        intrinsics = camera.numbers("intrinsics", 5 if model == "unified" else 4)  # xi comes last
        view = camera.view(model, None, intrinsics[:4], (*intrinsics[4:], *camera.numbers("distortion_coeffs")))
    if "T_lidar_camera" not in results:
        raise file.refuse("results.T_lidar_camera", "is missing. Finish the calibration with that tool's `calibrate`")
    key = "T_lidar_camera"
    numbers = results.numbers(key, 7)  # x y z qx qy qz qw
    link = Link(
        LIDAR, file.source, make_pose(results.quaternion(key, numbers[3:]), results.translation(key, numbers[:3]))
    )
    topic = meta.text("image_topic", "")
    facts = CameraFacts(file.source, "direct_visual_lidar_calibration", file.source, topic=topic, views=(view,))
    return Calibration((facts,), (link,), lidar_topic=meta.text("points_topic", ""))
