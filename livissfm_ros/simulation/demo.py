"""`livissfm demo`: a simulated walk, mapped like any other bag and compared with its truth."""

import shutil
from collections.abc import Callable
from pathlib import Path

from livissfm_ros.errors import InputError
from livissfm_ros.jobs.output_folder import OutputFolder
from livissfm_ros.jobs.run import run
from livissfm_ros.simulation.evaluate import ate_m, surface_error_m
from livissfm_ros.simulation.recorder import Progress, record

_MARKER = "demo.txt"


def run_demo(out: Path | str, progress: Progress | None = None, notify: Callable[[str], None] | None = None) -> str:
    """Record into `out/recording`, map into `out`, and return a summary."""
    with OutputFolder(out) as output:
        recording = output.path / "recording"
        _claim(output, recording)
        shutil.rmtree(recording, ignore_errors=True)
        truth = record("studio", 0, recording, progress)
    results = run([truth.bag], output.path, progress=progress, notify=notify)
    report, (stamps_ns, poses) = results.report, results.trajectory()
    surface_m = surface_error_m(truth, stamps_ns, poses, results.cloud(200_000)["xyz"])
    return "\n".join(
        [
            *(f"Warning: {warning}" for warning in report["warnings"]),
            f"Simulated a {truth.duration_s:.0f} s handheld walk through a furnished room: {truth.bag}",
            f"Registered {report['scans_registered']} of {report['scans']} scans"
            f" and {report['images_registered']} of {report['images']} images.",
            f"Trajectory error (ATE): {ate_m(truth, stamps_ns, poses):.4f} m",
            f"Mean distance from the cloud to the true surface: {surface_m:.4f} m",
            f"The results are in {output.path}; open {output.path / 'report.html'} to see them.",
        ]
    )


def _claim(output: OutputFolder, recording: Path) -> None:
    """Only an earlier demo may be replaced: a real run's folder is ours too, but its map took work."""
    marker = output.workspace / _MARKER
    used = (output.path / "report.json").exists() or any(entry.is_dir() for entry in output.workspace.iterdir())
    if (used or recording.exists()) and not marker.exists():
        raise InputError(f"{output.path} holds another run, which the demo will not overwrite. Give a new folder.")
    output.keep()
    marker.write_text("This folder belongs to `livissfm demo`, which replaces its recording and results.\n")
