"""Workers on a Ray cluster whose machines share the output folder."""

import os
import pickle
import socket
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any

from livissfm_ros.errors import InputError, LivissfmError
from livissfm_ros.jobs.identity import program_identity
from livissfm_ros.jobs.processes import ATTEMPTS, LOST
from livissfm_ros.kernels import Value, on_this_thread
from livissfm_ros.runtime import ONE_THREAD, shared_cores
from livissfm_ros.tasks import Workers

_CONNECT_S, _ANSWER_S = 5.0, 120.0
_OTHER_VERSION = "{machine} has another version of livissfm, or none: install the same one as here on every machine."
_UNSHARED = "{machine} cannot read and write {folder}: give an --out that every machine has mounted at the same path."


class Cluster(Workers):
    apart = True

    def __init__(self, address: str, folder: Path) -> None:
        """`folder` is the workspace, which exists."""
        try:
            import ray
        except ImportError:
            raise InputError("--cluster needs Ray, the package's `cluster` extra: pip install ray") from None
        self._ray: Any = ray
        self._connect(address)
        self._mark = folder / f".cluster-{uuid.uuid4().hex}"
        self._running: dict[Future[Any], Any] = {}
        try:
            self._mark.touch()
            self._check_machines()
        except BaseException:
            self.close()
            raise
        self._task = ray.remote(num_cpus=1, max_retries=ATTEMPTS - 1)(_checked_call())

    @property
    def count(self) -> int:  # type: ignore[override]
        return max(1, int(self._ray.cluster_resources().get("CPU", 1)))

    def submit(self, function: Callable[..., Value], *arguments: Any) -> Future[Value]:
        task = self._task.remote(program_identity(), str(self._mark), pickle.dumps((function, arguments)))
        future: Future[Value] = Future()
        self._running[future] = task

        def conclude(answer: Future[Any]) -> None:
            self._running.pop(future, None)
            try:
                future.set_result(pickle.loads(self._answer(answer.result)))
            except Exception as error:
                future.set_exception(error)

        task.future().add_done_callback(conclude)
        return future

    def close(self) -> None:
        for task in list(self._running.values()):
            with suppress(Exception):
                self._ray.cancel(task, force=True)
        self._mark.unlink(missing_ok=True)
        self._ray.shutdown()

    def _connect(self, address: str) -> None:
        host, _, port = address.rpartition(":")
        if not host or not port.isdecimal() or "/" in host:
            raise InputError(f"--cluster takes the HOST:PORT that `ray start --head` prints, and '{address}' is none.")
        if self._ray.is_initialized():
            raise InputError("This program is already connected to Ray: call ray.shutdown() before giving a cluster.")
        try:
            # Ray itself would go on trying for many minutes.
            socket.create_connection((host.strip("[]"), int(port)), _CONNECT_S).close()
        except (OSError, OverflowError) as error:
            raise InputError(
                f"No cluster answers at {address} ({error}): start one with `ray start --head`, or check the address."
            ) from None
        os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
        try:
            self._ray.init(address, logging_level="ERROR", log_to_driver=False, runtime_env={"env_vars": ONE_THREAD})
        except (RuntimeError, OSError, ValueError) as error:
            raise InputError(
                f"This machine cannot join the cluster at {address} ({' '.join(str(error).split())[:200]}): run "
                f"`ray start --address {address}` here, with the cluster's token and versions of Ray and Python."
            ) from None

    def _check_machines(self) -> None:
        """Before any work. A machine that joins later is checked by each task that it takes."""
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        nodes = [node["NodeID"] for node in self._ray.nodes() if node["Alive"] and node["Resources"].get("CPU")]
        if not nodes:
            raise InputError("The cluster offers no processor: add a machine to it with `ray start --address`.")
        check = self._ray.remote(num_cpus=0)(_checked_call())
        checks = [
            check.options(scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=True)).remote(
                program_identity(), str(self._mark), b""
            )
            for node in nodes
        ]
        for done in self._ray.wait(checks, num_returns=len(checks), timeout=_ANSWER_S)[0]:
            self._answer(done.future().result)

    def _answer(self, wait: Callable[[], tuple[str, str, Any]]) -> Any:
        try:
            refusal, machine, answer = wait()
        except self._ray.exceptions.RayTaskError as error:
            raise error.cause if isinstance(error.cause, LivissfmError | OSError) else error from None
        except self._ray.exceptions.RayError as error:
            raise LivissfmError(LOST) from error
        if refusal:
            raise InputError(refusal.format(machine=f"The cluster's machine {machine}", folder=self._mark.parent))
        return answer


def _checked_call() -> Callable[[str, str, bytes], tuple[str, str, Any]]:
    """A nested function travels as code, so that it also answers where the package is missing or different."""
    other_version, unshared = _OTHER_VERSION, _UNSHARED

    def call(identity: str, mark: str, task: bytes) -> tuple[str, str, Any]:
        machine = socket.gethostname()
        try:
            from livissfm_ros.jobs import cluster
        except ImportError:
            return other_version, machine, None
        if cluster.program_identity() != identity:
            return other_version, machine, None
        if not os.access(mark, os.W_OK):
            return unshared, machine, None
        return "", machine, task and cluster.run_task(task)

    return call


def run_task(task: bytes) -> bytes:
    """Pickled by us, as Ray would hand out arrays that are read-only, for which kernels are compiled anew."""
    function, arguments = pickle.loads(task)
    with on_this_thread(), shared_cores():
        return pickle.dumps(function(*arguments))
