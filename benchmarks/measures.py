"""Figures from the output folder of a run."""

from pathlib import Path
from typing import Any

import numpy as np
from evo.core import metrics, sync
from evo.tools.file_interface import read_tum_trajectory_file

from benchmarks.peers import read_scans
from benchmarks.processes import RowError, Run
from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import align_points, transform
from livissfm_ros.jobs.output_folder import WORKSPACE
from livissfm_ros.jobs.results import Results
from livissfm_ros.jobs.workspace import RESULT
from livissfm_ros.mapping.storage.map_file import load_result
from livissfm_ros.simulation import evaluate
from livissfm_ros.simulation.truth import Truth

Figures = dict[str, Any]
_FALSE_LOOP_M = 0.5
_MAX_STAMP_GAP_S = 0.03
_VOXEL_M = 1.0


def of_report(run: Run) -> Figures:
    report = Results(run.out).report
    return {
        "scans_lost": report["scans"] - report["scans_registered"],
        **({"images_share": report["images_registered"] / report["images"]} if report["images"] else {}),
        "loops": report["loops"],
        "doubts": len(report["doubts"]),
        "warnings": len(report["warnings"]),
        "wall_s": run.wall_s,
        "memory_mb": run.memory_mb,
    }


def against_truth(run: Run, truth: Truth) -> Figures:
    results, result = Results(run.out), load_result(run.out / WORKSPACE / RESULT)
    stamps_ns, poses = results.trajectory()
    loops = [(loop.earlier_ns, loop.later_ns) for loop in result.loops]
    figures = {
        "ate_m": evaluate.ate_m(truth, stamps_ns, poses),
        "surface_m": evaluate.surface_error_m(truth, stamps_ns, poses, results.cloud(200_000)["xyz"]),
        "pieces": len(result.pieces),
        "unknown_share": float(np.mean(np.concatenate([piece.scans["unknown"] for piece in result.pieces]))),
        "false_loops": sum(evaluate.loop_error_m(truth, stamps_ns, poses, *loop) > _FALSE_LOOP_M for loop in loops),
    }
    if result.rig.cameras:
        error = evaluate.calibration_error(truth, result.rig)
        figures |= {"clock_ms": 1e3 * error.clock_s, "extrinsic_deg": error.angle_deg, "extrinsic_m": error.position_m}
    return figures | of_report(run)


def colour_error(run: Run, truth: Truth) -> float:
    results = Results(run.out)
    return evaluate.colour_error(truth, *results.trajectory(), results.cloud(200_000))


def reference_of(recording: Path) -> Path:
    for name in ("truth.tum", "reference.tum"):
        if (recording / name).exists():
            return recording / name
    raise RowError(f"{recording} has no truth.tum or reference.tum")


def evo_ate_m(reference: Path, run: Run) -> float:
    """As `evo_ape tum REFERENCE TRAJECTORY --align`."""
    files = read_tum_trajectory_file(reference), read_tum_trajectory_file(run.out / "trajectory.tum")
    true, estimated = sync.associate_trajectories(*files, max_diff=_MAX_STAMP_GAP_S)
    estimated.align(true)
    error = metrics.APE(metrics.PoseRelation.translation_part)
    error.process_data((true, estimated))
    return float(error.get_statistic(metrics.StatisticsType.rmse))


def thickness_against_reference(recording: Path, run: Run) -> Figures:
    """The same scans, placed by the run's poses and by the reference's, in the same grid."""
    scan_stamps_ns: list[int] = []
    scans = [points for points, _ in read_scans(recording / "bag", scan_stamps_ns)]
    stamps_ns, poses = evaluate.read_tum(run.out / "trajectory.tum")
    reference_ns, reference = evaluate.read_tum(reference_of(recording))
    scans = [scans[row] for row in _nearest(np.array(scan_stamps_ns), stamps_ns)]
    reference = reference[_nearest(reference_ns, stamps_ns)]
    aligned = align_points(poses[:, :3, 3], reference[:, :3, 3]) @ poses
    ours, theirs = (plane_thicknesses(np.vstack(list(map(transform, each, scans)))) for each in (aligned, reference))
    return {
        "thickness_m": float(ours.mean()),
        "reference_thickness_m": float(theirs.mean()),
        "thickness_ratio": float(ours.mean() / theirs.mean()),
        "planes": len(ours),
        "reference_planes": len(theirs),
    }


def plane_thicknesses(points: Array) -> Array:
    """The standard deviation across each planar voxel. The test is loose, so that a doubled wall still counts."""
    cells = np.floor(points / _VOXEL_M).astype(np.int64)
    local, cells = points - cells * _VOXEL_M, cells - cells.min(0)
    keys = np.ravel_multi_index(tuple(cells.T), cells.max(0) + 1)
    _, voxels, counts = np.unique(keys, return_inverse=True, return_counts=True)
    local -= np.column_stack([np.bincount(voxels, axis) / counts for axis in local.T])[voxels]
    covariances = np.array([[np.bincount(voxels, a * b) / counts for a in local.T] for b in local.T]).T
    spreads = np.sqrt(np.abs(np.linalg.eigvalsh(covariances[counts >= 20])))
    return spreads[(spreads[:, 0] < 0.5 * spreads[:, 1]) & (spreads[:, 1] > 0.15 * _VOXEL_M), 0]


def _nearest(stamps_ns: Array, wanted_ns: Array) -> Array:
    return np.searchsorted(stamps_ns[:-1] + np.diff(stamps_ns) // 2, wanted_ns)
