"""Records a scene as `folder/bag`, with the truth beside it."""

import shutil
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numba
from pydantic import ValidationError

from livissfm_ros.errors import InputError
from livissfm_ros.recording.calibration import write_calibration
from livissfm_ros.sensors.frames import Image, Scan
from livissfm_ros.sensors.rig import Rig
from livissfm_ros.simulation.bag import has_camera_info, write_bag
from livissfm_ros.simulation.camera import Renderer
from livissfm_ros.simulation.faults import Frame, spoil, true_rig
from livissfm_ros.simulation.lidar import SCAN_NS, LabelledScan, take_scan
from livissfm_ros.simulation.options import Faults, Options
from livissfm_ros.simulation.rigs import make_rig
from livissfm_ros.simulation.scenes import SCENES
from livissfm_ros.simulation.stage import Stage
from livissfm_ros.simulation.truth import Truth

CALIBRATION_FILE = "calibration.yaml"
Progress = Callable[[str, int, int], None]  # stage, done, total
_Model = TypeVar("_Model", Options, Faults)


def record(scene_name: str, seed: int, folder: Path | str, progress: Progress | None = None, **options: Any) -> Truth:
    """Render a scene into a new or empty folder. `options` are the fields of `Options` and of `Faults`."""
    if scene_name not in SCENES:
        raise InputError(f"There is no scene '{scene_name}'. Use one of: {', '.join(SCENES)}.")
    faults = _checked(Faults, {name: options.pop(name) for name in Faults.model_fields if name in options})
    stage = Stage(scene_name, seed, _checked(Options, options))
    rig = make_rig(stage)
    world = stage.motion, stage.scene.shapes
    truth = Truth(
        Path(folder), scene_name, seed, stage.options, faults, stage.duration_s, true_rig(rig, faults), *world, {}
    )
    return _write(truth, _render(stage, truth.rig, progress))


def derive(base: Path | str, folder: Path | str, **faults: Any) -> Truth:
    """Apply `Faults` to a faultless recording. The result is that of `record`, without rendering again."""
    source, chosen = Truth.load(base), _checked(Faults, faults)
    if source.faults.model_dump(exclude_defaults=True):
        raise InputError(f"The recording in {base} already has faults. Derive from one that has none.")
    truth = replace(source, folder=Path(folder), faults=chosen, rig=true_rig(source.rig, chosen), labels={})
    frames = source.frames()
    return _write(truth, (f if isinstance(f, Image) else LabelledScan(f, source.labels[f.stamp_ns]) for f in frames))


def _checked(model: type[_Model], values: dict[str, Any]) -> _Model:
    try:
        return model(**values)
    except ValidationError as error:
        problem = error.errors()[0]
        known = ", ".join(model.model_fields)
        raise InputError(f"Simulator option '{problem['loc'][0]}': {problem['msg']}. Options: {known}.") from None


def _render(stage: Stage, rig: Rig, progress: Progress | None) -> Iterator[Frame]:
    """All frames in the order in which they are complete, rendered on as many threads as Numba may use."""
    scans = range(round(stage.duration_s * 1e9) // SCAN_NS)
    jobs: list[tuple[float, Callable[[], Frame]]] = [
        ((index + 1) * SCAN_NS * 1e-9, partial(take_scan, stage, index)) for index in scans
    ]
    for index, camera in enumerate(rig.cameras):
        renderer = Renderer(stage, camera, index)
        jobs += [(time_s, partial(renderer.take_image, time_s)) for time_s in renderer.times_s()]
    threads = min(numba.get_num_threads(), 8)
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Frame]] = deque()
        for done, (_, job) in enumerate(sorted(jobs, key=lambda timed: timed[0]), 1):
            if progress:
                progress("simulating", done, len(jobs))
            pending.append(pool.submit(job))
            if len(pending) > 3 * threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def _write(truth: Truth, frames: Iterable[Frame]) -> Truth:
    def unlabelled() -> Iterator[Scan | Image]:
        for frame in spoil(frames, truth.faults, truth.duration_s, truth.motion.revisit_s):
            if isinstance(frame, LabelledScan):
                truth.labels[frame.scan.stamp_ns] = frame.labels
            yield frame if isinstance(frame, Image) else frame.scan

    if truth.folder.exists() and (not truth.folder.is_dir() or any(truth.folder.iterdir())):
        raise InputError(f"{truth.folder} already holds something. Record into a new or empty folder.")
    truth.folder.mkdir(parents=True, exist_ok=True)
    try:
        write_bag(truth.bag, unlabelled(), truth.published_rig, truth.scene == "drive", not truth.faults.uncalibrated)
        if not truth.labels:
            raise InputError("These options leave no scan. Record for longer, or cut less.")
    except BaseException:
        shutil.rmtree(truth.bag, ignore_errors=True)
        raise
    if not all(has_camera_info(camera.lens) for camera in truth.rig.cameras):
        write_calibration(truth.published_rig, truth.folder / CALIBRATION_FILE)
    truth.save()
    return truth
