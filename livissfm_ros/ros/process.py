"""A node's life: callbacks on one thread, the work on the main one, signals and the exit status."""

import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, Protocol

import rclpy
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.logging import get_logger
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions

from livissfm_ros.errors import InputError, LivissfmError

LATCHED = QoSProfile(depth=1, reliability=ReliabilityPolicy.RELIABLE, durability=DurabilityPolicy.TRANSIENT_LOCAL)

# One Ctrl-C can arrive twice: from the terminal, and passed on by `ros2 launch` or `ros2 run`.
_ECHO_S = 1.5
_STOPS = (signal.SIGINT, signal.SIGTERM)
_WAKE = signal.SIGUSR1  # ends a wait of the main thread
_LAST_CALLBACKS = 20  # so that the answers to service calls go out
_OPTIONS = {
    "--calib": "calib:=FILE",
    "--no-cameras": "input.use_cameras:=false",
    "--set": "KEY:=VALUE",
    "--frame": "output.frame:=FRAME",
    "--end": "input.end_s:=SECONDS",
    "--start": "input.start_s:=SECONDS",
}


class Worker(Protocol):
    def run(self) -> None:
        """Do the node's work. Callbacks are served meanwhile."""

    def interrupt(self) -> bool:
        """On the first Ctrl-C, from another thread: True if `run` will wind up by itself, False to break it off."""

    def failed(self, message: str, status: int) -> None:
        """Tell those who depend on this node, before it exits."""


def every(node: Node, period_s: float, callback: Callable[[], None]) -> Any:
    """A timer that also runs while simulated time stands still."""
    return node.create_timer(period_s, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))


def for_nodes(message: str) -> str:
    """Messages name the command line's options. Add what they are called here."""
    known = [f"{option} is {parameter}" for option, parameter in _OPTIONS.items() if f" {option}" in message]
    return f"{message}\nFor the nodes, {'; '.join(known)}." if known else message


def run_node(name: str, make_worker: Callable[[Node], Worker]) -> int:
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    # Callbacks need Python's lock several times a message, and would wait 5 ms for each while the mapper holds it.
    sys.setswitchinterval(0.0005)
    worker = callbacks = None
    logger = get_logger(name)
    try:
        node = Node(name, automatically_declare_parameters_from_overrides=True)
        logger = node.get_logger()
        worker = make_worker(node)
        signals = _Signals(worker)
        callbacks = _Callbacks(node, signals.break_off)
        signals.start()
        callbacks.start()
        worker.run()
        return 0
    except (Exception, KeyboardInterrupt) as error:
        _on_signals(signal.SIG_IGN)
        message, status = _explain(callbacks.error if callbacks and callbacks.error else error)
        logger.error(for_nodes(message))
        if worker:
            worker.failed(message, status)
        return status
    finally:
        _on_signals(signal.SIG_IGN)
        if callbacks:
            callbacks.stop()
        rclpy.shutdown()


class _Callbacks(threading.Thread):
    """Spins the node. A failure here breaks off the main thread, which would otherwise wait for ever."""

    def __init__(self, node: Node, break_off: Callable[[], None]) -> None:
        super().__init__(daemon=True)
        self.error: Exception | None = None
        self._break_off, self._stopping = break_off, False
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(node)

    def run(self) -> None:
        try:
            while not self._stopping:
                self._executor.spin_once(timeout_sec=1.0)
            for _ in range(_LAST_CALLBACKS):
                self._executor.spin_once(timeout_sec=0)
        except Exception as error:
            self.error = error
            self._break_off()

    def stop(self) -> None:
        self._stopping = True
        self._executor.wake()
        self.join()


class _Signals(threading.Thread):
    """Hears Ctrl-C and SIGTERM as they come, also while the main thread is in a long kernel.

    A handler runs in the midst of whatever the main thread does, so it only ever raises, and only when told to.
    """

    def __init__(self, worker: Worker) -> None:
        super().__init__(daemon=True)
        self._worker, self._breaking = worker, False
        self._numbers, sink = os.pipe()
        os.set_blocking(sink, False)
        signal.set_wakeup_fd(sink, warn_on_full_buffer=False)
        _on_signals(self._raise_if_told)

    def run(self) -> None:
        self._wait()
        first_s = time.monotonic()
        if not self._worker.interrupt():
            self.break_off()
        while True:
            self._wait()
            if time.monotonic() - first_s > _ECHO_S:
                self.break_off()

    def break_off(self) -> None:
        self._breaking = True
        signal.pthread_kill(threading.main_thread().ident or 0, _WAKE)

    def _wait(self) -> None:
        while os.read(self._numbers, 1)[0] not in _STOPS:
            pass

    def _raise_if_told(self, *_: Any) -> None:
        if self._breaking:
            self._breaking = False
            raise KeyboardInterrupt


def _on_signals(handler: Any) -> None:
    for number in (*_STOPS, _WAKE):
        signal.signal(number, handler)


def _explain(error: BaseException) -> tuple[str, int]:
    if isinstance(error, LivissfmError):
        return str(error), 2 if isinstance(error, InputError) else 1
    if isinstance(error, KeyboardInterrupt):
        return "Stopped before the map was finished.", 1
    if isinstance(error, OSError | MemoryError):
        return str(error) or "Out of memory.", 1
    return "This is a bug in livissfm_ros:\n" + "".join(traceback.format_exception(error)), 1
