"""The nodes' entry points. They import late, because threads must be set up before NumPy loads."""

import importlib.util
import sys

from livissfm_ros.runtime import prepare_process


def mapping_node() -> None:
    _prepare()
    from livissfm_ros.ros.mapping_node import MappingNode
    from livissfm_ros.ros.process import run_node

    sys.exit(run_node("livissfm", MappingNode))


def reader_node() -> None:
    _prepare()
    from livissfm_ros.ros.process import run_node
    from livissfm_ros.ros.reader_node import ReaderNode

    sys.exit(run_node("livissfm_reader", ReaderNode))


def localization_node() -> None:
    _prepare()
    from livissfm_ros.ros.localization_node import LocalizationNode
    from livissfm_ros.ros.process import run_node

    sys.exit(run_node("livissfm", LocalizationNode))


def _prepare() -> None:
    prepare_process()
    if importlib.util.find_spec("rclpy") is None:
        sys.exit("The nodes need ROS 2: source its setup file first. `livissfm run` maps a bag without ROS.")
