"""Measures rows of the benchmark, prints them as Markdown tables and appends them to WORK/results.jsonl."""

import argparse
import json
import os
import platform
import subprocess
import sys
from datetime import datetime
from fnmatch import fnmatch
from itertools import groupby
from pathlib import Path
from typing import Any

from benchmarks.bench import Bench
from benchmarks.processes import RowError
from benchmarks.rows import ROWS
from livissfm_ros.errors import InputError


def main(arguments: list[str] | None = None) -> int:
    """0 if every row keeps its limits, else 1."""
    parser = _parser()
    options = parser.parse_args(arguments)
    chosen = [[name for name in ROWS if fnmatch(name, f"{row}/*") or fnmatch(name, row)] for row in options.rows or "*"]
    if not all(chosen):
        parser.error(f"no row matches '{options.rows[chosen.index([])]}'; --list shows them")
    names = sorted({name for names in chosen for name in names})
    if options.list:
        print("\n".join(names))
        return 0
    bench = Bench(options.work.resolve(), options.data, options.peers_python, tuple(options.set), options.duration)
    bench.work.mkdir(parents=True, exist_ok=True)
    context, results = _context(bench), []
    for name in names:
        for seed in options.seeds if ROWS[name].seeded else [None]:
            results.append(_measure(bench, name, seed))
            print(json.dumps(results[-1]), file=sys.stderr, flush=True)
            with (bench.work / "results.jsonl").open("a") as stream:
                print(json.dumps(results[-1] | context), file=stream)
    for _, suite in groupby(results, key=lambda result: result["row"].split("/")[0]):
        print(markdown(list(suite)), end="\n\n")
    print(", ".join(f"{name}: {value}" for name, value in context.items() if value))
    return int(any(result["misses"] for result in results))


def markdown(results: list[dict[str, Any]]) -> str:
    columns = [*dict.fromkeys(name for result in results for name in result if name != "misses"), "misses"]
    lines = [columns, ["---"] * len(columns), *([_cell(result.get(name)) for name in columns] for result in results)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if value >= 100 else f"{value:.3g}"
    return "; ".join(value).replace("|", "/") if isinstance(value, list) else "" if value is None else str(value)


def _measure(bench: Bench, name: str, seed: int | None) -> dict[str, Any]:
    bench.row, bench.seed = name, seed or 0
    try:
        figures = ROWS[name].measure(bench)
    except (RowError, InputError) as error:
        return {"row": name, "seed": seed, "misses": [f"not measured: {error}"]}
    return {"row": name, "seed": seed, **figures, "misses": ROWS[name].misses(figures)}


def _context(bench: Bench) -> dict[str, Any]:
    described = subprocess.getstatusoutput(f"git -C '{Path(__file__).parent}' describe --always --dirty")
    models = [line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith("model name")]
    return {
        "date": datetime.now().isoformat(timespec="seconds"),
        "commit": None if described[0] else described[1],
        "cpu": models[0].split(": ")[-1] if models else platform.machine(),
        "cores": len(os.sched_getaffinity(0)),
        "settings": bench.settings,
        "cut_to_s": bench.duration_s,
    }


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("rows", nargs="*", help="suites such as simulated or real, rows or patterns; all by default")
    add("--list", action="store_true", help="list the rows and stop")
    add("--seeds", type=int, nargs="+", default=[1, 2, 3], help="of simulated rows (default: 1 2 3)")
    add("--work", type=Path, default=Path("build/benchmarks"), help="for recordings and results (default: %(default)s)")
    add("--data", type=Path, help="real recordings, each as NAME/bag with NAME/truth.tum or NAME/reference.tum")
    add("--peers-python", default=sys.executable, metavar="PYTHON", help="an interpreter that has the peers")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting for every run of the product")
    add("--duration", type=float, metavar="SECONDS", help="cut simulated recordings short, for a quick trial")
    return parser


if __name__ == "__main__":
    sys.exit(main())
