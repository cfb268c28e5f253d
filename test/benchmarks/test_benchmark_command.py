import json
import subprocess
import sys
from pathlib import Path


def benchmarks(*arguments):
    command = [sys.executable, "-m", "benchmarks", *map(str, arguments)]
    return subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)


def test_a_row_without_its_recording_fails_and_says_why(tmp_path):
    done = benchmarks("real/kitti_04", "--work", tmp_path)
    assert done.returncode == 1, done.stderr
    assert "| real/kitti_04 |  | not measured: needs --data with kitti_04/bag |" in done.stdout
    assert json.loads((tmp_path / "results.jsonl").read_text())["row"] == "real/kitti_04"
