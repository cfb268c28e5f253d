import os
import signal
import subprocess
import sys
from contextlib import closing

import pytest

from livissfm_ros.errors import LivissfmError
from livissfm_ros.jobs.processes import Processes


def die_once(mark):
    if not mark.exists():
        mark.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return mark.name


def test_a_lost_worker_costs_only_its_task_and_errors_come_back(tmp_path):
    (tmp_path / "b").touch()
    with closing(Processes()) as workers:
        workers.start(2)
        assert list(workers.map(die_once, [tmp_path / "a", tmp_path / "b"])) == ["a", "b"]
        before = workers.submit(os.getpid).result()
        workers.rest()
        with pytest.raises(ProcessLookupError):
            os.kill(before, 0)
        with pytest.raises(FileNotFoundError):
            workers.submit(os.stat, tmp_path / "c").result()
        with pytest.raises(LivissfmError, match="died on the same task"):
            workers.submit(os._exit, 1).result()


def test_a_script_with_no_main_guard_runs_once_and_its_workers_die_with_it(tmp_path):
    lines = [
        "import os, time",
        "from livissfm_ros.jobs.processes import Processes",
        "print((workers := Processes()).submit(os.getpid).result(), flush=True)",
        "workers.submit(time.sleep, 600)",
        "time.sleep(0.5)",
        "os.kill(os.getpid(), 9)",
    ]
    (tmp_path / "script.py").write_text("\n".join(lines))
    # The output ends only when the worker, which shares it, has ended too.
    said = subprocess.run([sys.executable, tmp_path / "script.py"], stdout=subprocess.PIPE, timeout=120, check=False)
    assert said.returncode == -signal.SIGKILL
    assert len(said.stdout.split()) == 1
