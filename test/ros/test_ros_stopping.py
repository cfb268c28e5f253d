"""Ctrl-C and SIGTERM, in every state of a live node."""

import signal

import pytest

pytest.importorskip("rclpy", reason="needs ROS 2, or its wheels")

from std_srvs.srv import Trigger

from livissfm_ros import simulation
from livissfm_ros.jobs.results import Results

# Holds the node in a method until the test makes the file `go`.
HELD = """
import os, time
from livissfm_ros.jobs.job import Job
from livissfm_ros.mapping.mapper import Mapper
method = {0}
def held(*arguments):
    print("Held.", flush=True)
    while not os.path.exists("go"):
        time.sleep(0.05)
    return method(*arguments)
{0} = held
"""
STATES = {
    "idle": ("", ""),
    "behind": ("Mapper.add_scan", ""),
    "saving": ("Job.save", "save"),
    "finishing": ("Job.finish", "finish"),
    "showing": ("", "finish"),
}


@pytest.fixture(scope="module")
def stroll(tmp_path_factory):
    options = {"duration_s": 2, "standstill_s": 0.3, "cameras": 0, "points_per_s": 20_000}
    return simulation.record("room", 1, tmp_path_factory.mktemp("stroll"), **options)


def start(ros, name, held="", **settings):
    parameters = {"out": name, "ros.discovery_s": 0, "ros.publish_tf": False, "input.use_cameras": False} | settings
    return ros.start("mapping_node", parameters, f"__node:={name}", before=HELD.format(held) if held else "")


def play(ros, stroll, listeners):
    player = ros.play(stroll.bag, "--reliable", f"--listeners={listeners}", "--without", "tf_static")
    ros.wait(lambda: "Played." in player.log, player)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda number: number.name)
def test_one_signal_ends_the_node_with_its_whole_map_in_every_state(ros, stroll, tmp_path, number):
    waiting = start(ros, "waiting", **{"input.lidar_topic": "/silent"})
    mappers = {name: start(ros, name, held) for name, (held, _) in STATES.items()}
    play(ros, stroll, len(mappers))
    scans = len(stroll.scan_stamps_ns)
    for name, (held, service) in STATES.items():
        mapper = mappers[name]
        if name != "behind":
            ros.wait(lambda name=name: ros.figure("scans", f"/{name}") == scans, mapper)
        if service:
            client = ros.node.create_client(Trigger, f"/{name}/{service}")
            ros.wait(client.service_is_ready, mapper)
            client.call_async(Trigger.Request())
        words = "Held." if held else "The results are in" if service else ""
        ros.wait(lambda mapper=mapper, words=words: words in mapper.log, mapper)
    ros.wait(lambda: "Waiting for" in waiting.log, waiting)
    for mapper in (waiting, *mappers.values()):
        mapper.send_signal(number)
    ros.spin(0.3)
    (tmp_path / "go").touch()
    assert {name: ros.exit_status(mapper) for name, mapper in mappers.items()} == dict.fromkeys(STATES, 0)
    assert {Results(tmp_path / name).report["scans"] for name in STATES} == {scans}
    assert ros.exit_status(waiting) == 0
    assert "there is no map" in waiting.log


def test_a_second_signal_ends_a_busy_node_at_once_and_says_what_is_kept(ros, stroll):
    mapper = start(ros, "behind", "Mapper.add_scan")
    play(ros, stroll, 1)
    ros.wait(lambda: "Held." in mapper.log, mapper)
    mapper.send_signal(signal.SIGINT)
    ros.spin(2.5)
    assert mapper.poll() is None
    mapper.send_signal(signal.SIGTERM)
    assert ros.exit_status(mapper) == 1
    assert "All that arrived is kept" in mapper.log
