"""What a subscriber on RViz's topics adds to a run of the two nodes, and what a refresh costs as the map grows.

python benchmarks/publishing.py BAG [--repeats N] [--all] [--warm] [--together] [--domain ID]
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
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
# Runs in the mapping node. Each call leaves its name, the scans mapped so far and its thread's CPU time.
TIMERS = """
import atexit, json, pathlib, time
from livissfm_ros.runtime import prepare_process
prepare_process()  # before NumPy loads
from livissfm_ros.ros.display import Display
from livissfm_ros.ros.view.sketch import Sketch
from livissfm_ros.ros.view.view import View
calls, scans = [], [0]
def timed(owner, name):
    method = getattr(owner, name)
    def call(self, *arguments, **options):
        if owner is Display:
            scans[0] = len(self._sketch.track)
        start_s = time.thread_time()
        method(self, *arguments, **options)
        calls.append((name, scans[0], time.thread_time() - start_s))
    setattr(owner, name, call)
for name in ("update", "show_final", "_refresh"):
    timed(Display, name)
timed(Sketch, "grow"), timed(View, "_send_picture"), timed(View, "_send_path")
atexit.register(lambda: pathlib.Path({path!r}).write_text(json.dumps(calls)))
"""
STEPS = {"grow": "painting", "_send_picture": "sending dots", "_send_path": "path", "_refresh": "latched topics"}


def shown_topics(everything):
    displays = yaml.safe_load(LAYOUT.read_text())["Visualization Manager"]["Displays"]
    displays = [each for each in displays if "Topic" in each and (everything or each["Enabled"])]
    return {each["Topic"]["Value"]: KINDS[each["Class"].split("/")[1]] for each in displays}


class Run(NamedTuple):
    wall_s: float
    cpu_s: float  # of the mapping node
    calls: list


def start(executable, arguments, log, before=""):
    code = f"{before}\nfrom livissfm_ros.ros.main import {executable}; {executable}()"
    arguments = ["--ros-args", "-p", "link:=bag", *arguments]
    return subprocess.Popen([sys.executable, "-c", code, *arguments], stdout=log, stderr=log)


def run_nodes(bag, aside=False):
    """`aside` keeps them clear of another pair, and of its subscriber."""
    extra = ["-r", "__ns:=/aside", "-p", "ros.publish_tf:=false"] if aside else []
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        start_s, calls = time.monotonic(), Path(folder, "calls.json")
        reader = start("reader_node", ["-p", f"bag:='{bag.absolute()}'", *extra], log)
        mapper = start("mapping_node", ["-p", f"out:='{folder}/out'", *extra], log, TIMERS.format(path=str(calls)))
        _, status, usage = os.wait4(mapper.pid, 0)
        wall_s = time.monotonic() - start_s
        if reader.wait() or status:
            log.seek(0)
            sys.exit(log.read())
        return Run(wall_s, usage.ru_utime + usage.ru_stime, json.loads(calls.read_text()))


def run_watched(bag, topics, pool):
    """The run, and the number of messages heard on each topic."""
    node, heard = rclpy.create_node("subscriber"), Counter()
    for topic, kind in topics.items():
        # Left serialised: unpacking is the subscriber's own cost, and RViz does it in C++.
        node.create_subscription(kind, topic, lambda _, topic=topic: heard.update([topic]), 10, raw=True)
    running = pool.submit(run_nodes, bag)
    while not running.done():
        rclpy.spin_once(node, timeout_sec=0.05)
    node.destroy_node()
    run = running.result()
    if silent := topics.keys() - heard.keys():
        sys.exit(f"Nothing was published on {', '.join(silent)}.")
    return run, heard


def print_run(run, heard):
    display_s = sum(cpu_s for name, _, cpu_s in run.calls if name in ("update", "show_final"))
    counts = ", ".join(f"{topic.split('/', 2)[-1]} {count}" for topic, count in sorted(heard.items()))
    times = f"wall {run.wall_s:.1f} s, CPU {run.cpu_s:.1f} s, of which display {display_s:.1f} s"
    print(f"{times}: {counts or 'no subscriber'}", flush=True)


def print_refreshes(calls):
    """The last scan's calls are left out: they show the finished map, once."""
    last = max(scans for _, scans, _ in calls)
    print("Median CPU time of a refresh in ms (and their number), in each quarter of the scans:")
    for step, label in STEPS.items():
        quarters = [[], [], [], []]
        for name, scans, cpu_s in calls:
            if name == step and scans < last:
                quarters[4 * scans // last].append(1000 * cpu_s)
        cells = (f"{statistics.median(each):6.1f} ({len(each):3})" if each else f"{'-':>12}" for each in quarters)
        print(f"  {label:15}", *cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("bag", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--warm", action="store_true", help="the kernels are cached already")
    parser.add_argument("--all", action="store_true", help="also the displays that are not ticked")
    parser.add_argument("--together", action="store_true", help="run each pair at once, if the machine's speed varies")
    parser.add_argument("--domain", type=int, default=1 + os.getpid() % 100, help="ROS_DOMAIN_ID")
    options = parser.parse_args()
    os.environ["ROS_DOMAIN_ID"] = str(options.domain)
    topics = shown_topics(options.all)
    rclpy.init(args=[])
    pairs = []
    with ThreadPoolExecutor(2) as pool:
        if not options.warm:
            run_watched(options.bag, topics, pool)
        for _ in range(options.repeats):
            alone = pool.submit(run_nodes, options.bag, aside=options.together)
            if not options.together:
                alone.result()
            watched, heard = run_watched(options.bag, topics, pool)
            pairs.append((alone.result(), watched))
            print_run(alone.result(), {})
            print_run(watched, heard)
    for column, name in enumerate(("Wall time", "CPU time of the mapping node")):
        if column or not options.together:
            added = [watched[column] / alone[column] - 1 for alone, watched in pairs]
            print(f"{name}: {statistics.median(added):+.1%} with subscribers ({min(added):+.1%} to {max(added):+.1%})")
    print_refreshes([call for _, watched in pairs for call in watched.calls])


if __name__ == "__main__":
    main()
