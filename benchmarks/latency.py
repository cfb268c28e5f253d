"""How old the localization node's poses are, on one core, while a bag plays at its real rate.

python benchmarks/latency.py BAG MAP [--core N]

A pose's age runs from when this process hears the scan to when it hears the pose.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ["ROS_DOMAIN_ID"] = str(1 + os.getpid() % 100)
os.environ.pop("ROS_STATIC_PEERS", None)
if os.environ.get("ROS_DISTRO") == "humble":
    os.environ["ROS_LOCALHOST_ONLY"] = "1"

import numpy as np
import rclpy
from geometry_msgs.msg import PoseWithCovarianceStamped
from sensor_msgs.msg import PointCloud2

from livissfm_ros.ros.messages import stamp_of
from livissfm_ros.ros.process import LATCHED

PLAYER = Path(__file__).resolve().parents[1] / "test" / "ros" / "bag_player.py"
NODE = "from livissfm_ros.ros.main import localization_node; localization_node()"
SILENCE_S = 3.0


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("bag", type=Path, help="with its scans on /lidar/points")
    parser.add_argument("map", type=Path)
    parser.add_argument("--core", default="0")
    options = parser.parse_args()
    rclpy.init(args=[])
    node, scans, poses, maps = rclpy.create_node("listener"), {}, {}, []
    for kind, topic, heard in (
        (PointCloud2, "/lidar/points", scans),
        (PoseWithCovarianceStamped, "/livissfm/pose", poses),
    ):
        node.create_subscription(kind, topic, lambda one, to=heard: to.setdefault(stamp_of(one), time.monotonic()), 100)
    node.create_subscription(PointCloud2, "/livissfm/map", maps.append, LATCHED)
    command = ["taskset", "-c", options.core, sys.executable, "-c", NODE, "--ros-args", "-p", f"map:='{options.map}'"]
    processes = [subprocess.Popen(command, env=os.environ | {"NUMBA_NUM_THREADS": "1"})]
    try:
        while not scans or time.monotonic() - max(scans.values()) < SILENCE_S:
            if any(process.poll() is not None for process in processes):
                sys.exit("The node or the player has ended.")
            if maps and len(processes) == 1:
                processes.append(subprocess.Popen([sys.executable, PLAYER, options.bag, "--reliable"]))
            rclpy.spin_once(node, timeout_sec=0.05)
    finally:
        for process in processes:
            process.kill()
    if not (ages_s := [heard_s - scans[stamp_ns] for stamp_ns, heard_s in poses.items() if stamp_ns in scans]):
        sys.exit("The rig was never located.")
    later = sum(stamp_ns >= min(poses) for stamp_ns in scans)
    print(f"Poses for {len(poses)} of the {later} scans from the first find on; {len(scans)} scans in all.")
    print("Age in s: median {:.3f}, 95 % {:.3f}, worst {:.3f}".format(*np.percentile(ages_s, (50, 95, 100))))
    print(f"Older than 0.15 s: {np.mean(np.array(ages_s) > 0.15):.1%}")


if __name__ == "__main__":
    main()
