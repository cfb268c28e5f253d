"""The mapping node alone, for live drivers or `ros2 bag play`."""

from launch import LaunchDescription
from launch.actions import LogInfo, OpaqueFunction

from livissfm_ros.ros.launching import common_arguments, flag, paths, robots_node, rviz_node


def generate_launch_description():
    return LaunchDescription([*common_arguments("livissfm_DATE_TIME", rviz=False), OpaqueFunction(function=start)])


def start(context):
    parameters = {"out": paths(context, "out", several=False), "calib": paths(context, "calib")}
    # After Ctrl-C the node finishes the map, and launch would kill it after five seconds.
    actions = robots_node(context, "mapping", parameters, sigterm_timeout="86400")
    if flag(context, "rviz"):
        actions.append(rviz_node(context) or LogInfo(msg="RViz is not installed, so the map is not shown."))
    return actions
