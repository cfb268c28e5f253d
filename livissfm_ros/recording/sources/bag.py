"""Finds the files of a bag, and opens each by its content."""

import re
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path, PureWindowsPath

import apsw
import yaml

from livissfm_ros.errors import InputError
from livissfm_ros.recording.sources.chunked_file import ChunkedFile
from livissfm_ros.recording.sources.compression import ZSTD_MAGIC, unpack_file
from livissfm_ros.recording.sources.limits import MAX_METADATA_BYTES
from livissfm_ros.recording.sources.mcap_format import MCAP_MAGIC
from livissfm_ros.recording.sources.ros1_format import ROS1_MAGIC
from livissfm_ros.recording.sources.scan_folder import scan_files_in
from livissfm_ros.recording.sources.source import Merged, Source, absolute_topic
from livissfm_ros.recording.sources.sqlite_file import SqliteFile

_STORAGE_NAME = re.compile(r"[^.].*\.(db3|mcap|bag|bag\.active)(\.zstd)?")
_EXPECTED = "Give a ROS 2 bag's folder, a .mcap, .db3 or ROS 1 .bag file, a folder of scans, or a KITTI folder."


def holds_bag(folder: Path) -> bool:
    return any(_STORAGE_NAME.fullmatch(file.name) and file.is_file() for file in folder.iterdir())


def open_bag(path: Path, scratch: Callable[[], Path]) -> Source:
    """`scratch` gives the name for a temporary file."""
    if not path.is_dir():
        return _open_file(path, scratch)
    files, counts, warnings = _list_files(path)
    sources, errors = [], []
    with ExitStack() as on_failure:
        for file in files:
            try:
                sources.append(_open_file(file, scratch))
                on_failure.callback(sources[-1].close)
            except _Unreadable as error:
                errors.append(error)
                warnings.append(f"{file.name} is empty or damaged, as after a crash. The bag is read without it.")
        if not sources:
            raise errors[0]
        # Counting in sqlite3 walks the whole table, so take the metadata's counts where they add up.
        rows = sum(source.rows if isinstance(source, SqliteFile) else -1 for source in sources)
        bag = Merged(sources, counts if counts and rows == sum(counts.values()) else None)
        on_failure.pop_all()
    bag.warnings += warnings
    return bag


class _Unreadable(InputError):
    pass


def _open_file(path: Path, scratch: Callable[[], Path], name: str = "") -> Source:
    with path.open("rb") as stream:
        head = stream.read(16)
    if head.startswith(ZSTD_MAGIC) and not name:
        return _open_packed(path, scratch)
    name = name or path.name
    if head.startswith((MCAP_MAGIC, ROS1_MAGIC)):
        return ChunkedFile(path, name, ros1=head.startswith(ROS1_MAGIC))
    if head.startswith(b"SQLite format 3"):
        try:
            return SqliteFile(path, name, scratch)
        except (apsw.Error, ValueError, TypeError) as error:
            raise _Unreadable(f"{name} is not a readable ROS 2 bag: {error}. {_EXPECTED}") from None
    raise _Unreadable(f"{name} is {'not a bag' if head else 'empty'}. {_EXPECTED}")


def _open_packed(path: Path, scratch: Callable[[], Path]) -> Source:
    plain = scratch()
    try:
        whole = unpack_file(path, plain)
    except OSError as error:
        raise InputError(
            f"{path} cannot be unpacked into {plain.parent}: {error.strerror}. Set TMPDIR to a folder with room for it."
        ) from None
    source = _open_file(plain, scratch, path.name)
    if not whole and not source.warnings:
        source.warn(f"{path.name} is cut short, as after a crash. It is read as far as it goes.")
    return source


def _list_files(folder: Path) -> tuple[list[Path], dict[str, int], list[str]]:
    """The storage files, the metadata's counts, and warnings. The metadata only chooses among the folder's files."""
    present: dict[str, Path] = {}
    for file in sorted(folder.iterdir()):
        if _STORAGE_NAME.fullmatch(file.name) and file.is_file():
            present.setdefault(file.name.removesuffix(".zstd"), file)  # a crash while packing leaves both
    if not present:
        inner = [str(file.parent) for file in sorted(folder.glob("*/metadata.yaml"))[:5]]
        hint = f" There are bags inside it: {', '.join(inner)}." if inner else ""
        if scans := next((part for part in sorted(folder.iterdir()) if part.is_dir() and scan_files_in(part)), None):
            hint += f" There are scans in {scans}."
        raise InputError(f"The folder {folder} holds no .mcap, .db3 or .bag file.{hint} {_EXPECTED}")
    listed, counts = _read_metadata(folder / "metadata.yaml")
    if not listed & present.keys():
        return list(present.values()), {}, []
    warnings = [f"{name} is missing from {folder.name}. The bag is read without it." for name in listed - set(present)]
    series = {_series(name) for name in listed}
    return [file for name, file in present.items() if _series(name) in series], counts, sorted(warnings)


def _series(name: str) -> str:
    """What the splits of one bag share, also those written after its metadata."""
    return re.sub(r"_\d+\.", ".", name)


def _read_metadata(path: Path) -> tuple[set[str], dict[str, int]]:
    try:
        if not path.is_file() or path.stat().st_size > MAX_METADATA_BYTES:
            return set(), {}
        facts = yaml.safe_load(path.read_bytes())["rosbag2_bagfile_information"]
        names = {PureWindowsPath(name).name.removesuffix(".zstd") for name in facts["relative_file_paths"]}
        topics = facts["topics_with_message_count"]
        return names, {absolute_topic(each["topic_metadata"]["name"]): int(each["message_count"]) for each in topics}
    except (OSError, yaml.YAMLError, KeyError, TypeError, ValueError, AttributeError, RecursionError, OverflowError):
        return set(), {}  # the files say all that is needed
