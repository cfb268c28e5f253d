"""Which tool wrote a calibration file is told by its content."""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from livissfm_ros.errors import InputError
from livissfm_ros.recording.calibration import basalt, kalibr, kitti, lenses, lidar_tools, native, opencalib, urdf
from livissfm_ros.recording.calibration.facts import Calibration
from livissfm_ros.recording.calibration.leftovers import refuse_leftovers
from livissfm_ros.recording.calibration.values import Values
from livissfm_ros.sensors.rig import Rig, RigCamera, RigLidar
from livissfm_ros.settings.documents import parse_document, refuse_missing_space
from livissfm_ros.settings.text import read_text

_SUFFIXES = (".yaml", ".yml", ".json", ".xml", ".txt", ".urdf")
_FORMATS = (
    "livissfm's own YAML (with 'cameras:'), Kalibr, ROS camera_info, OpenCV FileStorage, Autoware, Basalt, "
    "FAST-LIVO, FAST-Calib, R3LIVE, OpenCalib, direct_visual_lidar_calibration, KITTI, KITTI-360 or a URDF"
)


def read_calibration(paths: Iterable[Path | str]) -> Calibration:
    """Combine files, later ones winning. A folder stands for the calibration files directly in it."""
    total = Calibration()
    for path in map(Path, paths):
        found = _read_folder(path) if path.is_dir() else _read_file(path)
        if found is None:
            refuse_missing_space("" if path.is_dir() else read_text(path), str(path))
            raise InputError(f"{path} holds no calibration in a known format. Give {_FORMATS}.")
        total += found
    if total.warnings and not total.cameras:
        raise InputError(total.warnings[0])
    return total


def calibration_for(paths: Iterable[Path | str], use_cameras: bool) -> Calibration:
    """Without cameras, files only place LiDARs. One that cannot be read is then no reason to stop."""
    if use_cameras:
        return read_calibration(paths)
    total = Calibration()
    for path in paths:
        try:
            found = read_calibration([path])
            total += Calibration(lidar_frame=found.lidar_frame, lidars=found.lidars, frames=found.frames)
        except InputError as error:
            total += Calibration(warnings=(f"A calibration file is not used. {error}",))
    return total


def rig_from_text(text: str) -> Rig:
    """The inverse of `rig_to_text`."""
    calibration = native.read_native(Values(parse_document(text, "rig"), "rig"))
    poses = {link.b: link.a_from_b for link in calibration.links}
    if not all(facts.names and facts.views and facts.node in poses for facts in calibration.cameras):
        raise InputError("A saved rig lacks a camera's name, lens or extrinsic. Use the file as it was written.")
    cameras = (
        RigCamera(
            facts.names[0],
            facts.views[0].lens,
            np.array(poses[facts.node]),
            facts.clock_offset_s or 0.0,
            facts.topic,
            facts.frame,
            facts.mask,
            **facts.details,
        )
        for facts in calibration.cameras
    )
    lidars = (
        RigLidar(np.array(one.lidar_from_sensor), one.topic, one.frame, one.clock_offset_s)
        for one in calibration.lidars
    )
    return Rig(tuple(cameras), calibration.lidar_frame, lidars=tuple(lidars))


def _read_folder(folder: Path) -> Calibration | None:
    files = sorted(path for path in folder.glob("[!.]*") if path.suffix.lower() in _SUFFIXES and path.is_file())
    # Beside KITTI's calibration lie long lists of times and poses; beside ours, the report.
    files = [path for path in files if path.stem not in ("times", "poses", "report", "metadata")]
    found = [part for part in map(_read_file, files) if part and (part.cameras or not part.warnings)]
    return sum(found, Calibration()) if found else None


def _read_file(path: Path) -> Calibration | None:
    text, source = read_text(path), str(path)
    if text.lstrip().startswith("<"):
        root = lenses.parse_xml(text, source)
        if root.tag == "robot":
            return urdf.read_urdf(root, source)
        return _read_document(lenses.storage_document(root), source)
    if lines := kitti.parse_kitti(text, source):
        return _read_whole(kitti.read_kitti, Values(lines, source))
    return _read_document(parse_document(text, source), source)


def _read_document(document: object, source: str) -> Calibration | None:
    if not isinstance(document, dict):
        return None
    if len(document) == 1:  # ROS 2 ports wrap their files as parameters of a node
        (inner,) = document.values()
        if isinstance(inner, dict) and "ros__parameters" in inner:
            return _read_document(inner["ros__parameters"], source)
    file = Values(document, source)
    if "value0" in file and "T_imu_cam" in file.part("value0"):
        return _read_whole(basalt.read_basalt, file.part("value0"))
    reader = _reader_of(file)
    return _read_whole(reader, file) if reader else None


def _reader_of(file: Values) -> Callable[[Values], Calibration] | None:
    camera = file.content.get("camera")
    signs = (
        ("extrin_calib" in file, lidar_tools.read_fast_livo2),
        ("cam_model" in file, lidar_tools.read_fast_livo2_camera),
        (isinstance(camera, dict) and "Rcl" in camera, lidar_tools.read_fast_livo),
        ("r3live_vio" in file, lidar_tools.read_r3live),
        ("camera" in file and ("results" in file or "meta" in file), lidar_tools.read_direct),
        (kalibr.camera_names(file), kalibr.read_kalibr),
        ("model_type" in file, lenses.read_camodocal),
        (any(key in file for key in lenses.MATRIX_KEYS), lenses.read_matrices),
        (any(key in file for key in native.KEYS), native.read_native),
        ("Rcl" in file, lidar_tools.read_fast_calib),
        (opencalib.is_opencalib(file), opencalib.read_opencalib),
    )
    return next((reader for sign, reader in signs if sign), None)


def _read_whole(reader: Callable[[Values], Calibration], file: Values) -> Calibration:
    calibration = reader(file)
    refuse_leftovers(file)
    return calibration + Calibration(warnings=tuple(file.notes))
