"""The output folder: whose it is, who is using it, and how a set of results replaces the last.

Results are written to `workspace/staging`. Renaming that to `workspace/complete` is the moment they count: a run that
is killed before it leaves the earlier results, and one killed after it is finished by the next to open the folder.
"""

from __future__ import annotations

import fcntl
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from livissfm_ros.errors import InputError
from livissfm_ros.files import whole_file

FORMAT_VERSION = 1
WORKSPACE, MARKER, PUBLISHED, COMPLETE = "workspace", "livissfm.json", "published.json", "complete"
_LOCK, _STAGING = "lock", "staging"
_CLUTTER = {"lost+found", ".DS_Store", "Thumbs.db", ".gitkeep"}


def read_json(path: Path) -> dict[str, Any]:
    """Empty if the file is absent or damaged."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}


def write_json(path: Path, content: dict[str, Any]) -> None:
    with whole_file(path) as stream:
        stream.write(json.dumps(content, indent=2).encode())


def check_format(workspace: Path) -> None:
    version = read_json(workspace / MARKER).get("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise InputError(
            f"{workspace} has format {version!r:.20}, and this version of livissfm knows format {FORMAT_VERSION}. "
            "Use the version that wrote it, or another output folder."
        )


class OutputFolder:
    """Locked until closed. Unless `keep` is called, closing leaves no trace of what opening made."""

    def __init__(self, path: Path | str) -> None:
        self.path = Path(path).expanduser().absolute()
        self.workspace = self.path / WORKSPACE
        self._lock: int | None = None
        self._made: list[Path] = []
        try:
            self._refuse_if_foreign()
            self._made = [folder for folder in (self.workspace, *self.workspace.parents) if not folder.exists()]
            self.workspace.mkdir(parents=True, exist_ok=True)
            self._acquire()
            check_format(self.workspace)
            self._move_into_place()
        except OSError as error:
            self.close()
            raise InputError(f"Cannot write to {self.path}: {error.strerror}. Choose another output folder.") from None
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> OutputFolder:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def keep(self) -> None:
        """Mark the folder as ours."""
        self._made = []
        if not read_json(self.workspace / MARKER):
            write_json(self.workspace / MARKER, {"format_version": FORMAT_VERSION})

    def close(self) -> None:
        if self._lock is not None:
            with suppress(OSError):
                if self._made:
                    (self.workspace / _LOCK).unlink()
                for folder in self._made:
                    folder.rmdir()
            os.close(self._lock)
            self._lock = None

    @contextmanager
    def publishing(self, run: str) -> Iterator[Path]:
        """A folder to write results into. Its own `workspace` takes files that belong with them."""
        self._move_into_place()
        staging = self.workspace / _STAGING
        shutil.rmtree(staging, ignore_errors=True)
        try:
            (staging / WORKSPACE).mkdir(parents=True)
            yield staging
            names = sorted(entry.name for entry in staging.iterdir() if entry.name != WORKSPACE)
            write_json(staging / WORKSPACE / PUBLISHED, {"run": run, "files": names})
            for path in (*staging.rglob("*"), staging):
                _flush(path)
            staging.rename(self.workspace / COMPLETE)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        self._move_into_place()

    def _move_into_place(self) -> None:
        """Safe to repeat from any point."""
        complete = self.workspace / COMPLETE
        if not complete.is_dir():
            return
        if new := read_json(complete / WORKSPACE / PUBLISHED):
            earlier = read_json(self.workspace / PUBLISHED).get("files", [])
            for entry in list(self.path.iterdir()):
                if entry.name in earlier and entry.name not in new["files"]:
                    _remove(entry)
            # The report goes last of the results, and the list of them last of all.
            entries = [*complete.iterdir(), *(complete / WORKSPACE).iterdir()]
            for entry in sorted(entries, key=lambda entry: (entry.name == PUBLISHED, entry.name == "report.json")):
                if entry.name != WORKSPACE:
                    target = self.path / entry.relative_to(complete)
                    if entry.is_dir():
                        _remove(target)
                    os.replace(entry, target)
        shutil.rmtree(complete)

    def _refuse_if_foreign(self) -> None:
        if not self.path.exists():
            return
        if not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Give a new or empty folder for the output.")
        if (self.workspace / MARKER).is_file():
            return
        names = {entry.name for entry in self.path.iterdir()} - _CLUTTER
        if self.workspace.is_dir() and set(os.listdir(self.workspace)) <= {_LOCK, f".{MARKER}.partial"}:
            names.discard(WORKSPACE)  # a run that was killed at once
        # People delete the workspace to save space.
        our_report = {"format_version", "scans_registered"} <= read_json(self.path / "report.json").keys()
        if names and not (our_report and WORKSPACE not in names):
            raise InputError(
                f"{self.path} holds something else ({', '.join(sorted(names)[:3])}), which will not be overwritten. "
                "Give a new or empty folder for the output."
            )

    def _acquire(self) -> None:
        # The kernel drops the lock when its process dies, so there is never a stale one.
        path = self.workspace / _LOCK
        lock = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.fstat(lock).st_ino == path.stat().st_ino:
                self._lock = lock
        except (BlockingIOError, FileNotFoundError):
            pass
        finally:
            if self._lock is None:
                os.close(lock)
        if self._lock is None:
            raise InputError(f"Another run is using {self.path}. Wait for it to end, or give another output folder.")


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _flush(path: Path) -> None:
    """A power cut must not leave a renamed but empty file."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        if path.is_dir():
            with suppress(OSError):  # not every file system syncs folders
                os.fsync(descriptor)
        else:
            os.fsync(descriptor)
    finally:
        os.close(descriptor)
