"""Files that describe one lens: ROS `camera_info`, OpenCV FileStorage, and its use by Autoware and camodocal."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from livissfm_ros.errors import InputError
from livissfm_ros.geometry.poses import make_pose
from livissfm_ros.recording.calibration.facts import IMU, LIDAR, Calibration, CameraFacts, Link, View
from livissfm_ros.recording.calibration.values import Values

MATRIX_KEYS = ("camera_matrix", "cameraMatrix", "Camera_Matrix", "CameraMat", "K", "k")
_DISTORTION_KEYS = (
    "distortion_coefficients",
    "distCoeffs",
    "dist_coeffs",
    "Distortion_Coefficients",
    "DistCoeff",
    "D",
    "d",
)
_MODELS = {
    "plumb_bob": "pinhole",
    "rational_polynomial": "pinhole",
    "equidistant": "equidistant",
    "fisheye": "equidistant",
}


def lone_camera(file: Values, format: str, *views: View) -> Calibration:
    """Such a file names no topic, so its camera goes by `camera_name` and by the file's own name."""
    stem, name = Path(file.source).stem, file.text("camera_name", "")
    names = (stem, name, name.rpartition("/")[2], *re.findall(r"[a-zA-Z]{3,}[-_]?\d*", stem))
    return Calibration((CameraFacts(file.source, format, file.source, tuple(dict.fromkeys(names)), views=views),))


def read_matrices(file: Values) -> Calibration:
    """A `camera_info` file, an echoed CameraInfo message, or what OpenCV's calibration samples write."""
    width, height = (file.first_of(f"image_{side}", f"image_{side.title()}", side) for side in ("width", "height"))
    size = (file.number(width), file.number(height)) if width in file or height in file else None
    if size is None and (both := file.first_of("ImageSize", "image_size", "imageSize")) in file:
        size = tuple(file.numbers(both, 2))
    intrinsics = file.intrinsics(file.first_of(*MATRIX_KEYS))
    key = file.first_of(*_DISTORTION_KEYS)
    model = _model(file, key)
    distortion = file.numbers(key, *((4, 5) if model == "equidistant" else (0, 4, 5, 8, 12, 14)))
    supported = 4 if model == "equidistant" else 8
    if distortion[supported:].any():
        raise file.refuse(
            key, f"has terms past the {supported} that the {model} model supports. Calibrate without them"
        )
    views = [file.view(model, size, intrinsics, distortion[:supported])]
    projection, rectification = (
        file.first_of("projection_matrix", "P", "p"),
        file.first_of("rectification_matrix", "R", "r"),
    )
    if projection in file and file.numbers(projection, 12).any():
        turned = rectification in file and file.numbers(rectification, 9).any()
        pose = make_pose(file.rotation(rectification).T if turned else np.eye(3), np.zeros(3))
        view = file.view("pinhole", size, file.intrinsics(projection, 4), rectified=True, camera_from_view=pose)
        view.baseline_m[:2] = -file.numbers(projection)[[3, 7]] / (view.lens.fx, view.lens.fy)
        views.append(view)
    lens = lone_camera(file, "camera_info or OpenCV", *views)
    if "CameraExtrinsicMat" in file:  # Autoware inverts it to project a LiDAR point
        return lens + Calibration(links=(Link(LIDAR, file.source, file.pose("CameraExtrinsicMat")),))
    return lens


def _model(file: Values, key: str) -> str:
    if file.text(name := file.first_of("distortion_model", "DistModel"), ""):
        return _MODELS[file.choice(name, _MODELS)]
    if "fisheye_model" in file:
        return (
            "equidistant" if file.choice("fisheye_model", ("0", "1", "false", "true")) in ("1", "true") else "pinhole"
        )
    if len(file.numbers(key)) == 4:
        raise file.refuse(
            key,
            "has four numbers, which fits both of OpenCV's lens models. "
            "Add the line 'distortion_model: equidistant' (cv::fisheye) or 'distortion_model: plumb_bob'",
        )
    return "pinhole"


def read_camodocal(file: Values) -> Calibration:
    kind = file.choice("model_type", ("pinhole", "pinhole_full", "mei", "kannala_brandt"))
    size, projection = file.named("image_width image_height"), file.part("projection_parameters")
    if kind == "kannala_brandt":
        view = file.view("equidistant", size, projection.named("mu mv u0 v0"), projection.named("k2 k3 k4 k5"))
    elif kind == "mei":
        distortion = (
            file.part("mirror_parameters").number("xi"),
            *file.part("distortion_parameters").named("k1 k2 p1 p2"),
        )
        view = file.view("unified", size, projection.named("gamma1 gamma2 u0 v0"), distortion)
    else:
        terms = file.part("distortion_parameters")
        rational = terms.named("k3 k4 k5 k6", 0.0)
        distortion = (*terms.named("k1 k2 p1 p2"), *(rational if any(rational) else ()))
        view = file.view("pinhole", size, projection.named("fx fy cx cy"), distortion)
    lens = lone_camera(file, "OpenCV", view)
    if "extrinsicRotation" in file:  # VINS-Mono's
        pose = file.split_pose("extrinsicRotation", "extrinsicTranslation")
        return lens + Calibration(links=(Link(IMU, file.source, pose),))
    return lens


def parse_xml(text: str, source: str) -> ElementTree.Element:
    if "<!DOCTYPE" in text:
        raise InputError(f"{source} has a DOCTYPE, which no calibration has. Check that it is the right file.")
    try:
        return ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"{source} is not valid XML: {error}. Check the tags.") from None


def storage_document(root: ElementTree.Element) -> dict[str, Any]:
    """FileStorage's XML in the shape of its YAML. Calibrations go two levels deep."""

    def content(element: ElementTree.Element) -> str:
        return (element.text or "").strip().strip('"')

    return {node.tag: {leaf.tag: content(leaf) for leaf in node} if len(node) else content(node) for node in root}
