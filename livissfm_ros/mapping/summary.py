"""From the mapper's state to its result, with warnings in plain words."""

from collections.abc import Sequence

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import invert, transform
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.mapping.assembly import Assembly
from livissfm_ros.mapping.map_result import IMAGE, OBSERVATION, SCAN, Doubt, Loop, MapResult, Piece
from livissfm_ros.mapping.state import State
from livissfm_ros.mapping.storage.intake import Intake
from livissfm_ros.mapping.tracking.stretch import unknown_sweeps
from livissfm_ros.mapping.verdict.doubts import doubts_in_joining, doubts_in_losses, doubts_in_tracking
from livissfm_ros.sensors.rig import Rig

_LEAST_INLIERS = 10
# Shares of a camera's images: the least with a say, the most without one that go unremarked, and the usual.
_LEAST_SAY, _NOTABLE_SILENCE, _MOST_IMAGES = 0.3, 0.1, 0.7
_LONGEST_BRIDGE_NS = 250_000_000


def summarise(state: State, assemblies: Sequence[Assembly], intake: Intake, initial_rig: Rig, final: bool) -> MapResult:
    pieces = [_piece(assembly, intake, _discredited(assemblies)) for assembly in assemblies]
    if final:
        pieces = [_from_first_scan(piece) for piece in pieces]
    result = MapResult(pieces, state.rig, initial_rig, len(intake.all_scans), sum(map(len, intake.images)))
    stretches, entries = state.odometry.stretches, state.atlas.entries
    for edge in (loop.edge for loop in state.atlas.loops if loop.edge.trusted):
        ends = [
            int(stretches[entries[k].stretch].sweeps["stamp_ns"][entries[k].sweep]) for k in (edge.earlier, edge.later)
        ]
        result.loops.append(Loop(ends[0], ends[1], edge.source))
    if assemblies:
        result.noise_m, result.min_range_m = assemblies[0].noise_m, float(np.median(assemblies[0].sweeps["near_m"]))
        result.doubts = _doubts(state, assemblies, result, intake, final)
        result.warnings = [*(doubt.reason for doubt in result.doubts), *state.lidar_check.warnings, *state.warnings]
        result.warnings += _camera_warnings(result, state, assemblies, intake) if final else []
        result.warnings += _input_warnings(result, state, intake) if final else []
    return result


def _piece(assembly: Assembly, intake: Intake, discredited: list[int]) -> Piece:
    sweeps, seen = assembly.sweeps, assembly.observations
    stamps, firsts = np.unique(sweeps["stamp_ns"], return_index=True)
    scans = np.zeros(len(stamps), SCAN)
    scans["stamp_ns"], scans["fit"] = stamps, np.fmin.reduceat(sweeps["fit"], firsts)
    scans["constraint"] = np.minimum.reduceat(sweeps["constraint"], firsts)
    scans["degenerate"] = np.logical_or.reduceat(sweeps["degenerate"], firsts)
    scans["unknown"] = np.logical_or.reduceat(unknown_sweeps(sweeps), firsts)
    every = np.array(intake.all_scans, np.int64)
    batches = np.array(intake.scans, np.int64)[np.searchsorted(intake.scans, every, "right") - 1]
    mapped = np.isin(batches, stamps)
    scans = scans[np.searchsorted(stamps, batches[mapped])]
    scans["stamp_ns"] = every[mapped]

    keys = np.zeros(len(assembly.images), IMAGE)
    keys["camera"], keys["stamp_ns"] = assembly.images["camera"], assembly.images["stamp_ns"]
    keys["inliers"] = np.bincount(seen["image"], minlength=len(keys))
    registered = (keys["inliers"] >= _LEAST_INLIERS) & ~np.isin(keys["camera"], discredited)
    images = np.concatenate(
        [keys[registered], *(_between(keys[registered], intake, k) for k in range(len(intake.images)))]
    )
    order = np.argsort(images["stamp_ns"], kind="stable")
    seen = seen[registered[seen["image"]]]
    seen = seen[np.bincount(seen["landmark"], minlength=1)[seen["landmark"]] > 1]
    observations = np.zeros(len(seen), OBSERVATION)
    landmarks, observations["landmark"] = np.unique(seen["landmark"], return_inverse=True)
    observations["image"], observations["pixel"] = (
        np.argsort(order)[np.cumsum(registered)[seen["image"]] - 1],
        seen["pixel"],
    )
    return Piece(assembly.trajectory, scans, images[order], assembly.landmarks[landmarks], observations)


def _between(registered: Array, intake: Intake, camera: int) -> Array:
    """The images that are no key images but lie between two registered ones."""
    stamps = np.setdiff1d(np.array(intake.images[camera], np.int64), np.array(intake.key_images[camera], np.int64))
    known = registered["stamp_ns"][registered["camera"] == camera]
    after = np.searchsorted(known, stamps)
    inside = (after > 0) & (after < len(known))
    stamps = stamps[inside][known[after[inside]] - known[after[inside] - 1] < _LONGEST_BRIDGE_NS]
    images = np.zeros(len(stamps), IMAGE)
    images["camera"], images["stamp_ns"] = camera, stamps
    return images


