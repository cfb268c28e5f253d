"""Cameras that come with no calibration: in the bag, as a video beside it, and as a panorama."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from benchmarks.bench import Bench
from benchmarks.measures import Figures, colour_error, of_report
from benchmarks.processes import Run
from livissfm_ros import Results
from livissfm_ros.geometry.poses import invert, transform
from livissfm_ros.jobs.workspace import open_published
from livissfm_ros.recording.planning.decoder import Decoder, read_frames
from livissfm_ros.recording.planning.survey import survey
from livissfm_ros.recording.sources.recording import open_recording
from livissfm_ros.sensors.frames import Image
from livissfm_ros.simulation import Truth, evaluate
from livissfm_ros.simulation.lidar import START_NS
from livissfm_ros.simulation.video import film, write_video

_WALK = {"plain_walls": True, "duration_s": 20.0}
_FLAWS, _DRIFT = {"readout_s": 0.03, "vignetting": 0.55}, 1e-4
_flawless: dict[int, float] = {}


def _figures(bench: Bench, run: Run, truth: Truth) -> Figures:
    """The colour error is also given beyond that of the same walk with flawless, calibrated cameras."""
    if bench.seed not in _flawless:
        walk = bench.simulated("lap", **_WALK)
        _flawless[bench.seed] = colour_error(bench.product(walk.bag, label="flawless"), walk)
    result, error = open_published(run.out)[0], colour_error(run, truth)
    used = [camera for camera in result.rig.cameras if not camera.unknown]
    errors = [evaluate.camera_error(true, found) for true, found in zip(truth.rig.cameras, used)] or [(np.nan,) * 2]
    figures = dict(zip(("rays_deg", "position_m"), np.max(errors, axis=0).tolist()))
    colours = {"colour_error": error, "colour_excess": error - _flawless[bench.seed], "cameras_used": len(used)}
    return figures | colours | {"check_s": result.seconds["camera check"]} | of_report(run)


def in_the_bag(bench: Bench, **options: object) -> Figures:
    truth = bench.simulated("lap", uncalibrated=True, **_WALK, **options)
    return _figures(bench, bench.product(truth.bag), truth)


def as_video(bench: Bench, start_s: float, rate_hz: int) -> Figures:
    """Side by side, with a rolling shutter, vignetting and a clock that drifts."""
    length = {"duration_s": _WALK["duration_s"] + max(start_s, 0)}
    truth, video = bench.simulated("lap", cameras=0, **_WALK | length), bench.work / "video.mp4"
    film(truth, video, start_s, truth.duration_s, rate_hz, _DRIFT, cameras=2, **_FLAWS)
    run = bench.product(truth.bag, str(video))
    result, errors = open_published(run.out)[0], [0.0]
    for number, camera in enumerate(result.rig.cameras):
        stamps_ns = result.pieces[0].images["stamp_ns"][result.pieces[0].images["camera"] == number]
        true_s = start_s + (1 + _DRIFT) * (stamps_ns - camera.clock_origin_ns) * 1e-9
        errors += np.abs((stamps_ns - START_NS) * 1e-9 + camera.lag_s(stamps_ns) - true_s).tolist()
    readouts = [abs(camera.readout_s[1] - _FLAWS["readout_s"]) for camera in result.rig.cameras]
    filmed = replace(truth, rig=bench.simulated("lap", **_WALK).rig)
    return {"clock_ms": 1e3 * max(errors), "readout_error_ms": 1e3 * max(readouts)} | _figures(bench, run, filmed)


def drifting_clock(bench: Bench) -> Figures:
    """Calibrated cameras whose clock gains 270 ms over a whole lap."""
    truth = bench.simulated("lap", clock_drift=-0.27 / bench.simulated("lap").duration_s)
    result = open_published((run := bench.product(truth.bag)).out)[0]
    images = result.pieces[0].images
    clock_ms = 1e3 * float(np.abs(result.rig.lags_s(images) - truth.rig.lags_s(images)).max())
    return {"clock_ms": clock_ms, "colour_error": colour_error(run, truth)} | of_report(run)


def real_uncalibrated(bench: Bench, name: str, video: bool) -> Figures:
    """Against the calibrated run. The bag's cameras are left out, and given again as folders or as H.264 files."""
    bag, given = bench.real(name) / "bag", []
    calibrated = Results(bench.product(bag, label="calibrated").out)
    with open_recording([bag]) as recording:
        plan = survey(recording)
        images = [frame for frame in read_frames(recording, Decoder(plan)) if isinstance(frame, Image)]
    for number, camera in enumerate(plan.rig.cameras):
        own, path = [image for image in images if image.camera == camera.name], bench.work / f"{name}_{number}"
        if video:
            rate_hz = (len(own) - 1) / ((own[-1].stamp_ns - own[0].stamp_ns) * 1e-9)
            write_video(path := path.with_suffix(".mp4"), (image.pixels()[..., ::-1] for image in own), rate_hz)
        else:
            path.mkdir(exist_ok=True)
            for image in own:
                (path / f"{image.stamp_ns}.jpg").write_bytes(image.encoded)
        given.append(path)
    topics = [
        f"/video{f'_{k + 1}' * (k > 0)}/image" if video else f"/{path.name}/image" for k, path in enumerate(given)
    ]
    run = bench.product(bag, *given, "--set", f"input.image_topics={','.join(topics)}")
    results = Results(run.out)
    reference, cloud = (each.cloud() for each in (calibrated, results))
    reference, cloud = reference[reference["colored"] > 0][::5], cloud[cloud["colored"] > 0]
    figures = {"cameras_used": sum(camera["used"] for camera in results.report["cameras"])}
    figures["path_m"] = results.report["path_length_m"]
    if len(cloud):
        # Each point goes over with the nearest pose, so that colours are compared and not paths.
        ours, theirs = (each.trajectory()[1] for each in (results, calibrated))
        changes = (ours @ invert(theirs))[cKDTree(theirs[:, :3, 3]).query(reference["xyz"])[1]]
        gaps, nearest = cKDTree(cloud["xyz"]).query(transform(changes, reference["xyz"]))
        close = np.abs(cloud["rgb"][nearest].astype(int) - reference["rgb"]).mean(1) <= 30
        figures["within_30_levels"] = float(np.mean(close & (gaps < 0.2)))
    return figures | of_report(run)
