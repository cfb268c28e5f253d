"""The cameras of the handheld scanner and of the car."""

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.camera import Camera
from livissfm_ros.geometry.poses import make_pose, rotation_matrix
from livissfm_ros.sensors.rig import Rig, RigCamera
from livissfm_ros.simulation.shapes import level_pose
from livissfm_ros.simulation.stage import LIDAR_FROM_HANDLE, Stage

FISHEYE_HALF_ANGLE = np.radians(95)
_BODY_FROM_OPTICAL = make_pose(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]), np.zeros(3))
_LENSES = {
    "pinhole": ("pinhole", (-0.08, 0.02, 0.0004, -0.0003, 0.0)),
    "rational": ("pinhole", (0.35, 0.02, 0.0004, -0.0003, 0.001, 0.5, 0.05, 0.002)),
    "equidistant": ("equidistant", (0.012, -0.004, 0.0006, -0.0001)),
    "unified": ("unified", (1.4, -0.05, 0.02, 0.0003, -0.0002)),
    "double_sphere": ("double_sphere", (-0.2, 0.58)),
}


def make_rig(stage: Stage) -> Rig:
    """Two fisheyes back to back, or a stereo pair, each a little off its nominal place and centre."""
    options, by_car, cameras = stage.options, stage.scene.by_car, []
    for index, (name, side) in enumerate([("left", 1), ("right", -1)][: options.cameras]):
        random = stage.random(7, index)
        if by_car:
            mount = level_pose((0.3, 0.27 * side, -0.1))
        else:
            mount = LIDAR_FROM_HANDLE @ level_pose((0.03, 0.05 * side, -0.1), side * np.pi / 2)
        askew = make_pose(rotation_matrix(random.normal(0, 0.01, 3)), random.normal(0, 0.002, 3))
        size = options.image_size or ((1024, 384) if by_car else (800, 800))
        lens = _make_lens(options.lens or ("pinhole" if by_car else "equidistant"), size, random.normal(0, 0.002, 2))
        topic, frame = f"/{name}/image/compressed", f"{name}_optical"
        pose = mount @ _BODY_FROM_OPTICAL @ askew
        cameras.append(RigCamera(name, lens, pose, topic=topic, frame=frame, readout_s=(0.0, options.readout_s)))
    return Rig(tuple(cameras), "lidar")


def _make_lens(name: str, size: tuple[int, int], off_centre: Array) -> Camera:
    if name == "equirectangular":
        return Camera.panorama(*size)
    (model, distortion), (width, height) = _LENSES[name], size
    angle, span = (np.radians(42), width) if model == "pinhole" else (FISHEYE_HALF_ANGLE, 0.985 * min(size))
    edge = Camera(model, 1, 1, 1.0, 1.0, 0.0, 0.0, distortion).project(np.array([[np.sin(angle), 0, np.cos(angle)]]))
    focal = float(span / 2 / edge[0, 0])
    cx, cy = (np.array(size) - 1) / 2 + off_centre * min(size)
    return Camera(model, width, height, focal, focal, float(cx), float(cy), distortion)
