"""The command and the API, with the real mapper on a small simulated bag."""

import json
import os
import re
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import livissfm_ros
from livissfm_ros.cli import app
from livissfm_ros.jobs.job import Job
from livissfm_ros.jobs.workspace import open_published
from livissfm_ros.mapping.mapper import Mapper
from livissfm_ros.recording.calibration import rig_from_text
from livissfm_ros.sensors.frames import Scan
from livissfm_ros.settings.loading import Settings, load_settings
from livissfm_ros.simulation import record
from livissfm_ros.simulation.evaluate import ate_m

FILES = ["calibration.yaml", "cloud.ply", "config.yaml", "report.html", "report.json", "trajectory.tum"]
ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    options = {"duration_s": 3, "standstill_s": 0.3, "image_size": (320, 320), "points_per_s": 30_000, "cameras": 1}
    return record("room", 11, tmp_path_factory.mktemp("recording"), **options)


@pytest.fixture(scope="module")
def first_run(truth, tmp_path_factory):
    out = tmp_path_factory.mktemp("first") / "out"
    return out, livissfm("run", truth.bag, "--out", out)


@pytest.fixture
def out(first_run, tmp_path):
    """A copy of the first run's folder."""
    return shutil.copytree(first_run[0], tmp_path / "out")


def livissfm(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def published(folder):
    return {name: (folder / name).read_bytes() for name in FILES}


def positions(folder):
    return livissfm_ros.Results(folder).trajectory()[1][:, :3, 3]


def test_a_run_writes_a_right_map_and_what_it_used(truth, first_run):
    out, ended = first_run
    assert ended.exit_code == 0, ended.output
    assert sorted(os.listdir(out)) == [*FILES, "workspace"]
    assert "Registered 30 of 30 scans" in ended.stdout
    assert "Mapping: 30/30" in ended.stderr
    assert ate_m(truth, *livissfm_ros.Results(out).trajectory()) < 0.03
    assert load_settings(out / "config.yaml") == Settings()
    (camera,) = rig_from_text((out / "calibration.yaml").read_text()).cameras
    assert (camera.topic, camera.mask) == (truth.rig.cameras[0].topic, None)


def test_the_workspace_has_a_version_and_no_pickles(first_run):
    workspace = first_run[0] / "workspace"
    assert json.loads((workspace / "livissfm.json").read_text()) == {"format_version": 1}
    archives = 0
    for path in filter(Path.is_file, workspace.rglob("*")):
        content = path.read_bytes()
        assert not re.fullmatch(rb"\x80[\x02-\x05].*\.", content, re.DOTALL), path
        if content.startswith(b"PK"):
            with np.load(path, allow_pickle=False) as arrays:  # which raises on reading a pickled array
                archives += bool(list(arrays.values()))
    assert archives


def test_cloud_settings_only_fuse_again(truth, out, monkeypatch):
    before, points = published(out), len(livissfm_ros.Results(out).cloud())
    monkeypatch.delattr(Mapper, "add_scan")
    assert livissfm("run", truth.bag, "--out", out, "--set", "cloud.resolution_m=0.3").exit_code == 0
    assert published(out)["trajectory.tum"] == before["trajectory.tum"]
    assert len(livissfm_ros.Results(out).cloud()) < points / 2


def test_its_files_are_input_to_the_next_run_and_old_state_is_not_mixed_in(truth, out):
    again = ["--calib", out / "calibration.yaml", "--config", out / "config.yaml", "--start", 0.45, "--end", 2.05]
    ended = livissfm("run", truth.bag, "--out", out, *again, "--stride", 2)
    assert "starts afresh" in ended.stderr
    assert livissfm_ros.Results(out).report["scans"] == 8
    assert len(list(out.glob("workspace/*/frames/scans/*"))) == 8


def test_a_changed_recording_is_noticed(truth, out, tmp_path):
    class StopError(Exception):
        pass

    def first_notice_of_state(bag):
        def notify(text):
            if not text.startswith("LiDAR"):
                raise StopError(text)

        with pytest.raises(StopError) as stop:
            livissfm_ros.run(bag, out, notify=notify)
        return str(stop.value)

    bag = shutil.copytree(truth.bag, tmp_path / "moved")
    assert "already mapped" in first_notice_of_state(bag)
    os.utime(next(bag.glob("*.mcap")), ns=(1, 1))
    assert "starts afresh" in first_notice_of_state(bag)


def test_an_interrupted_run_keeps_the_earlier_results_and_ends_as_if_it_were_not(truth, out, first_run):
    def interrupt(stage, done, total):
        if (stage, done) == ("Mapping", 25):
            raise KeyboardInterrupt

    livissfm_ros.run(truth.bag, out, overrides={"input.use_cameras": False, "input.end_s": 1})
    before = published(out)
    with pytest.raises(KeyboardInterrupt):
        livissfm_ros.run(truth.bag, out, progress=interrupt)
    assert published(out) == before
    result, store = open_published(out)
    assert not result.rig.cameras
    assert len(store.scan(result.pieces[0].scans["stamp_ns"][-1]).points)
    livissfm_ros.run(truth.bag, out)
    np.testing.assert_allclose(positions(out), positions(first_run[0]), atol=0.001)


def test_a_full_disk_loses_nothing(truth, out):
    before, limits = published(out), resource.getrlimit(resource.RLIMIT_FSIZE)
    code = (
        f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, {limits[1]}));"
        "from livissfm_ros.cli import main; main()"
    )
    arguments = ["run", truth.bag, "--out", out, "--set", "cloud.every_point=true"]
    ended = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True, check=False)
    assert ended.returncode == 1
    assert "No space is left" in ended.stderr
    assert "Traceback" not in ended.stderr
    assert published(out) == before
    assert "already mapped" in livissfm(*arguments).stderr
    assert published(out)["cloud.ply"] != before["cloud.ply"]


