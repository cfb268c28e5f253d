import errno
import itertools
import os
import subprocess
import sys

import pytest

from livissfm_ros.errors import InputError
from livissfm_ros.jobs.output_folder import OutputFolder


def publish(folder, text, pieces=False):
    with OutputFolder(folder) as output:
        output.keep()
        with output.publishing("run") as staging:
            for name in ("cloud.ply", "report.json", "workspace/result.npz", *["pieces/1/cloud.ply"] * pieces):
                (staging / name).parent.mkdir(parents=True, exist_ok=True)
                (staging / name).write_text(text)


def contents(folder):
    files = [*folder.glob("*.*"), folder / "workspace/result.npz", *folder.glob("pieces/*/*")]
    return {str(path.relative_to(folder)): path.read_text() for path in files}


@pytest.mark.parametrize("name", ["thesis.tex", "cloud.ply", "report.json", "workspace/notes.txt", ".git/HEAD"])
def test_a_folder_that_holds_something_else_is_untouched(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("{}")
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(InputError, match="holds something else"):
        OutputFolder(tmp_path)
    assert sorted(tmp_path.rglob("*")) == before


def test_a_file_is_no_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="is a file"):
        OutputFolder(tmp_path / "file")
    with pytest.raises(InputError, match="Cannot write"):
        OutputFolder(tmp_path / "file/below")


def test_a_run_that_never_began_leaves_no_trace(tmp_path):
    OutputFolder(tmp_path / "a/b").close()
    assert not list(tmp_path.iterdir())


def test_results_whose_workspace_was_deleted_are_still_ours(tmp_path):
    (tmp_path / "report.json").write_text('{"format_version": 1, "scans_registered": 3}')
    publish(tmp_path, "new")
    assert (tmp_path / "report.json").read_text() == "new"


def test_two_runs_cannot_share_a_folder_and_a_kill_frees_it(tmp_path):
    code = "import sys; from livissfm_ros.jobs.output_folder import *; OutputFolder(sys.argv[1]); print(); input()"
    with subprocess.Popen(
        [sys.executable, "-uc", code, tmp_path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        assert other.stdout.readline()
        with pytest.raises(InputError, match="Another run is using"):
            OutputFolder(tmp_path)
        other.kill()
    publish(tmp_path, "new")
    assert set(contents(tmp_path).values()) == {"new"}


def test_another_format_is_refused(tmp_path):
    publish(tmp_path, "old")
    (tmp_path / "workspace/livissfm.json").write_text('{"format_version": 2}')
    with pytest.raises(InputError, match="has format 2"):
        OutputFolder(tmp_path)


def test_new_results_replace_the_old_and_spare_the_users_files(tmp_path):
    publish(tmp_path, "old", pieces=True)
    (tmp_path / "export.las").write_text("mine")
    publish(tmp_path, "new")
    assert contents(tmp_path) == dict.fromkeys(("cloud.ply", "report.json", "workspace/result.npz"), "new") | {
        "export.las": "mine"
    }


@pytest.mark.parametrize("pieces", [False, True])
def test_a_failure_at_any_step_leaves_all_old_or_all_new(tmp_path, monkeypatch, pieces):
    outcomes = []
    for failing_step in itertools.count():
        folder, steps = tmp_path / str(failing_step), itertools.count()
        publish(folder, "old", pieces=True)

        def failing(function, steps=steps, failing_step=failing_step):
            def call(*arguments, **options):
                if next(steps) >= failing_step:  # from then on nothing works, as after a kill
                    raise OSError(errno.EIO, "gone")
                return function(*arguments, **options)

            return call

        with monkeypatch.context() as patch:
            for name in ("replace", "rename", "unlink", "rmdir"):
                patch.setattr(os, name, failing(getattr(os, name)))
            try:
                publish(folder, "new", pieces)
                break
            except OSError:
                pass
        OutputFolder(folder).close()
        (outcome,) = set(contents(folder).values())
        assert ("pieces/1/cloud.ply" in contents(folder)) == (pieces or outcome == "old")
        outcomes.append(outcome)
    assert set(outcomes) == {"old", "new"}
