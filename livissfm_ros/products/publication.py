"""The result files of a run."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from livissfm_ros.errors import InputError
from livissfm_ros.files import whole_file
from livissfm_ros.mapping.map_result import MapResult
from livissfm_ros.mapping.storage.frame_store import FrameStore
from livissfm_ros.products.cloud.fusion import fuse
from livissfm_ros.products.progress import OnProgress, Stopwatch, no_progress
from livissfm_ros.products.report.facts import gather_facts
from livissfm_ros.products.report.figures import draw_figures
from livissfm_ros.products.report.page import write_page
from livissfm_ros.products.trajectory_file import write_trajectory
from livissfm_ros.settings.cloud import CloudSettings
from livissfm_ros.tasks import Workers


def write_results(
    folder: Path,
    result: MapResult,
    store: FrameStore,
    settings: CloudSettings,
    extra_report: Mapping[str, Any] | None = None,
    progress: OnProgress | None = None,
    workers: Workers | None = None,
) -> dict[str, Any]:
    """Write the trajectory, the cloud and both reports into `folder`, and return the content of report.json.

    Pieces that were not joined to the map go to `pieces/1`, `pieces/2` and so on. `extra_report` adds keys to the
    report; its `warnings` and `seconds` are merged with the mapper's.
    """
    if not result.pieces:
        raise InputError("There is no map to write, as no scan was registered. Check the bag with `livissfm inspect`.")
    stopwatch, clouds = Stopwatch(), []
    for number, piece in enumerate(result.pieces):
        home = folder / "pieces" / str(number) if number else folder
        home.mkdir(parents=True, exist_ok=True)
        stamps_ns = piece.scans["stamp_ns"][np.argsort(result.recorded_ns(piece.scans["stamp_ns"]), kind="stable")]
        write_trajectory(home / "trajectory.tum", result.recorded_ns(stamps_ns), piece.trajectory.at_stamps(stamps_ns))
        clouds.append(
            fuse(home / "cloud.ply", result, piece, store, settings, progress or no_progress, stopwatch, workers)
        )

    figures = draw_figures(folder / "cloud.ply", result, store)
    stopwatch.lap("report")
    report = gather_facts(result, clouds, settings, stopwatch.seconds, extra_report or {})
    with whole_file(folder / "report.json") as stream:
        stream.write(json.dumps(recorded := _as_recorded(report, result), indent=2, allow_nan=False).encode() + b"\n")
    write_page(folder / "report.html", report, result, figures)
    return recorded


def _as_recorded(facts: Any, result: MapResult, key: str = "") -> Any:
    """With every stamp on the clock of its own recording."""
    if isinstance(facts, dict):
        return {name: _as_recorded(value, result, name) for name, value in facts.items()}
    if isinstance(facts, list):
        return [_as_recorded(value, result) for value in facts]
    return int(result.recorded_ns(np.array(facts))) if key.endswith("_ns") else facts
