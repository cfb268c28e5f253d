"""What a subscriber on RViz's topics adds to a run of the two nodes.

python benchmarks/publishing.py BAG [--repeats N] [--all]
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

os.environ.update(ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST", ROS_DOMAIN_ID=str(1 + os.getpid() % 100))
os.environ.pop("ROS_STATIC_PEERS", None)
if os.environ.get("ROS_DISTRO") == "humble":
    os.environ["ROS_LOCALHOST_ONLY"] = "1"

import rclpy
import yaml
from nav_msgs import msg as nav_msgs
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import MarkerArray

LAYOUT = Path(__file__).resolve().parents[1] / "rviz" / "livissfm.rviz"
KINDS = {kind.__name__: kind for kind in (MarkerArray, PointCloud2, nav_msgs.Path, nav_msgs.Odometry)}


def shown_topics(everything):
    displays = yaml.safe_load(LAYOUT.read_text())["Visualization Manager"]["Displays"]
    displays = [each for each in displays if "Topic" in each and (everything or each["Enabled"])]
    return {each["Topic"]["Value"]: KINDS[each["Class"].split("/")[1]] for each in displays}


def start(executable, parameter, log):
    code = f"from livissfm_ros.ros.main import {executable}; {executable}()"
    arguments = ["--ros-args", "-p", "link:=bag", "-p", parameter]
    return subprocess.Popen([sys.executable, "-c", code, *arguments], stdout=log, stderr=log)


def measure(bag, topics):
    """The run's wall time, the mapping node's CPU time, and the number of messages heard on each topic."""
    node, heard = rclpy.create_node("subscriber"), Counter()
    for topic, kind in topics.items():
        # Left serialised: unpacking is the subscriber's own cost, and RViz does it in C++.
        node.create_subscription(kind, topic, lambda _, topic=topic: heard.update([topic]), 10, raw=True)
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        start_s = time.monotonic()
        reader = start("reader_node", f"bag:='{bag.absolute()}'", log)
        mapper = start("mapping_node", f"out:='{folder}'", log)
        while not (ended := os.wait4(mapper.pid, os.WNOHANG))[0]:
            rclpy.spin_once(node, timeout_sec=0.05)
        wall_s = time.monotonic() - start_s
        if reader.wait() or ended[1]:
            log.seek(0)
            sys.exit(log.read())
    node.destroy_node()
    if silent := topics.keys() - heard.keys():
        sys.exit(f"Nothing was published on {', '.join(silent)}.")
    return wall_s, ended[2].ru_utime + ended[2].ru_stime, heard


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("bag", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--warm", action="store_true", help="the kernels are cached already")
    parser.add_argument("--all", action="store_true", help="also the displays that are not ticked")
    options = parser.parse_args()
    topics = shown_topics(options.all)
    rclpy.init(args=[])
    if not options.warm:
        measure(options.bag, topics)
    runs = {False: [], True: []}
    for subscribe in [False, True] * options.repeats:
        wall_s, cpu_s, heard = measure(options.bag, topics if subscribe else {})
        runs[subscribe].append((wall_s, cpu_s))
        counts = ", ".join(f"{topic.split('/', 2)[-1]} {count}" for topic, count in sorted(heard.items()))
        print(f"wall {wall_s:.1f} s, CPU {cpu_s:.1f} s: {counts or 'no subscriber'}", flush=True)
    for column, name in enumerate(("Wall time", "CPU time of the mapping node")):
        alone, watched = (statistics.median(run[column] for run in runs[key]) for key in (False, True))
        print(f"{name}: {alone:.1f} s alone, {watched:.1f} s with subscribers ({watched / alone - 1:+.1%})")


if __name__ == "__main__":
    main()
