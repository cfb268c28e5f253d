"""Add `tf2_msgs/msg/TFMessage`, which has no wheel, to the virtual environment that runs this script.

It needs the ROS wheels with their message generators, CMake, a C++ compiler and Python's headers.
"""

import importlib.util
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

# Written here and not committed, or colcon and rosdep could take this folder for the real package.
MANIFEST = """<?xml version="1.0"?>
<package format="3">
  <name>tf2_msgs</name>
  <version>0.0.0</version>
  <description>TFMessage alone, for tests without a ROS installation.</description>
  <maintainer email="nobody@example.com">livissfm_ros</maintainer>
  <license>MIT</license>
  <buildtool_depend>ament_cmake</buildtool_depend>
  <depend>geometry_msgs</depend>
  <member_of_group>rosidl_interface_packages</member_of_group>
</package>
"""


def generate(scratch):
    source, build, install = scratch / "source", scratch / "build", scratch / "install"
    shutil.copytree(Path(__file__).parent, source)
    (source / "package.xml").write_text(MANIFEST)
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    environment = {**os.environ, "AMENT_PREFIX_PATH": sys.prefix, "PATH": path}
    options = {
        "CMAKE_PREFIX_PATH": sys.prefix,
        "CMAKE_INSTALL_PREFIX": install,
        "Python3_EXECUTABLE": sys.executable,
        "BUILD_TESTING": "OFF",
    }
    for arguments in (
        ["-S", source, "-B", build, *(f"-D{name}={value}" for name, value in options.items())],
        ["--build", build, "--parallel", "2"],
        ["--install", build],
    ):
        step = subprocess.run(["cmake", *arguments], env=environment, capture_output=True, text=True, check=False)
        if step.returncode:
            sys.exit(f"{step.stdout}{step.stderr}\nCould not generate tf2_msgs.")
    for library in (install / "lib").glob("*.so"):
        shutil.copy(library, Path(sys.prefix, "lib"))
    package = next(install.rglob("tf2_msgs/__init__.py")).parent
    shutil.copytree(package, Path(sysconfig.get_path("platlib"), "tf2_msgs"), dirs_exist_ok=True)


if __name__ == "__main__":
    if importlib.util.find_spec("tf2_msgs"):
        sys.exit()
    if sys.prefix == sys.base_prefix or importlib.util.find_spec("ros_wheels_bootstrapper") is None:
        sys.exit("Run this in a virtual environment with the ROS wheels. A ROS installation has the real tf2_msgs.")
    with tempfile.TemporaryDirectory() as folder:
        generate(Path(folder))
    print("Generated tf2_msgs.")
