"""The runs inside a workspace.

A recording's state is in `run-<fingerprint>`, so that other input or settings can never meet it. Live input is in
`live-<number>`, which is never deleted, as no bag stands behind it.
"""

import re
import shutil
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from livissfm_ros.errors import InputError
from livissfm_ros.jobs.output_folder import COMPLETE, PUBLISHED, WORKSPACE, check_format, read_json
from livissfm_ros.mapping.map_result import MapResult
from livissfm_ros.mapping.storage.frame_store import FrameStore
from livissfm_ros.mapping.storage.map_file import load_result
from livissfm_ros.mapping.storage.visit_store import store_of
from livissfm_ros.recording.calibration import rig_from_text
from livissfm_ros.sensors.frames import Image, Scan

RESULT, FINISHED, RIG, FRAMES = "result.npz", "finished.json", "rig.yaml", "frames"


def recorded_runs(workspace: Path) -> list[Path]:
    return [path for path in workspace.iterdir() if re.fullmatch(r"run-[0-9a-f]{16}", path.name)]


def live_runs(workspace: Path) -> list[Path]:
    """Oldest first."""
    runs = (path for path in workspace.iterdir() if re.fullmatch(r"live-\d+", path.name))
    return sorted(runs, key=lambda path: int(path.name[5:]))


def new_live_run(workspace: Path) -> Path:
    earlier = live_runs(workspace)
    folder = workspace / f"live-{int(earlier[-1].name[5:]) + 1 if earlier else 1}"
    folder.mkdir()
    return folder


def drop_other_runs(workspace: Path, current: Path) -> None:
    """State that can be made again from its bag, and that the published results do not need."""
    published = read_json(workspace / PUBLISHED).get("run")
    for folder in recorded_runs(workspace):
        if folder.name not in (current.name, published):
            # Renamed first, or a kill would leave half a run that looks resumable.
            shutil.rmtree(workspace / "discarded", ignore_errors=True)
            folder.rename(workspace / "discarded")
    shutil.rmtree(workspace / "discarded", ignore_errors=True)


def open_published(folder: Path) -> tuple[MapResult, FrameStore]:
    """What the results in an output folder were made from."""
    workspace = Path(folder) / WORKSPACE
    check_format(workspace)
    if (workspace / COMPLETE).exists():
        raise InputError(f"The run in {folder} has not put all its results in place. Repeat its command.")
    name = read_json(workspace / PUBLISHED).get("run")
    run = next((path for path in workspace.glob("*-*") if path.name == name), None)
    if run is None or not (workspace / RESULT).is_file():
        raise InputError(f"{folder} has no workspace of a finished run. Give the output folder of `livissfm run`.")
    result = load_result(workspace / RESULT)
    return result, store_of(result, run / FRAMES)


def open_finished(folder: Path) -> tuple[MapResult, FrameStore]:
    """As `open_published`, for a map whose final adjustment is done and whose scans are all there."""
    result, store = open_published(folder)
    if not (store.folder.parent / FINISHED).is_file():
        raise InputError(f"The map in {folder} was saved while it grew, and is not finished. Let its run end first.")
    try:
        for stamp_ns in result.pieces[0].scans["stamp_ns"][[0, -1]].tolist():
            store.scan(stamp_ns)
    except (OSError, ValueError):
        raise InputError(
            f"The workspace of {folder} lacks its scans. Delete it and repeat the map's command."
        ) from None
    return result, store


def refuse_to_write_into(maps: Iterable[Path], out: Path | str) -> None:
    for folder in maps:
        if Path(out).expanduser().resolve().is_relative_to(folder.resolve()):
            raise InputError(f"{folder} is an input, and is only read. Give an --out outside it.")


def is_live_run(path: Path) -> bool:
    return (path / RIG).is_file() and (path / FRAMES).is_dir()


class LiveRecording:
    """The frames that a mapping node stored, as a recording to map again."""

    def __init__(self, folder: Path, cameras: bool) -> None:
        check_format(folder.absolute().parent)
        rig = rig_from_text((folder / RIG).read_text(encoding="utf-8"))
        self.rig = rig if cameras else replace(rig, cameras=())
        self._store = FrameStore(folder / FRAMES, rig)
        scans = [(stamp_ns, -1) for stamp_ns in self._store.scan_stamps()]
        images = [(stamp_ns, k) for k in range(len(self.rig.cameras)) for stamp_ns in self._store.image_stamps(k)]
        self.scans, self._order = len(scans), sorted(scans + images)

    def frames(self) -> Iterator[Scan | Image]:
        for stamp_ns, camera in self._order:
            yield self._store.scan(stamp_ns) if camera < 0 else self._store.image(camera, stamp_ns)
