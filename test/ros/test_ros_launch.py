"""The launch files under the real `ros2 launch`, wherever that is installed."""

import os
import shutil
import signal
import sys

import pytest

pytest.importorskip("launch_ros", reason="the launch system comes with ROS only")
pytest.importorskip("ros2launch", reason="the launch system comes with ROS only")

from ros_harness import CHECKOUT

from livissfm_ros import Results, run


@pytest.fixture
def launch(ros, tmp_path):
    """Lays this checkout out as an installed package."""
    prefix = tmp_path / "install"
    marker = prefix / "share" / "ament_index" / "resource_index" / "packages" / "livissfm_ros"
    marker.parent.mkdir(parents=True)
    marker.touch()
    for name in ("launch", "rviz"):
        shutil.copytree(CHECKOUT / name, prefix / "share" / "livissfm_ros" / name)
    (programs := prefix / "lib" / "livissfm_ros").mkdir(parents=True)
    for name in ("mapping_node", "reader_node", "localization_node"):
        (programs / name).write_text(f"#!{sys.executable}\nfrom livissfm_ros.ros.main import {name}\n{name}()\n")
        (programs / name).chmod(0o755)
    ros.environment["AMENT_PREFIX_PATH"] = os.pathsep.join(
        [str(prefix), os.environ.get("AMENT_PREFIX_PATH", sys.prefix)]
    )
    return lambda *arguments: ros.run("ros2", "launch", "livissfm_ros", *arguments)


@pytest.mark.parametrize(("bag", "out"), [("1e5", "y"), ("my walk, day 1", "my map")])
def test_offline_ends_by_itself_whatever_the_paths_look_like(ros, launch, walk, tmp_path, bag, out):
    shutil.copytree(walk[1], tmp_path / bag)
    process = launch("offline.launch.py", f"bag:={bag}", f"out:={out}", "rviz:=false", "input.stride:=2")
    assert ros.exit_status(process) == 0
    assert Results(tmp_path / out).report["scans"] == len(walk[0].scan_stamps_ns[::2])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["offline.launch.py", "bag:=nowhere"], "There is no bag at"),
        (["offline.launch.py", "bag:={}", "out:=install"], "holds something else"),
        (["offline.launch.py", "bag:={}", "calib:=a.yaml,b.yaml"], "a.yaml"),
        (["mapping.launch.py", "cloud.resolution:=1"], "Did you mean"),
        (["localization.launch.py", "map:=install"], "has no workspace of a finished run"),
    ],
)
def test_a_failure_ends_the_launch_with_its_message(ros, launch, walk, arguments, words):
    process = launch(*(argument.format(walk[1]) for argument in arguments), "rviz:=false")
    assert ros.exit_status(process) != 0
    assert words in process.log
    assert "failed with status 2" in process.log
    assert "Traceback" not in process.log


def test_ctrl_c_on_the_live_launch_writes_the_map(ros, launch, walk, tmp_path):
    process = launch("mapping.launch.py", "out:=2024", "namespace:=robot", "use_sim_time:=true")
    player = ros.play(walk[1], "--reliable")
    ros.wait(lambda: "Played." in player.log and ros.figure("scans", "/robot/livissfm"), process, player)
    os.killpg(process.pid, signal.SIGINT)
    assert ros.exit_status(process) == 0
    assert Results(tmp_path / "2024").report["scans"] == len(walk[0].scan_stamps_ns)


def test_the_localization_launch_finds_a_live_rig(ros, launch, walk, tmp_path):
    run(walk[1], tmp_path / "2024", overrides={"input.use_cameras": False})
    process = launch("localization.launch.py", "map:=2024", "namespace:=robot", "ros.discovery_s:=0.5")
    ros.wait(lambda: ros.node.count_subscribers("/robot/initialpose"), process)
    ros.spin(5)
    ros.play(walk[1], "--reliable", "--without", "compressed", "camera_info")
    ros.wait(lambda: ros.figure("scans_located", "/robot/livissfm"), process)
    os.killpg(process.pid, signal.SIGINT)
    assert ros.exit_status(process) == 0
