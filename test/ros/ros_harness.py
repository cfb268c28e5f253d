"""Starts nodes as processes, and watches them over DDS."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.signals import SignalHandlerOptions
from std_srvs.srv import Trigger

PATIENCE_S = 400  # only a failing test waits this long; a first run compiles kernels
CHECKOUT = Path(__file__).resolve().parents[2]
SLOW_MAPPER = """
import time
from livissfm_ros.mapping.mapper import Mapper
add_scan = Mapper.add_scan
Mapper.add_scan = lambda *arguments: (time.sleep({}), add_scan(*arguments))
"""


def rows_of(cloud):
    return np.frombuffer(cloud.data, "<f4").reshape(cloud.width, len(cloud.fields))


class Process(subprocess.Popen):
    def __init__(self, command, log, **options):
        self._log = log
        with log.open("w") as stream:
            super().__init__(command, stdout=stream, stderr=stream, start_new_session=True, **options)

    @property
    def log(self):
        return self._log.read_text()

    def memory_mb(self, key="VmRSS"):
        lines = Path(f"/proc/{self.pid}/status").read_text().splitlines()
        return next((int(line.split()[1]) / 1024 for line in lines if line.startswith(key)), 0)


class Ros:
    def __init__(self, domain, folder):
        self.folder, self._processes = folder, []
        self.environment = os.environ | {"ROS_DOMAIN_ID": str(domain), "ROS_LOG_DIR": str(folder / "log")}
        self._context = rclpy.Context()
        rclpy.init(args=[], context=self._context, domain_id=domain, signal_handler_options=SignalHandlerOptions.NO)
        self.node = rclpy.create_node("observer", context=self._context)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self.diagnostics = self.listen(DiagnosticArray, "/diagnostics")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._processes:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            print(f"--- {process.args[-1]}\n{process.log}")
        self._executor.shutdown()
        self.node.destroy_node()
        self._context.shutdown()

    def run(self, *command):
        log = self.folder / f"process_{len(self._processes)}.log"
        self._processes.append(Process(list(map(str, command)), log, env=self.environment, cwd=self.folder))
        return self._processes[-1]

    def start(self, executable, parameters, *remappings, before=""):
        """`before` is Python to run first."""
        arguments = [f"{name}:={json.dumps(value, default=str)}" for name, value in parameters.items()]
        options = [
            part for flag, values in (("-p", arguments), ("-r", remappings)) for x in values for part in (flag, x)
        ]
        code = f"{before}\nfrom livissfm_ros.ros.main import {executable}\n{executable}()"
        return self.run(sys.executable, "-c", code, "--ros-args", *options)

    def play(self, bag, *options):
        return self.run(sys.executable, Path(__file__).with_name("bag_player.py"), bag, *options)

    def listen(self, kind, topic, latched=False):
        """A list that grows while `wait` runs."""
        heard = []
        durability = DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE
        self.node.create_subscription(kind, topic, heard.append, QoSProfile(depth=200, durability=durability))
        return heard

    def wait(self, condition, *needed):
        """Until the condition holds, failing at once if a process that is needed for it has exited."""
        deadline = time.monotonic() + PATIENCE_S
        while not (outcome := condition()):
            assert time.monotonic() < deadline, "timed out"
            assert all(process.poll() is None for process in needed) or condition(), "a process has exited"
            self._executor.spin_once(timeout_sec=0.05)
        return outcome

    def spin(self, seconds, meanwhile=lambda: None):
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            meanwhile()
            self._executor.spin_once(timeout_sec=0.02)

    def exit_status(self, process):
        self.wait(lambda: process.poll() is not None)
        return process.returncode

    def call(self, service, process, kind=Trigger, **request):
        client = self.node.create_client(kind, service)
        self.wait(client.service_is_ready, process)
        future = client.call_async(kind.Request(**request))
        self.wait(future.done, process)
        return future.result()

    def statuses(self, name="/livissfm"):
        """A node's diagnostics so far: its message, and its figures."""
        statuses = (status for array in self.diagnostics for status in array.status if status.name == name)
        return [
            {"message": status.message, "level": status.level} | {pair.key: pair.value for pair in status.values}
            for status in statuses
        ]

    def figure(self, key, name="/livissfm"):
        return max((int(status[key]) for status in self.statuses(name)), default=0)
