"""Map a bag: the reader node, the mapping node and RViz."""

import hashlib
import uuid
from pathlib import Path

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, LogInfo, OpaqueFunction, Shutdown

from livissfm_ros.ros.launching import common_arguments, failure, flag, node, paths, rviz_node


def generate_launch_description():
    bag = DeclareLaunchArgument("bag", description="Bag or KITTI folder, or several bags with commas between.")
    return LaunchDescription(
        [bag, *common_arguments("named after the bag,", rviz=True), OpaqueFunction(function=start)]
    )


def start(context):
    bags = paths(context, "bag")
    running = set()

    def on_exit(name):
        def handle(event, context):
            running.discard(name)
            if context.is_shutdown:
                return None
            if event.returncode and name != "rviz":
                raise failure(name, event.returncode)
            # The reader exits when the map is written. The mapping node then stays for as long as RViz does.
            return Shutdown(reason="The map is written.") if rviz and running <= {"mapping"} else None

        running.add(name)
        return handle

    actions, rviz = [], None
    if flag(context, "rviz"):
        rviz = rviz_node(context, on_exit=on_exit("rviz"))
        actions.append(rviz or LogInfo(msg="RViz is not installed, so the map is not shown."))
    # Its own topics for each launch, or two launches on one network would feed each other.
    link = f"livissfm/_link_{uuid.uuid4().hex[:8]}"
    reader = {"link": link, "bag": bags, "calib": paths(context, "calib")}
    out = paths(context, "out", several=False) or default_out(bags)
    mapping = {"link": link, "out": out, "keep_showing": rviz is not None}
    return [
        node(context, "reader_node", reader, on_exit=on_exit("reader")),
        node(context, "mapping_node", mapping, on_exit=on_exit("mapping")),
        *actions,
    ]


def default_out(bags):
    """The same for the same bags, so that a run resumes, and another for a bag of the same name elsewhere."""
    digest = hashlib.sha256(repr(bags).encode()).hexdigest()[:6]
    return [str(Path.cwd() / f"livissfm_{Path(bag).stem}_{digest}") for bag in bags[:1]]