def test_a_live_recording_is_kept_and_can_be_mapped_after_a_crash(truth, out, first_run):
    with Job(out, Settings()) as job:
        store = job.begin(truth.published_rig, None).store
        for frame in truth.frames():
            store.put_scan(frame) if isinstance(frame, Scan) else store.put_image(frame)
    notices = []
    with Job(out, Settings(), notify=notices.append) as job:
        assert job.reserve_live().name == "live-2"
    assert f"livissfm run {out / 'workspace/live-1'}" in notices[0]
    results = livissfm_ros.run(out / "workspace/live-1", out, overrides=["input.use_cameras=false"])
    assert ate_m(truth, *results.trajectory()) < 0.05
    assert len(list(out.glob("workspace/live-1/frames/scans/*"))) == results.report["scans_registered"] == 30


def test_the_example_in_the_docs(truth, out, tmp_path, monkeypatch, capsys):
    code = re.search(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.DOTALL)[1]
    monkeypatch.chdir(tmp_path)
    exec(code.replace("walk.mcap", str(truth.bag)).replace("walk_map", str(out)), {})
    assert capsys.readouterr().out.startswith("30 [")
    assert (tmp_path / "walk.laz").read_bytes().startswith(b"LASF")


def test_inspect_and_export(truth, out, tmp_path):
    assert "It can be mapped" in livissfm("inspect", truth.bag, "--overlay", tmp_path / "check").stdout
    assert len(list(tmp_path.glob("check/*.png"))) == 1
    assert livissfm("export", out, "--format", "kitti", "--out", tmp_path / "poses.txt").exit_code == 0
    assert np.loadtxt(tmp_path / "poses.txt").shape == (30, 12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run nowhere --out new", "no bag at nowhere"),
        ("run [/b]\x1b --out new", "no bag at [/b]?"),
        ("run notes.txt --out new", "notes.txt"),
        ("run BAG --out .", "holds something else"),
        ("run BAG --out new --set cloud.colour=none", "Did you mean 'cloud.color'"),
        ("run BAG --out new --set stride", "KEY=VALUE"),
        ("run BAG --out new --stride 0", "'input.stride' cannot be '0'"),
        ("run BAG --out new --start 2 --end 1", "later than"),
        ("run BAG --out new --config nowhere", "Cannot read nowhere"),
        ("run BAG --out new --calib notes.txt", "known format"),
        ("run BAG", "--out"),
        ("inspect nowhere", "no bag at"),
        ("export . --format las --out a.las", "livissfm run"),
        ("export . --format doc --out a.doc", "nerfstudio"),
        ("demo --out .", "holds something else"),
    ],
)
def test_bad_input_gets_status_2_and_leaves_nothing(truth, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    Path("notes.txt").write_text("mine")
    ended = livissfm(*(truth.bag if word == "BAG" else word for word in arguments.split()))
    assert ended.exit_code == 2
    assert message in ended.stderr
    assert os.listdir() == ["notes.txt"]
