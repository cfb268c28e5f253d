"""Opens bags and KITTI folders as one recording."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack
from itertools import accumulate, count
from pathlib import Path

from livissfm_ros.errors import InputError
from livissfm_ros.recording.sources.bag import open_bag
from livissfm_ros.recording.sources.compression import ZSTD_MAGIC, unpack
from livissfm_ros.recording.sources.kitti_folder import KittiFolder, is_kitti_folder, kitti_folders_inside
from livissfm_ros.recording.sources.source import Merged, Message, Source

Backend = Callable[[Path], Source | None]
_MAX_PAUSE_S = 60


class Recording(Merged):
    """`types` and `counts()` by topic, then `messages(topics)`. Close it, or use it in a `with` block."""

    def __init__(self, sources: Sequence[Source]) -> None:
        super().__init__(sources)
        self.resources = ExitStack()  # open files and temporary folders
        folders = [source for source in sources if isinstance(source, KittiFolder)]
        self.calibration_files = [file for folder in folders for file in folder.calibration_files]
        if folders and len(sources) > 1:
            raise InputError("A KITTI folder is a whole recording. Give it alone.")
        spans = sorted((source.start_ns, source.end_ns) for source in sources if source.end_ns)
        for (start_ns, _), end_ns in zip(spans[1:], accumulate((end_ns for _, end_ns in spans), max)):
            if (gap_s := (start_ns - end_ns) * 1e-9) > _MAX_PAUSE_S:
                self.warn(f"Two of the bags were recorded {gap_s:,.0f} s apart. Are they of one recording?")

    def messages(self, topics: Collection[str], start_ns: int = 0) -> Iterator[Message]:
        for message in super().messages(topics, max(start_ns, 0)):
            if message.topic not in topics or message.type != self.types[message.topic]:
                continue  # a damaged file can describe one channel in two ways
            # No CDR message starts like this, so compression by message is known without the metadata.
            packed = not message.ros1 and message.data[:4] == ZSTD_MAGIC
            yield message._replace(data=unpack(message.data, "zstd")) if packed else message

    def close(self) -> None:
        self.resources.close()

    def __enter__(self) -> Recording:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open_recording(paths: Sequence[Path | str], backend: Backend | None = None) -> Recording:
    """`backend` is offered each bag first, and returns None for those it leaves to the built-in readers."""
    if not paths:
        raise InputError("No recording was given. Name a bag or a KITTI folder.")
    with ExitStack() as resources:
        scratch, sources = _scratch_names(resources), []
        for path in {os.path.realpath(given): Path(given) for given in map(os.path.expanduser, paths)}.values():
            try:
                path = path.parent if path.name == "metadata.yaml" and path.is_file() else path
                sources.append(_open(path, backend, scratch))
            except OSError as error:
                raise InputError(f"{error.filename or path} cannot be read: {error.strerror}.") from None
            resources.callback(sources[-1].close)
        recording = Recording(sources)
        recording.resources = resources.pop_all()
    return recording


def _open(path: Path, backend: Backend | None, scratch: Callable[[], Path]) -> Source:
    if not (path.is_dir() or path.is_file()):
        raise InputError(f"There is no bag at {path}. Check the path.")
    if is_kitti_folder(path):
        return KittiFolder(path)
    if not (path / "metadata.yaml").exists() and (inside := kitti_folders_inside(path)):
        raise InputError(f"Give one KITTI sequence or drive inside {path}, such as {inside[0]}.")
    return (backend and backend(path)) or open_bag(path, scratch)


def _scratch_names(resources: ExitStack) -> Callable[[], Path]:
    """Names in a temporary folder that is made on first use."""
    folders: list[Path] = []
    numbers = count()

    def name() -> Path:
        if not folders:
            folders.append(Path(resources.enter_context(tempfile.TemporaryDirectory(prefix="livissfm-"))))
        return folders[0] / str(next(numbers))

    return name
