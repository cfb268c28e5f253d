"""What the command line shows while it works. It goes to standard error, and names from a bag stay plain text."""

from __future__ import annotations

import re
import sys
import time

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TaskID,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from livissfm_ros.jobs.time_left import TimeLeft


def printable(text: str) -> str:
    """Without control characters, and without what the terminal's encoding cannot show."""
    encoding = sys.stdout.encoding or "utf-8"
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text).encode(encoding, "replace").decode(encoding)


class Display:
    """A progress bar per stage on a terminal; elsewhere, a line at every quarter."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
        self._bars = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            TimeRemainingColumn(),
            console=self._console,
            refresh_per_second=2,
        )
        self._tasks: dict[str, TaskID] = {}
        self._quarters: dict[str, int] = {}
        self._time_left = TimeLeft()

    def __enter__(self) -> Display:
        if self._console.is_terminal:
            self._bars.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._console.is_terminal:
            self._bars.stop()

    def notify(self, text: str) -> None:
        self._console.print(printable(text))

    def progress(self, stage: str, done: int, total: int) -> None:
        stage = stage[:1].upper() + stage[1:]
        if self._console.is_terminal:
            if stage not in self._tasks:
                self._tasks[stage] = self._bars.add_task(stage, total=None)
            self._bars.update(self._tasks[stage], completed=done, total=max(total, done))
            return
        left = self._time_left.words(stage, done, total, time.monotonic())
        if (quarter := 4 * done // max(total, done, 1)) > self._quarters.get(stage, -1):
            self._quarters[stage] = quarter
            self.notify(", ".join(filter(None, [f"{stage}: {done}/{max(total, done)}", left])))
