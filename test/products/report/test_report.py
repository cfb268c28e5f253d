import json
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from evo.tools import file_interface

from livissfm_ros.mapping.map_result import Loop
from livissfm_ros.products.cloud_file import read_cloud
from livissfm_ros.products.publication import write_results
from livissfm_ros.products.trajectory_file import read_trajectory, write_trajectory
from livissfm_ros.settings.cloud import CloudSettings

NAME = '</script><marquee title="a">tom & jerry\'s $& {0}'
# Appended to a copy of the page: it uses the viewer as a person would, and tells what the canvas showed.
USER = """<script>
window.requestAnimationFrame = (callback) => setTimeout(callback);
const look = async () => {
  await new Promise((done) => setTimeout(done, 20));
  const pixels = new Uint32Array(context.getImageData(0, 0, canvas.width, canvas.height).data.buffer);
  return [pixels.filter((pixel) => pixel !== BACKGROUND).length, pixels.reduce((a, b) => (31 * a + b) % 1e9, 0)];
};
(async () => {
  const looks = [await look()];
  for (const [type, clientX] of [["pointerdown", 0], ["pointermove", 150], ["pointerup", 150]])
    canvas.dispatchEvent(new PointerEvent(type, { clientX, bubbles: true }));
  looks.push(await look());
  canvas.dispatchEvent(new WheelEvent("wheel", { deltaY: 900 }));
  looks.push(await look());
  byId("reset").click();
  looks.push(await look());
  console.log("LOOKS" + JSON.stringify(looks));
})();
</script>"""


@pytest.fixture(scope="module")
def written(pillar_room, tmp_path_factory):
    """A result with all that can be reported: a loop, weak stretches, an unjoined piece and awkward names."""
    whole, rig = pillar_room.result.pieces[0], pillar_room.result.rig
    scans = whole.scans[:40].copy()
    scans["degenerate"][5:10] = scans["unknown"][30:33] = True
    pieces = [
        replace(whole, scans=scans, images=whole.images[:16]),
        replace(whole, scans=whole.scans[-5:], images=whole.images[:0]),
    ]
    rig = replace(rig, cameras=tuple(replace(camera, name=NAME, topic=NAME) for camera in rig.cameras))
    loops = [Loop(int(scans["stamp_ns"][0]), int(scans["stamp_ns"][35]), "lidar")]
    result = replace(
        pillar_room.result, pieces=pieces, rig=rig, loops=loops, warnings=[NAME], seconds={"tracking": 2.0}
    )
    extra = {"recording": NAME, "warnings": ["first"], "seconds": {"reading": 1.0}, "scans_skipped": np.int64(3)}
    folder = tmp_path_factory.mktemp("written")
    return folder, result, write_results(folder, result, pillar_room.store, CloudSettings(), extra)


def browse(page, profile):
    """The page after its scripts ran, and what it wrote to the console."""
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("needs chromium on the PATH")
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-background-networking", "--disable-component-update"]
    options = ["--headless", "--no-sandbox", "--disable-gpu", "--enable-logging=stderr", "--virtual-time-budget=5000"]
    command = [browser, *offline, *options, f"--user-data-dir={profile}", "--dump-dom", page.as_uri()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True)
    return done.stdout, [line for line in done.stderr.splitlines() if ":CONSOLE" in line]


def test_report_json(written):
    folder, result, report = written
    stamps_ns = result.pieces[0].scans["stamp_ns"].tolist()
    assert json.loads((folder / "report.json").read_text()) == report
    counts = {"format_version": 1, "scans_registered": 40, "images_registered": 16, "loops": 1, "scans_skipped": 3}
    assert {key: report[key] for key in counts} == counts
    assert (report["scans"], report["images"]) == (result.scans, result.images)
    assert report["warnings"] == ["first", NAME]
    assert list(report["seconds"]) == ["reading", "tracking", "cleaning", "fusion", "colour", "report"]
    assert 50 < report["peak_memory_mb"] < 50_000
    assert report["cloud"]["points"] == len(read_cloud(folder / "cloud.ply"))
    assert report["degenerate_stretches"] == [
        {"start_ns": stamps_ns[5], "end_ns": stamps_ns[9], "scans": 5, "pose_unknown": False},
        {"start_ns": stamps_ns[30], "end_ns": stamps_ns[32], "scans": 3, "pose_unknown": True},
    ]


def test_an_unjoined_piece_is_written_apart(written):
    folder, result, report = written
    (piece,) = report["unjoined_pieces"]
    assert len(read_cloud(folder / piece["folder"] / "cloud.ply")) == piece["points"] > 0
    for home, own in zip((folder, folder / piece["folder"]), result.pieces):
        assert np.array_equal(read_trajectory(home / "trajectory.tum")[0], own.scans["stamp_ns"])


def test_evo_reads_the_true_poses_from_the_trajectory(written, pillar_room):
    poses = file_interface.read_tum_trajectory_file(written[0] / "trajectory.tum").poses_se3
    assert np.array(poses) == pytest.approx(
        pillar_room.truth.world_from_lidar(pillar_room.truth.scan_stamps_ns[:40]), abs=1e-3
    )


def test_stamps_keep_their_nanoseconds(tmp_path):
    stamps_ns = np.array([-5, 7, 1_700_000_000_000_000_001])
    write_trajectory(tmp_path / "a.tum", stamps_ns, np.tile(np.eye(4), (3, 1, 1)))
    assert np.array_equal(read_trajectory(tmp_path / "a.tum")[0], stamps_ns)


@pytest.mark.parametrize("settings", [{}, {"every_point": True}, {"resolution_m": 10}])
def test_one_scan_is_enough_for_every_file(pillar_room, tmp_path, settings):
    whole = pillar_room.result.pieces[0]
    result = replace(pillar_room.result, pieces=[replace(whole, scans=whole.scans[:1], images=whole.images[:1])])
    assert write_results(tmp_path, result, pillar_room.store, CloudSettings(**settings))["cloud"]["points"] > 0
    assert {path.name for path in tmp_path.iterdir()} == {"cloud.ply", "trajectory.tum", "report.json", "report.html"}


def test_the_page_opens_offline_and_names_stay_text(written, tmp_path):
    page, console = browse(written[0] / "report.html", tmp_path)
    assert console == []
    assert re.search(r'<canvas[^>]* width="\d+"', page), "the viewer did not run"
    assert not re.search(r'(src|href)="(?!data:)', page)
    assert "<marquee" not in re.sub(r'alt="[^"]*"', "", page)
    assert '<li>&lt;/script&gt;&lt;marquee title="a"&gt;tom &amp; jerry\'s $&amp; {0}</li>' in page
    for part in ('class="loop"', 'class="unknown"', "Calibration", "Time per stage", "pieces/1"):
        assert part in page
    assert page.count("<img") == 4


def test_the_view_turns_and_zooms(written, tmp_path):
    page = re.sub(
        r'<meta http-equiv="Content-Security-Policy"[^>]*>', "", (written[0] / "report.html").read_text("utf-8")
    )
    (tmp_path / "used.html").write_text(page + USER, "utf-8")
    console = "\n".join(browse(tmp_path / "used.html", tmp_path / "profile")[1])
    assert "Uncaught" not in console
    opened, turned, zoomed_out, reset = json.loads(re.search(r"LOOKS(\[.*\]\])", console)[1])
    assert opened[0] > 10_000
    assert turned != opened
    assert zoomed_out[0] < turned[0] / 2
    assert reset == opened
