"""Calibration as unknowns: per camera, one block for the extrinsic and one for the clock offset and the lens."""

from dataclasses import replace

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.camera import COEFFICIENTS, Camera
from livissfm_ros.geometry.poses import apply_step, step_between
from livissfm_ros.mapping.adjustment.factors import Factors, direct_links
from livissfm_ros.recording.rig import Rig

LENS_UNKNOWNS = 5  # log focal length, centre in focal lengths, and two coefficients
_COEFFICIENTS = {"pinhole": (0, 1), "equidistant": (0, 1), "unified": (1, 2), "double_sphere": (0, 1)}
# The prior of a single image. It is repeated for each: what a recording does not reveal in any one moment, it only
# seems to reveal by repeating the same small errors.
_SIGMAS = np.array([[0.1, 0.1, 0.1, 0.1, 0.1, 0.1], [0.2, 0.01, 0.01, 0.01, 0.01, 0.003]])


def stepped_lens(lens: Camera, step: Array) -> Camera:
    distortion = np.zeros(max(len(lens.distortion), min(len(COEFFICIENTS[lens.model]), 5)))
    distortion[: len(lens.distortion)] = lens.distortion
    distortion[list(_COEFFICIENTS[lens.model])] += step[3:]
    fx, fy = float(lens.fx * np.exp(step[0])), float(lens.fy * np.exp(step[0]))
    cx, cy = float(lens.cx + step[1] * lens.fx), float(lens.cy + step[2] * lens.fy)
    return replace(lens, fx=fx, fy=fy, cx=cx, cy=cy, distortion=tuple(distortion.tolist()))


def stepped_rig(rig: Rig, steps: Array) -> Rig:
    cameras = [
        replace(
            camera,
            lidar_from_camera=apply_step(camera.lidar_from_camera, extrinsic),
            clock_offset_s=camera.clock_offset_s + float(rest[0]),
            lens=stepped_lens(camera.lens, rest[1:]),
        )
        for camera, (extrinsic, rest) in zip(rig.cameras, steps.reshape(-1, 2, 6), strict=True)
    ]
    return replace(rig, cameras=tuple(cameras))


def calibration_prior(rig: Rig, believed: Rig, images_per_camera: Array, first_block: int) -> Factors:
    errors = np.zeros((len(rig.cameras), 2, 6))
    for error, camera, start in zip(errors, rig.cameras, believed.cameras, strict=True):
        lens, first = camera.lens, start.lens
        error[0] = step_between(start.lidar_from_camera, camera.lidar_from_camera)
        error[1, 0], error[1, 1] = camera.clock_offset_s - start.clock_offset_s, np.log(lens.fx / first.fx)
        error[1, 2:4] = (lens.cx - first.cx) / first.fx, (lens.cy - first.cy) / first.fy
        error[1, 4:] = (lens.packed - first.packed)[6:][list(_COEFFICIENTS[lens.model])]
    weights = (np.maximum(images_per_camera, 30)[:, None, None] / _SIGMAS**2).reshape(-1, 6)
    errors = errors.reshape(-1, 6)
    links = direct_links(first_block + np.arange(len(errors)))
    return Factors(links, weights[:, :, None] * np.eye(6), weights * errors, float((weights * errors**2).sum()) / 2)
