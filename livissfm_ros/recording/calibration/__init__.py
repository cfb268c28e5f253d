"""Calibration files of many tools, merged with what a bag says into a Rig."""

from livissfm_ros.recording.calibration.assembly import assemble_rig
from livissfm_ros.recording.calibration.facts import Calibration, ImageStream
from livissfm_ros.recording.calibration.native import rig_to_text, write_calibration
from livissfm_ros.recording.calibration.reading import read_calibration, rig_from_text

__all__ = [
    "Calibration",
    "ImageStream",
    "assemble_rig",
    "read_calibration",
    "rig_from_text",
    "rig_to_text",
    "write_calibration",
]
