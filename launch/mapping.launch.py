"""The mapping node alone, for live drivers or `ros2 bag play`."""

from launch import LaunchDescription
from launch.actions import LogInfo, OpaqueFunction, RegisterEventHandler
from launch.event_handlers import OnShutdown

from livissfm_ros.ros.launching import common_arguments, failure, flag, node, paths, rviz_node


def generate_launch_description():
    return LaunchDescription([*common_arguments("livissfm_DATE_TIME", rviz=False), OpaqueFunction(function=start)])


def start(context):
    statuses = []

    def on_shutdown(event, _):
        # A failure must not take down a robot's stack that includes this file, so it counts only once nothing runs.
        if event.reason == "idle" and any(statuses):
            raise failure("mapping", statuses.pop())

    mapping = node(
        context,
        "mapping_node",
        {"out": paths(context, "out", several=False), "calib": paths(context, "calib")},
        on_exit=lambda event, _: statuses.append(event.returncode),
        # After Ctrl-C the node finishes the map, and launch would kill it after five seconds.
        sigterm_timeout="86400",
    )
    actions = [RegisterEventHandler(OnShutdown(on_shutdown=on_shutdown)), mapping]
    if flag(context, "rviz"):
        actions.append(rviz_node(context) or LogInfo(msg="RViz is not installed, so the map is not shown."))
    return actions
