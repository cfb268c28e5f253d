import re

import pytest

from livissfm_ros.errors import InputError
from livissfm_ros.jobs.output_folder import OutputFolder
from livissfm_ros.simulation.demo import run_demo


def test_the_demo_recovers_from_an_interruption_and_maps_its_walk(tmp_path):
    def interrupt(stage, done, total):
        if done > 10:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_demo(tmp_path, interrupt)
    summary = run_demo(tmp_path)
    assert float(re.search(r"\(ATE\): (\S+) m", summary)[1]) < 0.02
    assert float(re.search(r"true surface: (\S+) m", summary)[1]) < 0.02
    assert "Registered 91 of 91 scans" in summary
    assert (tmp_path / "report.html").is_file()


@pytest.mark.parametrize("name", ["report.json", "workspace/run-1/checkpoint", "recording/mine.mcap"])
def test_the_demo_leaves_a_real_run_alone(tmp_path, name):
    with OutputFolder(tmp_path) as output:
        output.keep()
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="will not overwrite"):
        run_demo(tmp_path)
    assert (tmp_path / name).read_text() == "mine"
