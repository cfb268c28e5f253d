"""Kill a run at five moments and start it again: how far the trajectory moves, and how much time is saved.

    python -m benchmarks.resume BAG [ARGUMENTS OF livissfm run]

The status is 1 if a trajectory moves by more than 1 cm, or a kill past halfway saves less than a third of the time.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.processes import run_timed
from livissfm_ros import Results

MOMENTS = (0.15, 0.35, 0.55, 0.75, 0.9)
MAX_SHIFT_M = 0.01
MIN_SAVED = 1 / 3


def kill_after(command: list[str], seconds: float) -> bool:
    """False if it ended first."""
    try:
        subprocess.run(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, timeout=seconds, check=False)
    except subprocess.TimeoutExpired:  # which sends SIGKILL
        return True
    return False


def largest_shift_m(first: Path, second: Path) -> float:
    """Without alignment. Infinite if they did not register the same scans."""
    (stamps, poses), (other_stamps, other_poses) = Results(first).trajectory(), Results(second).trajectory()
    if not np.array_equal(stamps, other_stamps):
        return np.inf
    return float(np.linalg.norm(poses[:, :3, 3] - other_poses[:, :3, 3], axis=1).max())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("bag")
    parser.add_argument("arguments", nargs=argparse.REMAINDER)
    options = parser.parse_args()

    def command(out: Path) -> list[str]:
        return [sys.executable, "-m", "livissfm_ros", "run", options.bag, *options.arguments, "--out", str(out)]

    with tempfile.TemporaryDirectory(prefix="livissfm-resume-") as scratch:
        warm_up, whole = Path(scratch, "warm_up"), Path(scratch, "whole")
        run_timed(command(warm_up), warm_up)  # compiles the kernels
        whole_s = run_timed(command(whole), whole).wall_s
        print(f"Uninterrupted: {whole_s:.1f} s\n\n| Killed at | Second run | Time saved | Largest shift | |")
        print("|---|---|---|---|---|")
        verdicts = []
        for moment in MOMENTS:
            out = Path(scratch, f"killed_{moment}")
            killed = kill_after(command(out), moment * whole_s)
            again_s = run_timed(command(out), out).wall_s
            saved, shift_m = 1 - again_s / whole_s, largest_shift_m(whole, out)
            holds = shift_m <= MAX_SHIFT_M and (moment < 0.5 or saved >= MIN_SAVED)
            verdicts.append("ended before the kill" if not killed else "holds" if holds else "FAILS")
            print(
                f"| {moment:.0%} | {again_s:.1f} s | {saved:.0%} | {1e3 * shift_m:.3f} mm | {verdicts[-1]} |",
                flush=True,
            )
    return int(set(verdicts) != {"holds"})


if __name__ == "__main__":
    sys.exit(main())
