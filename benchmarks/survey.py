"""The cloud as a surveyor would check it: thin, clean, level and on the earth."""

import shutil
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from benchmarks.bench import Bench
from benchmarks.measures import Figures, plane_thicknesses
from benchmarks.processes import Run, run_timed
from livissfm_ros import Results
from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.earth import earth_from_local
from livissfm_ros.geometry.poses import invert, rotation_matrix, transform
from livissfm_ros.mapping.mapper import Mapper
from livissfm_ros.products.frame.up import find_up
from livissfm_ros.sensors.references import References
from livissfm_ros.sensors.rig import Rig
from livissfm_ros.simulation import Truth, evaluate
from livissfm_ros.simulation.references import ORIGIN, write_references

_PLAIN = ("--set", "cloud.thin_surfaces=false", "--set", "cloud.remove_phantoms=false")
_ON_M, _COVERED_M, _PHANTOM_M = 0.02, 0.05, 0.1
_TURNS_DEG = {"tilted": (25, 10, 0), "on_its_side": (90, 0, 0), "upside_down": (180, 0, 0)}


def _again(run: Run, *arguments: str | Path) -> Run:
    """In the same folder, so nothing is mapped again."""
    return run_timed([sys.executable, "-m", "livissfm_ros", "run", *arguments, "--out", run.out], run.out)


def _with_and_without(bench: Bench, bag: Path) -> tuple[Results, Array, Array, Figures]:
    """The default cloud, the one with neither thinning nor removal of phantoms, and the time that those add."""

    def cloud_s(report: dict[str, Any]) -> float:
        return sum(report["seconds"].get(stage, 0) for stage in ("cleaning", "fusion", "colour"))

    run = bench.product(bag)
    cloud, report = Results(run.out).cloud()["xyz"].astype(float), Results(run.out).report
    plain = Results(_again(run, bag, *_PLAIN).out)
    added_s = cloud_s(report) - cloud_s(plain.report)
    return plain, cloud, plain.cloud()["xyz"].astype(float), {"added_time": added_s / (run.wall_s - added_s)}


def against_surfaces(bench: Bench, scene: str, **options: Any) -> Figures:
    """The seen surface is what the plain cloud holds of the true one."""
    truth = bench.simulated(scene, cameras=0, **options)
    results, cloud, plain, figures = _with_and_without(bench, truth.bag)
    world_from_map = evaluate.world_from_map(truth, *results.trajectory())
    cloud, plain = transform(world_from_map, cloud), transform(world_from_map, plain)
    samples = [each[:: len(each) // 300_000 + 1] for each in (cloud, plain)]
    errors_m, plain_errors_m = map(truth.surface_distance, samples)
    seen = samples[1][plain_errors_m < _ON_M]
    covered = np.isfinite(cKDTree(cloud, balanced_tree=False).query(seen, distance_upper_bound=_COVERED_M)[0])
    figures |= {"surface_m": float(errors_m.mean()), "plain_surface_m": float(plain_errors_m.mean())}
    figures |= {"phantoms": float(np.mean(errors_m > _PHANTOM_M)), "covered": float(covered.mean())}
    if scene == "flat":
        poles = (np.abs(seen[:, 1] - 0.1) < 0.04) & (np.abs(seen[:, 0]) < 2.4) & (np.abs(seen[:, 2] - 2) < 0.8)
        figures["poles_covered"] = float(covered[poles].mean())
    return figures | {"plain_phantoms": float(np.mean(plain_errors_m > _PHANTOM_M))}


def real_planes(bench: Bench, name: str) -> Figures:
    _, *clouds, figures = _with_and_without(bench, bench.real(name) / "bag")
    thin, plain = map(plane_thicknesses, clouds)
    figures |= {"thickness_m": float(np.median(thin)), "plain_thickness_m": float(np.median(plain))}
    ratios = {"thickness_ratio": np.median(thin) / np.median(plain), "mean_ratio": thin.mean() / plain.mean()}
    return figures | {name: float(ratio) for name, ratio in ratios.items()}


def level(bench: Bench) -> Figures:
    """A room's scans as a LiDAR mounted in other ways would give them, with no camera, tf or IMU."""
    truth, figures = bench.simulated("room", cameras=0, points_per_s=100_000), {}
    for name, turn_deg in _TURNS_DEG.items():
        turn = rotation_matrix(np.radians(turn_deg))
        with tempfile.TemporaryDirectory() as folder:
            mapper = Mapper(Rig(), Path(folder))
            for scan in truth.frames():
                mapper.add_scan(replace(scan, points=(scan.points @ turn).astype(np.float32)))
            result = mapper.finish()
            up = find_up(result, mapper.store, References()).vector
        first = truth.world_from_lidar(result.pieces[0].scans["stamp_ns"][0])[:3, :3] @ turn
        figures[f"{name}_deg"] = _degrees_between(up, first[2])
    return figures


def street(bench: Bench) -> Figures:
    """With RTK of which one fix in twenty is 5 m off; and then with an IMU by which the street slopes by 5°."""
    truth, slope = bench.simulated("drive", cameras=0), rotation_matrix(np.radians([3.0, -4.0, 0.0]))[:, 2]
    run = bench.product(truth.bag, _references(bench, truth, fix_sigma_m=0.02, outliers=0.05), "--frame", "earth")
    results = Results(run.out)
    stamps_ns, poses = results.trajectory()
    place = np.array([results.report["georeference"][key] for key in ("latitude_deg", "longitude_deg", "height_m")])
    misses = invert(earth_from_local(ORIGIN)) @ earth_from_local(place) @ poses - truth.world_from_lidar(stamps_ns)
    run = bench.product(truth.bag, _references(bench, truth, up=slope), "--frame", "level", "--end", "20")
    stamps_ns, poses = Results(run.out).trajectory()
    up = evaluate.world_from_map(truth, stamps_ns, poses)[:3, 2]
    worst_m = float(np.linalg.norm(misses[:, :3, 3], axis=1).max())
    return {"earth_worst_m": worst_m, "level_deg": _degrees_between(up, slope)}


def _references(bench: Bench, truth: Truth, **options: Any) -> str:
    shutil.rmtree(path := bench.work / f"references-{bench.seed}", ignore_errors=True)
    write_references(truth, path, **options)
    return str(path)


def _degrees_between(one: Array, other: Array) -> float:
    return float(np.degrees(np.arctan2(np.linalg.norm(np.cross(one, other)), one @ other)))
