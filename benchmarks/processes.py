"""Whole processes, timed."""

import json
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

# A child's peak memory starts from its parent's, so the command is started by an interpreter that holds nothing.
_LAUNCHER = """
import json, os, sys, time
start = time.perf_counter()
child = os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ, file_actions=[(os.POSIX_SPAWN_DUP2, 2, 1)])
_, status, usage = os.wait4(child, 0)
wall_s = time.perf_counter() - start
print(json.dumps([os.waitstatus_to_exitcode(status), wall_s, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024]))
"""


class RowError(Exception):
    """A row that could not be measured."""


@dataclass(frozen=True)
class Run:
    out: Path
    wall_s: float
    cpu_s: float
    memory_mb: float


def run_timed(command: Sequence[str | Path | float], out: Path) -> Run:
    """`out` is where the command writes; its log goes beside that."""
    log = out.with_name(f"{out.name}.log")
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("w") as stream:
        launcher = [sys.executable, "-S", "-c", _LAUNCHER, *map(str, command)]
        printed = subprocess.run(launcher, stdout=subprocess.PIPE, stderr=stream, check=False).stdout
    status, *usage = json.loads(printed or "[127]")
    if status:
        last_line = (log.read_text(errors="replace").strip().splitlines() or [""])[-1]
        raise RowError(f"status {status}: {last_line[:160]} ({log})")
    return Run(out, *usage)
