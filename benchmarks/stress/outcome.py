"""How one case ends."""

import tempfile
import time
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.bench import Bench
from benchmarks.peers import kiss_icp
from benchmarks.stress.cases import Case, make_case, positions_of
from benchmarks.stress.spoiling import GROSS_FAULTS
from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import align_points, transform
from livissfm_ros.mapping.map_result import MapResult
from livissfm_ros.mapping.mapper import Mapper
from livissfm_ros.sensors.frames import Scan

# By whether the path is right, and whether the run has doubts.
OUTCOMES = {
    (True, False): "right",
    (True, True): "false alarm",
    (False, True): "wrong and says so",
    (False, False): "wrong and silent",
}
_LEAST_MAPPED = 0.95
_PEER_S = 15.0


def map_case(case: Case) -> MapResult:
    with tempfile.TemporaryDirectory() as folder:
        mapper = Mapper(case.rig, Path(folder))
        for frame in sorted([*case.scans, *case.images], key=lambda frame: frame.stamp_ns):
            mapper.add_scan(frame) if isinstance(frame, Scan) else mapper.add_image(frame)
        return mapper.finish()


def measure(bench: Bench, with_peer: bool, seed: int) -> dict[str, Any]:
    case, start = make_case(seed, bench), time.perf_counter()
    result = map_case(case)
    stamps_ns = result.pieces[0].scans["stamp_ns"]
    error_m = _ate_m(case, stamps_ns, result.pieces[0].trajectory.at_stamps(stamps_ns))
    right = error_m <= case.tolerance_m and len(stamps_ns) >= _LEAST_MAPPED * len(case.scans)
    named = {camera.name for camera in case.rig.cameras if any(f"'{camera.name}'" in w for w in result.warnings)}
    row = {"seed": seed, "case": case.name, "outcome": OUTCOMES[right, bool(result.doubts)], "ate_m": error_m}
    row |= {"tolerance_m": case.tolerance_m, "mapped": len(stamps_ns) / len(case.scans)}
    row |= {"seconds": time.perf_counter() - start, "doubts": [doubt.reason for doubt in result.doubts]}
    gross, sound = (
        set(case.faulty if case.fault in GROSS_FAULTS else ()),
        {camera.name for camera in case.rig.cameras} - set(case.faulty),
    )
    row["cameras"] = {"faulty": len(gross), "faulty and named": len(gross & named)}
    row["cameras"] |= {"sound": len(sound), "sound but named": len(sound & named)}
    row["warnings"] = result.warnings
    if with_peer:
        error_m = _peer_ate_m(case)
        row["kiss_icp"] = "stopped" if error_m is None else "right" if error_m <= case.tolerance_m else "wrong"
    return row


def _ate_m(case: Case, stamps_ns: Array, poses: Array) -> float:
    ours, true = poses[:, :3, 3], positions_of(case, stamps_ns)
    return float(np.sqrt(np.mean(np.sum((transform(align_points(ours, true), ours) - true) ** 2, axis=1))))


def _peer_ate_m(case: Case) -> float | None:
    """None if it stalls, as it does for minutes once it is lost. Its pose is that of a scan's last point."""
    scans = [scan for scan in case.scans if len(scan.points)]
    times = [np.zeros(0) if scan.offsets_s is None else scan.offsets_s.astype(float) for scan in scans]
    phases = [(each - each.min()) / np.ptp(each) if len(each) else each for each in times]
    ends_ns = np.array(
        [scan.stamp_ns + round(each.max() * 1e9 if len(each) else 0) for scan, each in zip(scans, times)]
    )
    deadline, given = time.monotonic() + _PEER_S, zip((scan.points.astype(float) for scan in scans), phases)
    poses = kiss_icp(takewhile(lambda _: time.monotonic() < deadline, given), case.range_m)
    return _ate_m(case, ends_ns, np.array(poses)) if len(poses) == len(scans) else None
