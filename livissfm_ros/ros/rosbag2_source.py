"""Reads a bag's messages with ROS's own rosbag2_py."""

import importlib.util
import tempfile
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

from livissfm_ros.recording.sources.bag import open_bag
from livissfm_ros.recording.sources.source import Merged, Message, Source


def rosbag2_backend(path: Path) -> Source | None:
    """For `open_recording`. Bags packed by file are left to it: rosbag2 would unpack them beside the originals."""
    if importlib.util.find_spec("rosbag2_py") and (path / "metadata.yaml").is_file() and not any(path.glob("*.zstd")):
        return Rosbag2Source(path)
    return None


class Rosbag2Source(Merged):
    """The built-in reader indexes the bag and reads along, and carries on from the first message on which they differ.

    rosbag2 gives up at a storage plugin that is not installed or a bag from a later distribution. At damage it may
    stop, skip a chunk or skip the rest of a file, all without a word, so its messages alone cannot show what is lost.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._scratch = path, tempfile.TemporaryDirectory(prefix="livissfm-")
        super().__init__([open_bag(path, lambda: Path(tempfile.mkdtemp(dir=self._scratch.name), "bag"))])

    def messages(self, topics: Collection[str], start_ns: int = 0) -> Iterator[Message]:
        checked = super().messages(topics, start_ns)
        from_the_start = topics and start_ns <= self.start_ns
        offered = self._until_failure(topics) if from_the_start else iter(())
        for message in checked:
            if (theirs := next(offered, None)) != message:
                yield message
                break
            yield theirs
        yield from checked

    def _until_failure(self, topics: Collection[str]) -> Iterator[Message]:
        with suppress(ImportError, RuntimeError, TypeError, ValueError, KeyError, MemoryError):
            yield from self.read_with_rosbag2(topics)

    def read_with_rosbag2(self, topics: Collection[str]) -> Iterator[Message]:
        import rosbag2_py

        reader = rosbag2_py.SequentialReader()
        reader.open(rosbag2_py.StorageOptions(uri=str(self._path)), rosbag2_py.ConverterOptions("", ""))
        reader.set_filter(rosbag2_py.StorageFilter(topics=list(topics)))
        while reader.has_next():
            topic, data, time_ns = reader.read_next()[:3]
            yield Message(topic, self.types[topic], time_ns, data)

    def close(self) -> None:
        super().close()
        self._scratch.cleanup()
