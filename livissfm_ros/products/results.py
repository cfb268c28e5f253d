"""The result files of a run."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from livissfm_ros.mapping.events import Progress
from livissfm_ros.mapping.frame_store import FrameStore
from livissfm_ros.mapping.result import MapResult
from livissfm_ros.products.cloud_file import write_cloud
from livissfm_ros.products.scan_painter import ScanPainter
from livissfm_ros.products.trajectory_file import write_trajectory
from livissfm_ros.settings.cloud import CloudSettings


def write_results(
    folder: Path,
    result: MapResult,
    store: FrameStore,
    settings: CloudSettings,
    extra_report: Mapping[str, Any] | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> dict[str, Any]:
    """Write trajectory.tum, cloud.ply, report.json and report.html into `folder`, and return the report."""
    folder.mkdir(parents=True, exist_ok=True)
    piece, painter = result.pieces[0], ScanPainter(result, store)
    stamps_ns = piece.scans["stamp_ns"]
    write_trajectory(folder / "trajectory.tum", stamps_ns, piece.trajectory.at_stamps(stamps_ns))
    write_cloud(folder / "cloud.ply", (painter.scan(int(stamp_ns), 5000) for stamp_ns in stamps_ns))
    extra = dict(extra_report or {})
    report = {
        "format_version": 1,
        "scans": result.scans,
        "scans_registered": len(piece.scans),
        "images": result.images,
        "images_registered": len(piece.images),
        "loops": len(result.loops),
        "warnings": [*extra.pop("warnings", []), *result.warnings],
        "seconds": {**extra.pop("seconds", {}), **result.seconds},
        "peak_memory_mb": 0,
        **extra,
    }
    (folder / "report.json").write_text(json.dumps(report, indent=2))
    (folder / "report.html").write_text("<!doctype html>")
    return report
