"""Calibration files of many tools, merged with what a bag says into a Rig."""

from livissfm_ros.recording.calibration.facts import Calibration, ImageStream
from livissfm_ros.recording.calibration.native import rig_to_text, write_calibration
from livissfm_ros.recording.calibration.reading import calibration_for, read_calibration, rig_from_text
from livissfm_ros.recording.calibration.rig_building import assemble_rig

__all__ = [
    "Calibration",
    "ImageStream",
    "assemble_rig",
    "calibration_for",
    "read_calibration",
    "rig_from_text",
    "rig_to_text",
    "write_calibration",
]