def _from_first_scan(piece: Piece) -> Piece:
    old = piece.trajectory
    change = invert(old.at_stamps(piece.scans["stamp_ns"][0]))
    trajectory = Trajectory.from_poses(old.origin_ns, old.times, change @ old.knot_poses())
    return Piece(trajectory, piece.scans, piece.images, transform(change, piece.landmarks), piece.observations)


def _spans(stamps_ns: Array, start_ns: int) -> str:
    seconds = (stamps_ns - start_ns) * 1e-9
    runs = np.split(seconds, np.flatnonzero(np.diff(seconds) > 2.0) + 1)
    return ", ".join(f"{run[0]:.1f} to {run[-1]:.1f} s" for run in runs[:6]) + (" and more" if len(runs) > 6 else "")


def _doubts(
    state: State, assemblies: Sequence[Assembly], result: MapResult, intake: Intake, final: bool
) -> list[Doubt]:
    zero_ns = intake.scans[0]
    doubts = list(doubts_in_joining(result.pieces, state.atlas, zero_ns))
    objections = [span for witness in state.witnesses for span in witness.objections()]
    for assembly in assemblies:
        own = [span for span in objections if span[0] in assembly.sweeps["stamp_ns"]]
        doubts += doubts_in_tracking(
            assembly.sweeps, own if assembly.objections is None else assembly.objections, zero_ns
        )
    doubts += doubts_in_losses(_lost(result, intake), result.scans, zero_ns) if final else []
    return sorted(doubts, key=lambda doubt: doubt.start_ns)


def _lost(result: MapResult, intake: Intake) -> Array:
    return np.setdiff1d(
        np.array(intake.all_scans), np.concatenate([piece.scans["stamp_ns"] for piece in result.pieces])
    )


def _discredited(assemblies: Sequence[Assembly]) -> list[int]:
    """The cameras that hardly ever had a say. The few images that had one agreed by chance."""
    images = np.concatenate([assembly.images for assembly in assemblies]) if assemblies else np.zeros(0, IMAGE)
    return [k for k in np.unique(images["camera"]).tolist() if images["say"][images["camera"] == k].mean() < _LEAST_SAY]


def _camera_warnings(result: MapResult, state: State, assemblies: Sequence[Assembly], intake: Intake) -> list[str]:
    warnings, tracked = [], np.concatenate([assembly.images for assembly in assemblies])
    registered = np.concatenate([piece.images["camera"] for piece in result.pieces])
    for number in state.cameras_in_use or ():
        name, own = state.rig.cameras[number].name, tracked[tracked["camera"] == number]
        stamps = np.array(intake.images[number], np.int64)
        taken_ns = stamps + state.rig.cameras[number].lag_s(stamps) * 1e9  # a video may outlast the scans
        count = np.count_nonzero(registered == number)
        offered = np.count_nonzero((taken_ns > intake.scans[0] - 1e9) & (taken_ns < intake.scans[-1] + 1e9))
        if len(silenced := np.sort(own["lidar_stamp_ns"][~own["say"]])) > _NOTABLE_SILENCE * len(own):
            outcome = "Those images colour nothing" if count else "The camera was not used, and colours nothing"
            warnings.append(
                f"Camera '{name}' disagrees with the LiDAR ({_spans(silenced, intake.scans[0])}). {outcome}. Unless "
                "it saw mostly traffic, it was knocked, its clock drifts or its calibration is wrong: check it with "
                "`livissfm inspect --overlay DIR`."
            )
        elif count < _MOST_IMAGES * offered or not count:
            warnings.append(
                f"Only {count} of {offered} images of camera '{name}' were registered. They may be dark, blank, "
                "blurred or frozen; if not, check its calibration with `livissfm inspect`."
            )
    return warnings


def _input_warnings(result: MapResult, state: State, intake: Intake) -> list[str]:
    warnings = []
    if len(lost := _lost(result, intake)):
        warnings.append(
            f"{len(lost)} scans ({_spans(lost, intake.scans[0])}) could not be registered and are left out. "
            "Check whether the LiDAR was covered or moved very fast."
        )
    if state.untimed:
        warnings.append(
            f"{state.untimed} scans have no point times, so they were not deskewed. That is harmless if the driver has "
            "done it or the rig moves smoothly and slowly; otherwise have the driver publish a time for each point."
        )
    if state.undecodable:
        warnings.append(f"{state.undecodable} images could not be decoded, or changed size, and were skipped.")
    if intake.out_of_order:
        warnings.append(f"{intake.out_of_order} frames had repeated or backward stamps and were skipped.")
    return warnings
