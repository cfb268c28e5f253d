"""What goes wrong between the sensors and the bag."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from livissfm_ros.geometry.poses import apply_step
from livissfm_ros.sensors.frames import Image, Scan
from livissfm_ros.sensors.rig import Rig, RigCamera
from livissfm_ros.simulation.camera import encode
from livissfm_ros.simulation.lidar import START_NS, LabelledScan
from livissfm_ros.simulation.options import Faults

Frame = LabelledScan | Image


def true_rig(rig: Rig, faults: Faults) -> Rig:
    cameras = () if faults.drop_cameras else rig.cameras
    clock = {"clock_offset_s": faults.clock_offset_s, "clock_drift": faults.clock_drift, "clock_origin_ns": START_NS}
    return replace(rig, cameras=tuple(replace(camera, **clock) for camera in cameras))  # type: ignore[arg-type]


def published_rig(rig: Rig, faults: Faults, seed: int) -> Rig:
    """The rig as the bag describes it."""
    random, cameras = np.random.default_rng([seed, 12]), []
    for camera in rig.cameras:
        turn, shift = (vector / np.linalg.norm(vector) for vector in random.normal(size=(2, 3)))
        step = np.r_[np.radians(faults.extrinsic_error_deg) * turn, faults.extrinsic_error_m * shift]
        pose = apply_step(camera.lidar_from_camera, step)
        cameras.append(RigCamera(camera.name, camera.lens, pose, topic=camera.topic, frame=camera.frame))
    return replace(rig, cameras=tuple(cameras))


def spoil(frames: Iterable[Frame], faults: Faults, duration_s: float, revisit_s: float) -> Iterator[Frame]:
    dark_at_s = (duration_s - faults.dark_s) / 2 if faults.dark_at_s is None else faults.dark_at_s
    gap_ends_s = revisit_s + 2.0 if revisit_s + 4.0 < duration_s else (duration_s + faults.gap_s) / 2
    gap_at_s = gap_ends_s - faults.gap_s if faults.gap_at_s is None else faults.gap_at_s
    parts: list[LabelledScan] = []
    scans = 0
    for frame in frames:
        time_s = ((frame if isinstance(frame, Image) else frame.scan).stamp_ns - START_NS) * 1e-9
        if gap_at_s <= time_s < gap_at_s + faults.gap_s:
            parts = []
        elif isinstance(frame, LabelledScan):
            parts.append(frame)
            if len(parts) == faults.merge_scans:
                if scans % faults.keep_every_scan == 0:
                    yield _merged(parts)
                parts, scans = [], scans + 1
        elif not faults.drop_cameras:
            image = _darkened(frame) if dark_at_s <= time_s < dark_at_s + faults.dark_s else frame
            lag_s = (faults.clock_offset_s + faults.clock_drift * time_s) / (1 + faults.clock_drift)
            yield replace(image, stamp_ns=image.stamp_ns - round(lag_s * 1e9))


def _merged(parts: list[LabelledScan]) -> LabelledScan:
    scans, stamp_ns = [part.scan for part in parts], parts[0].scan.stamp_ns
    offsets_s = [np.asarray(scan.offsets_s) + np.float32((scan.stamp_ns - stamp_ns) * 1e-9) for scan in scans]
    intensity = np.concatenate([np.asarray(scan.intensity) for scan in scans])
    merged = Scan(stamp_ns, np.concatenate([scan.points for scan in scans]), intensity, np.concatenate(offsets_s))
    return LabelledScan(merged, np.concatenate([part.labels for part in parts]))


def _darkened(image: Image) -> Image:
    """Sensor noise and nothing else."""
    shape = np.shape(image.pixels())  # type: ignore[arg-type]
    return replace(image, encoded=encode(np.random.default_rng(image.stamp_ns).integers(0, 7, shape, np.uint8)))
