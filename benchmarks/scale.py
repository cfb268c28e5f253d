"""Long recordings and large videos."""

import json
import sys
from dataclasses import replace
from typing import Any

import cv2
import numpy as np

from benchmarks.bench import Bench
from benchmarks.measures import Figures, against_truth, of_report
from benchmarks.processes import Run, run_timed
from livissfm_ros.recording.calibration import write_calibration
from livissfm_ros.sensors.rig import Rig
from livissfm_ros.simulation.camera import Renderer
from livissfm_ros.simulation.options import Options
from livissfm_ros.simulation.rigs import make_rig
from livissfm_ros.simulation.stage import Stage
from livissfm_ros.simulation.video import write_video

_LAP_S = 70  # at least
_4K, _RENDERED = (3840, 2160), (960, 540)
_GRAIN = 3  # levels; without it, enlarged frames would be unduly quick to decode


def timing(run: Run, other_s: float) -> Figures:
    times = {"time_ratio": run.wall_s / other_s, "wall_s": run.wall_s, "against_s": other_s, "cpu_s": run.cpu_s}
    return times | {"memory_mb": run.memory_mb, "scans_lost": of_report(run)["scans_lost"]}


def _walk(duration_s: float) -> dict[str, Any]:
    return {"laps": int(duration_s // _LAP_S) + 1, "duration_s": duration_s}


def hour(bench: Bench) -> Figures:
    """Against its first six minutes. The memory is that of the largest process."""
    walks = [bench.simulated("lap", cameras=0, points_per_s=30_000, **_walk(each)) for each in (360.0, 3600.0)]
    bench.warm_up()
    short, long = (bench.product(walk.bag, label=label) for walk, label in zip(walks, ("short", "long")))
    errors = {"against_ate_m": against_truth(short, walks[0])["ate_m"], **against_truth(long, walks[1])}
    memory = {"against_memory_mb": short.memory_mb, "memory_ratio": long.memory_mb / short.memory_mb}
    return timing(long, short.wall_s) | memory | errors


def serial_share(bench: Bench) -> Figures:
    """All that the main thread does counts as serial, its part in parallel kernels too."""
    truth = bench.simulated("lap", image_size=(480, 480), points_per_s=100_000, **_walk(600.0))
    bench.warm_up()
    out, notes = bench.fresh("livissfm"), bench.work / "tasks.json"
    run = run_timed([sys.executable, "-m", "benchmarks.task_times", truth.bag, out, notes], out)
    noted = json.loads(notes.read_text())
    figures = {"serial_share": noted["main_thread_s"] / run.cpu_s, **timing(run, truth.duration_s)}
    for name, tasks in noted["tasks"].items():
        seconds, sent, returned = np.transpose(tasks)
        figures[name] = (
            f"{len(tasks)} in {seconds.sum():.0f} s, longest {seconds.max():.1f} s, "
            f"{sent.mean() / 1e6:.1f} MB sent and {returned.mean() / 1e6:.1f} MB returned by each"
        )
    stored = sum(file.stat().st_size for file in out.rglob("*") if file.is_file())
    return figures | {"stored_gb": stored / 1e9} | against_truth(run, truth)


def video_4k(bench: Bench) -> Figures:
    """A calibrated camera at 30 frames a second, whose clock is still to be found."""
    camera = {"cameras": 1, "lens": "pinhole", "image_size": _RENDERED}
    truth = bench.simulated("lap", cameras=0, duration_s=30.0)
    video, calibration = truth.folder / "4k.mp4", bench.work / "4k.yaml"
    stage = Stage(truth.scene, truth.seed, Options(**truth.options.model_dump() | camera))
    true = make_rig(stage).cameras[0]
    if not video.exists():
        grain = np.random.default_rng(0).integers(0, 2 * _GRAIN, (_4K[1] + 64, _4K[0], 3), np.uint8)
        frames = enumerate(map(Renderer(stage, true, 0).expose, np.arange(0, truth.duration_s, 1 / 30).tolist()))
        enlarged = (cv2.add(cv2.resize(frame, _4K), grain[k * 27 % 64 :][: _4K[1]]) for k, frame in frames)
        write_video(partial := video.with_name("partial.mp4"), enlarged, 30)
        partial.rename(video)
    write_calibration(Rig((replace(true, lens=true.lens.resized(*_4K), topic="/video/image", frame=""),)), calibration)
    bench.warm_up()
    run = bench.product(truth.bag, str(video), "--calib", str(calibration))
    return timing(run, truth.duration_s) | {"video_mbit_s": 8e-6 * video.stat().st_size / 30} | of_report(run)
