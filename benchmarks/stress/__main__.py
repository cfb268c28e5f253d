"""Maps the cases of a range of seeds, and counts how each ended, beside KISS-ICP."""

import argparse
import json
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from benchmarks.bench import Bench
from benchmarks.stress.outcome import OUTCOMES, measure
from livissfm_ros.runtime import prepare_process


def main() -> int:
    """1 if a run is wrong and silent, under 98 % are right, or over 2 % are false alarms."""
    parser = argparse.ArgumentParser("python -m benchmarks.stress", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="real recordings, each as NAME/bag")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=240)
    parser.add_argument("--seeds", type=int, nargs="+", help="these seeds alone")
    parser.add_argument("--work", type=Path, default=Path("build/benchmarks"))
    parser.add_argument("--no-peer", action="store_true", help="do without KISS-ICP")
    options = parser.parse_args()
    bench, rows = Bench(options.work.resolve(), options.data), []
    bench.work.mkdir(parents=True, exist_ok=True)
    prepare_process()
    os.environ["NUMBA_NUM_THREADS"] = "1"
    seeds = options.seeds or range(options.first, options.first + options.count)
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool, (bench.work / "stress.jsonl").open("w") as log:
        for row in pool.map(partial(measure, bench, not options.no_peer), seeds):
            rows.append(row)
            print(json.dumps(row), file=log, flush=True)
            if row["outcome"] != "right":
                error = f"{row['ate_m']:.2f} m for {row['tolerance_m']:.2f}, {row['mapped']:.0%} mapped"
                print(f"{row['seed']}: {row['outcome']}, {error}: {row['case']}", flush=True)
    counts = Counter(row["outcome"] for row in rows)
    print(", ".join(f"{outcome}: {counts[outcome]}" for outcome in OUTCOMES.values()))
    print("Cameras:", dict(sum((Counter(row["cameras"]) for row in rows), Counter())))
    if not options.no_peer:
        print("KISS-ICP, which gives no verdict:", dict(Counter(row["kiss_icp"] for row in rows)))
    wrong = counts["wrong and says so"] + counts["wrong and silent"]
    return int(counts["wrong and silent"] > 0 or max(wrong, counts["false alarm"]) > 0.02 * len(rows))


if __name__ == "__main__":
    sys.exit(main())
