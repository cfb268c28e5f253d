"""The localization node, beside live drivers or `ros2 bag play`."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, LogInfo, OpaqueFunction

from livissfm_ros.ros.launching import common_arguments, flag, paths, robots_node, rviz_node


def generate_launch_description():
    saved = DeclareLaunchArgument("map", description="Output folder of a finished run or merge.")
    arguments = [argument for argument in common_arguments("", rviz=False) if argument.name != "out"]
    return LaunchDescription([saved, *arguments, OpaqueFunction(function=start)])


def start(context):
    parameters = {"map": paths(context, "map", several=False), "calib": paths(context, "calib")}
    actions = robots_node(context, "localization", parameters)
    if flag(context, "rviz"):
        actions.append(rviz_node(context, "localization") or LogInfo(msg="RViz is not installed, so nothing is shown."))
    return actions
