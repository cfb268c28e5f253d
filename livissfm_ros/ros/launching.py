"""What the two launch files share."""

import atexit
import os
import tempfile
from pathlib import Path
from typing import Any

from ament_index_python.packages import PackageNotFoundError, get_package_prefix, get_package_share_directory
from launch.actions import DeclareLaunchArgument, RegisterEventHandler
from launch.conditions import evaluate_condition_expression
from launch.event_handlers import OnShutdown
from launch.launch_context import LaunchContext
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

PACKAGE = "livissfm_ros"
_SECTIONS = ("input.", "mapping.", "cloud.", "output.", "ros.")
_SHOWN = ("trajectory", "odometry", "scan", "landmarks", "map", "voxels", "loops", "cameras")
_VIEW = ("view/map", "view/path", "view/caption")


def common_arguments(out: str, rviz: bool) -> list[DeclareLaunchArgument]:
    arguments = {
        "out": ("", f"Folder for the results. By default {out} in the working folder."),
        "calib": ("", "Calibration file, or several with commas between."),
        "config": ("", "Settings file. A single setting is an argument too, as in cloud.resolution_m:=0.02."),
        "rviz": (str(rviz).lower(), "Show the map in RViz."),
        "namespace": ("", "Namespace of the nodes."),
        "use_sim_time": ("false", "Take the time from /clock."),
    }
    return [
        DeclareLaunchArgument(key, default_value=value, description=text) for key, (value, text) in arguments.items()
    ]


def flag(context: LaunchContext, name: str) -> bool:
    return evaluate_condition_expression(context, [LaunchConfiguration(name)])


def paths(context: LaunchContext, name: str, several: bool = True) -> list[str]:
    """Absolute, so that no YAML parser on the way to the node takes `2024` or `y` for anything but text."""
    text = context.launch_configurations[name]
    parts = text.split(",") if several and not os.path.exists(os.path.expanduser(text)) else [text]
    return [os.path.abspath(os.path.expanduser(part)) for part in parts if part]


def node(context: LaunchContext, executable: str, parameters: dict[str, Any], **options: Any) -> Node:
    """One of our nodes, with the settings file and the settings that were given as launch arguments."""
    given = {key: value for key, value in context.launch_configurations.items() if key.startswith(_SECTIONS)}
    given |= {"config": paths(context, "config", several=False), "use_sim_time": flag(context, "use_sim_time")}
    typed = {key: _typed(value) for key, value in (given | parameters).items() if value != []}
    return Node(
        package=PACKAGE,
        executable=executable,
        namespace=context.launch_configurations["namespace"] or None,
        parameters=[typed],
        output="screen",
        **options,
    )


def rviz_node(context: LaunchContext, name: str = "livissfm", **options: Any) -> Node | None:
    """None if RViz is not installed."""
    try:
        get_package_prefix("rviz2")
    except PackageNotFoundError:
        return None
    layout = Path(get_package_share_directory(PACKAGE), "rviz", f"{name}.rviz")
    if frame := context.launch_configurations.get("ros.map_frame"):
        layout = _with_map_frame(layout, frame)
    return Node(
        package="rviz2",
        executable="rviz2",
        namespace=context.launch_configurations["namespace"] or None,
        arguments=["-d", str(layout)],
        remappings=[(f"/livissfm/{topic}", f"livissfm/{topic}") for topic in (*_SHOWN, *_VIEW, "pose")],
        parameters=[{"use_sim_time": flag(context, "use_sim_time")}],
        **options,
    )


def _with_map_frame(layout: Path, frame: str) -> Path:
    """A copy, since RViz's command line cannot set the frame that the view follows."""
    folder = tempfile.TemporaryDirectory(prefix="livissfm-")
    atexit.register(folder.cleanup)
    copy = Path(folder.name, layout.name)
    copy.write_text(layout.read_text().replace(" Frame: map", f" Frame: {frame}"))
    return copy


def robots_node(context: LaunchContext, name: str, parameters: dict[str, Any], **options: Any) -> list[Any]:
    """Its failure must not take down a robot's stack that includes it, so it counts only once nothing runs."""
    statuses: list[int] = []

    def on_shutdown(event: Any, _: LaunchContext) -> None:
        if event.reason == "idle" and any(statuses):
            raise failure(name, statuses.pop())

    own = node(
        context, f"{name}_node", parameters, on_exit=lambda event, _: statuses.append(event.returncode), **options
    )
    return [RegisterEventHandler(OnShutdown(on_shutdown=on_shutdown)), own]


def failure(name: str, status: int) -> RuntimeError:
    """Raising is the only way to give `ros2 launch` an exit status other than 0."""
    if status < 0:
        return RuntimeError(f"The {name} node was killed by signal {-status}. What it had stored is kept.")
    return RuntimeError(f"The {name} node failed with status {status}. Its message above says why.")


def _typed(value: Any) -> ParameterValue:
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    return ParameterValue(value, value_type=list[str] if isinstance(value, list) else type(value))
