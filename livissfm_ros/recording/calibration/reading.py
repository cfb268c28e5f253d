"""Which tool wrote a calibration file is told by its content."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from livissfm_ros.errors import InputError
from livissfm_ros.recording.calibration import kalibr, kitti, lenses, lidar_tools, native
from livissfm_ros.recording.calibration.facts import Calibration
from livissfm_ros.recording.calibration.values import Values
from livissfm_ros.sensors.rig import Rig, RigCamera
from livissfm_ros.settings.documents import parse_document
from livissfm_ros.settings.text import read_text

_SUFFIXES = (".yaml", ".yml", ".json", ".xml", ".txt")
_FORMATS = (
    "livissfm's own YAML (with 'cameras:'), Kalibr, ROS camera_info, OpenCV FileStorage, FAST-LIVO2, "
    "direct_visual_lidar_calibration, KITTI or KITTI-360"
)


def read_calibration(paths: Iterable[Path | str]) -> Calibration:
    """Combine files, later ones winning. A folder stands for the calibration files directly in it."""
    total = Calibration()
    for path in map(Path, paths):
        found = _read_folder(path) if path.is_dir() else _read_file(path)
        if found is None:
            raise InputError(f"{path} holds no calibration in a known format. Give {_FORMATS}.")
        total += found
    if total.warnings and not total.cameras:
        raise InputError(total.warnings[0])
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
        )
        for facts in calibration.cameras
    )
    return Rig(tuple(cameras), calibration.lidar_frame)


def _read_folder(folder: Path) -> Calibration | None:
    files = sorted(path for path in folder.glob("[!.]*") if path.suffix.lower() in _SUFFIXES and path.is_file())
    # Beside KITTI's calibration lie long lists of times and poses; beside ours, the report.
    files = [path for path in files if path.stem not in ("times", "poses", "report", "metadata")]
    found = [part for part in map(_read_file, files) if part and not part.warnings]
    return sum(found, Calibration()) if found else None


def _read_file(path: Path) -> Calibration | None:
    text, source = read_text(path), str(path)
    if text.lstrip().startswith("<"):
        return _read_document(lenses.parse_storage_xml(text, source), source)
    if lines := kitti.parse_kitti(text, source):
        return kitti.read_kitti(Values(lines, source))
    return _read_document(parse_document(text, source), source)


def _read_document(document: object, source: str) -> Calibration | None:
    if not isinstance(document, dict):
        return None
    if len(document) == 1:  # ROS 2 ports wrap their files as parameters of a node
        (inner,) = document.values()
        if isinstance(inner, dict) and "ros__parameters" in inner:
            return _read_document(inner["ros__parameters"], source)
    file = Values(document, source)
    if "extrin_calib" in file:
        return lidar_tools.read_fast_livo2(file)
    if "cam_model" in file:
        return lidar_tools.read_fast_livo2_camera(file)
    if "camera" in file and ("results" in file or "meta" in file):
        return lidar_tools.read_direct(file)
    if kalibr.camera_names(file):
        return kalibr.read_kalibr(file)
    if "model_type" in file:
        return lenses.read_camodocal(file)
    if any(key in file for key in lenses.MATRIX_KEYS):
        return lenses.read_matrices(file)
    return native.read_native(file) if any(key in file for key in native.KEYS) else None
