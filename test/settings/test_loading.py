import contextlib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from livissfm_ros.errors import InputError
from livissfm_ros.settings.documents import parse_document
from livissfm_ros.settings.loading import Settings, fields, flatten, load_settings, settings_to_text

ROOT = Path(__file__).parents[2]
TEXT = """\
# café
cloud:
  resolution_m: 1e-3
mapping:
  time_weight: off
  features: 2e3
input:
  image_topics: [/a, /b]
"""
CHANGED = {
    "cloud.resolution_m": 0.001,
    "mapping.time_weight": "off",
    "mapping.features": 2000,
    "input.image_topics": ["/a", "/b"],
}


@pytest.fixture
def load(tmp_path):
    def load(content, overrides=()):
        (tmp_path / "settings.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_settings(tmp_path / "settings.yaml", overrides)

    return load


def changes(settings):
    return {key: value for key, value in flatten(settings).items() if value != flatten(Settings())[key]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("indent", ["  ", "\t"])
def test_files_as_people_save_them(load, encoding, newline, indent):
    assert changes(load(TEXT.replace("\n", newline).replace("  ", indent).encode(encoding))) == CHANGED


def test_ros_parameter_file_of_a_whole_robot(load):
    text = """
livissfm:
  ros__parameters: {mapping: {features: 700}, use_sim_time: true, out: here}
/**:
  ros__parameters: {mapping.features: 600, cloud.color: none}
planner:
  ros__parameters: {speed: 3}
"""
    assert changes(load(text)) == {"mapping.features": 700, "cloud.color": "none"}


def test_overrides_beat_the_file(load):
    overrides = ["mapping.features:=300", "input.image_topics=/c, /d", "input.masks=left=my mask.png", "input.end_s="]
    assert changes(load(TEXT, overrides)) == CHANGED | {
        "mapping.features": 300,
        "input.image_topics": ["/c", "/d"],
        "input.masks": ["left=my mask.png"],
    }
    assert changes(load_settings(None, CHANGED)) == CHANGED


def test_saved_settings_load_again(load):
    assert changes(load(settings_to_text(load(TEXT)))) == CHANGED
    assert load("") == load("cloud:\n") == Settings()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("cloud: {resolutoin_m: 1}", "Did you mean 'cloud.resolution_m'"),
        ("resolution: 1", "Did you mean 'cloud.resolution_m'"),
        ("/**: {ros__parameters: {clod: {color: none}}}", "Did you mean 'cloud.color'"),
        ("mapping: {features: many}", "'mapping.features' in .*settings.yaml cannot be 'many'"),
        ("cloud:\n  resolution_m: 0,02", "cannot be '0,02'"),
        ("cloud: {resolution_m: nan}", "finite"),
        ("cloud: {resolution_m: }", "cannot be empty"),
        ("input: {start_s: 5, end_s: 2}", "end_s must be later"),
        ("cloud: {color: none}\ncloud: {color: visible}", "line 2: 'cloud' is given twice"),
        ("cloud: {color: none}\ncloud.color: visible", "given twice"),
        ("cloud: [1", "line 1"),
        ("- 1", "holds no settings"),
        ("a: 1\n---\nb: 2", "several documents"),
        ("input: {lidar_topic: /café}".encode("cp1252"), "UTF-8"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        pytest.param("#" * (2 << 20), "limit of 1 MiB", id="large"),
        pytest.param("a: " + "[" * 5000, "limit of 32 levels", id="deep"),
        pytest.param(
            "a0: &a0 [x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}]\n" for i in range(40)),
            "limit of 32 levels",
            id="deep by aliases",
        ),
        pytest.param(
            "a0: &a0 [x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(20)),
            "aliases included",
            id="large by aliases",
        ),
        ("a: &a [*a]", "no complete anchor"),
    ],
)
def test_bad_files_name_the_cause(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def test_a_boolean_is_not_a_number():
    with pytest.raises(InputError, match="cannot be True"):
        load_settings(None, {"input.stride": True})


def test_anchors_and_merges():
    assert parse_document("a: &a {x: 1, y: 2}\nb: {<<: *a, y: 3}", "text")["b"] == {"x": "1", "y": "3"}


@given(st.integers(0, len(TEXT)), st.integers(0, 6), st.text(":-[]{}&*!|>'\"#%\t\n ,.e1?<=@", max_size=5))
def test_a_damaged_file_is_refused_or_gives_settings_that_load_again(load, at, cut, inserted):
    with contextlib.suppress(InputError):
        settings = load(TEXT[:at] + inserted + TEXT[at + cut :])
        assert parse_document(settings_to_text(settings), "saved").keys() == Settings.model_fields.keys()


@given(st.sampled_from(sorted(fields())), st.text(max_size=8) | st.floats().map(str) | st.integers().map(str))
def test_any_assignment_is_taken_or_refused_by_name(key, value):
    try:
        settings = load_settings(None, [f"{key}={value}"])
    except InputError as error:
        assert key.split(".")[0] in str(error)
    else:
        assert changes(settings).keys() <= {key}


def test_the_default_file_and_the_docs_list_every_setting():
    assert load_settings(ROOT / "config/default.yaml") == Settings()
    text, docs = (ROOT / "config/default.yaml").read_text(), (ROOT / "docs/settings.md").read_text()
    listed = parse_document(text, "default.yaml")["/**"]["ros__parameters"]
    assert {f"{section}.{name}" for section in listed for name in listed[section]} == set(fields())
    assert [key for key in fields() if f"`{key}`" not in docs] == []


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*.yaml")), ids=lambda path: path.name)
def test_ros_reads_the_config_files_as_we_do(path):
    rclpy = pytest.importorskip("rclpy", reason="needs ROS 2 or its wheels")
    context = rclpy.Context()
    rclpy.init(args=["--ros-args", "--params-file", str(path)], context=context)
    try:
        node = rclpy.create_node("reader", context=context, automatically_declare_parameters_from_overrides=True)
        given = {key: node.get_parameter(key).value for key in fields() if node.has_parameter(key)}
    finally:
        rclpy.shutdown(context=context)
    assert given
    assert load_settings(None, given) == load_settings(path)


@pytest.mark.parametrize(
    "text",
    [
        "cloud:\n  resolution_m:0.02\n",
        "cloud.resolution_m:0.02\n",
        "cloud:\n  every_point: false\n  resolution_m:0.02\n",
        "/**:\n  ros__parameters:\n    cloud:\n      resolution_m:0.02\n",
    ],
)
def test_a_missing_space_after_a_colon_is_named(tmp_path, text):
    (tmp_path / "settings.yaml").write_text(text)
    with pytest.raises(InputError, match="a space is missing after the colon. Write '.*resolution_m: 0.02'"):
        load_settings(tmp_path / "settings.yaml")
