"""One mapping run in one output folder, as the command line and the mapping node both do it."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from livissfm_ros.errors import InputError, LivissfmError
from livissfm_ros.files import FULL_DISK, whole_file
from livissfm_ros.jobs import workspace
from livissfm_ros.jobs.cluster import Cluster
from livissfm_ros.jobs.identity import run_identity
from livissfm_ros.jobs.output_folder import WORKSPACE, OutputFolder, read_json, write_json
from livissfm_ros.jobs.processes import Processes
from livissfm_ros.mapping.events import Event, Progress
from livissfm_ros.mapping.map_result import MapResult
from livissfm_ros.mapping.mapper import Mapper
from livissfm_ros.mapping.storage.map_file import load_result, save_result
from livissfm_ros.mapping.storage.visit_store import store_of
from livissfm_ros.products.frame.placing import in_frame
from livissfm_ros.products.publication import write_results
from livissfm_ros.recording.calibration import rig_to_text, write_calibration
from livissfm_ros.runtime import compile_notice, release_freed_memory, shared_cores
from livissfm_ros.sensors.references import References
from livissfm_ros.sensors.rig import Rig
from livissfm_ros.settings.loading import Settings, settings_to_text
from livissfm_ros.tasks import Workers

ProgressCallback = Callable[[str, int, int], None]  # stage, done, total
Notify = Callable[[str], None]
_SCANS_WORTH_A_WORKER = 500


class Job:
    """Holds the output folder from construction to `close`. Feed the mapper that `begin` returns, then `finish`."""

    folder: Path  # this run's own, inside the workspace
    mapper: Mapper

    def __init__(
        self,
        out: Path | str,
        settings: Settings,
        progress: ProgressCallback | None = None,
        notify: Notify | None = None,
        cluster: str | None = None,
    ) -> None:
        self.settings = settings
        self.result: MapResult | None = None  # once mapping has ended
        self.published: MapResult | None = None  # the last one, in the frame of the results
        self.progress: ProgressCallback = progress or (lambda stage, done, total: None)
        self.notify: Notify = notify or (lambda text: None)
        self._reading: dict[str, Any] = {}
        self._references = References()
        self._held = ExitStack()
        self._output = self._held.enter_context(OutputFolder(out))
        self.out, self._cluster, self._workers = self._output.path, cluster, Workers()

    def __enter__(self) -> Job:
        self._held.enter_context(compile_notice(self.notify))
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self.close()
        if isinstance(error, OSError) and error.errno in FULL_DISK:
            raise LivissfmError(
                f"No space is left for {self.out} ({error.strerror}). Nothing is lost: free some, "
                "and the same command resumes."
            ) from error

    def close(self) -> None:
        self._held.close()

    @property
    def mapped(self) -> bool:
        """Whether mapping has ended, in this run or in an earlier one with the same input. Then feed nothing."""
        return self.result is not None

    def reserve_live(self, resume: bool = False) -> Path:
        """The folder for live input, before the rig is known: a new one, or the last if it is unfinished."""
        if not hasattr(self, "folder"):
            self._output.keep()
            last = workspace.live_runs(self._output.workspace)[-1:]
            unfinished = last[0] if last and not (last[0] / workspace.FINISHED).exists() else None
            self.folder = unfinished if unfinished and resume else workspace.new_live_run(self._output.workspace)
            if unfinished and not resume and workspace.is_live_run(unfinished):
                self.notify(f"An unfinished live recording is kept. To map it: livissfm run {unfinished} --out DIR")
        return self.folder

    def begin(
        self, rig: Rig, source: str | None, references: References | None = None, expected_scans: int = 0
    ) -> Mapper:
        """`source` is the `recording_identity` of the input, or None for live input, which is mapped in order."""
        self._references = references or References()
        if self.settings.output.frame == "earth" and not len(self._references.fixes):
            raise InputError(
                "--frame earth needs the GNSS fixes of a bag. Record them and map the bag, or use --frame level."
            )
        identity = run_identity(source or "", rig, self.settings)
        self._hire_workers()
        if source is None:
            self._begin_live(rig, identity)
        else:
            self._begin_recorded(identity)
        ahead = 0 if source is None or self.mapped else expected_scans
        self.mapper = Mapper(rig, self.folder, self.settings.mapping, self._workers, ahead)
        self.mapper.subscribe(self._forward)
        if self.mapped:
            self.notify("This recording is already mapped with these settings; only the results are written again.")
        elif self.mapper.resumed_scans:
            self.notify(f"Resuming after {self.mapper.resumed_scans} scans.")
        return self.mapper

    def begin_merge(self, source: str) -> None:
        """In place of `begin`. Unless it is `mapped`, set `result`, with its frames in `folder`, before `finish`."""
        self._begin_recorded(run_identity(source, Rig(), self.settings))
        self._hire_workers()

    def save(self, warnings: Iterable[str] = (), extra: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Publish the map so far, and return its report."""
        if self.mapped:
            return self.finish(warnings, extra)
        result = self.mapper.snapshot()
        if not result.pieces:
            raise InputError("There is no map to save yet: no scan has been registered.")
        note = "This is the map so far, saved before the final optimisation."
        return self._publish(result, {**(extra or {}), "warnings": [note, *warnings]})

    def finish(self, warnings: Iterable[str] = (), extra: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """End the mapping, publish everything and return the report. After a failure it can be called again."""
        if self.result is None:
            self.result = self.mapper.finish()
        # When only the cloud is made again, the recording is not read, and what reading found comes from here.
        self._reading = self._reading or {**(extra or {}), "warnings": list(warnings)}
        if not read_json(self.folder / workspace.FINISHED):
            save_result(self.result, self.folder / workspace.RESULT)
            write_json(self.folder / workspace.FINISHED, self._reading)
            shutil.rmtree(self.folder / "legs", ignore_errors=True)
        return self._publish(self.result, self._reading)

    def _hire_workers(self) -> None:
        self._held.enter_context(shared_cores())
        workers = Processes() if self._cluster is None else Cluster(self._cluster, self._output.workspace)
        self._workers = self._held.enter_context(closing(workers))

    def _begin_recorded(self, identity: str) -> None:
        self._output.keep()
        self.folder = self._output.workspace / f"run-{identity}"
        if not self.folder.exists() and workspace.recorded_runs(self._output.workspace):
            self.notify("The input, calibration, settings or program have changed, so mapping starts afresh.")
        workspace.drop_other_runs(self._output.workspace, self.folder)
        self.folder.mkdir(exist_ok=True)
        if reading := read_json(self.folder / workspace.FINISHED):
            with suppress(LivissfmError):
                self.result, self._reading = load_result(self.folder / workspace.RESULT), reading
            if not self.mapped:
                (self.folder / workspace.FINISHED).unlink()

    def _begin_live(self, rig: Rig, identity: str) -> None:
        record = self.reserve_live() / "live.json"
        if read_json(record).get("identity", identity) != identity:
            raise InputError(
                f"{self.folder} was recorded with another calibration, settings or program, and cannot be continued. "
                f"Give another output folder; `livissfm run {self.folder} --out DIR` maps what it holds."
            )
        with whole_file(self.folder / workspace.RIG) as stream:
            stream.write(rig_to_text(rig).encode())
        write_json(record, {"identity": identity})

    def _publish(self, result: MapResult, extra: Mapping[str, Any]) -> dict[str, Any]:
        release_freed_memory()
        store = store_of(result, self.folder / workspace.FRAMES)
        result, frame = in_frame(result, store, self._references, self.settings.output.frame)
        self._workers.start(result.scans // _SCANS_WORTH_A_WORKER)
        with self._output.publishing(self.folder.name) as staging:
            report = write_results(
                staging, result, store, self.settings.cloud, {**frame, **extra}, self.progress, self._workers
            )
            # Masks that were found belong to this recording; only the user's own carry over to the next.
            cameras = (replace(new, mask=old.mask) for new, old in zip(result.rig.cameras, result.initial_rig.cameras))
            own = tuple(cameras)[: result.visits[0].cameras if result.visits else None]
            write_calibration(replace(result.rig, cameras=own), staging / "calibration.yaml")
            (staging / "config.yaml").write_text(settings_to_text(self.settings), encoding="utf-8")
            save_result(result, staging / WORKSPACE / workspace.RESULT)
        self.published = result
        self._workers.rest()  # a node may go on for days
        workspace.drop_other_runs(self._output.workspace, self.folder)
        return report

    def _forward(self, event: Event) -> None:
        if isinstance(event, Progress):
            self.progress(event.stage, event.done, event.total)
