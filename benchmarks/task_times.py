"""Maps a bag, and notes what each kind of task took: `python -m benchmarks.task_times BAG OUT_DIR NOTES.json`."""

import json
import pickle
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

from livissfm_ros.runtime import prepare_process


def main(bag: str, out: str, notes: str) -> None:
    prepare_process()
    from livissfm_ros import run
    from livissfm_ros.jobs.processes import Processes

    tasks: dict[str, list[tuple[float, int, int]]] = defaultdict(list)
    call = Processes._call

    def timed(workers: Processes, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        start, value = time.perf_counter(), call(workers, function, arguments)
        name, seconds = getattr(function, "func", function).__name__.strip("_"), time.perf_counter() - start
        tasks[name].append((seconds, len(pickle.dumps((function, arguments))), len(pickle.dumps(value))))
        return value

    with patch.object(Processes, "_call", timed):
        run(bag, out)
    Path(notes).write_text(json.dumps({"main_thread_s": time.thread_time(), "tasks": tasks}))


if __name__ == "__main__":
    main(*sys.argv[1:])
