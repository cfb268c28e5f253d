"""A folder with one file for each scan, presented as the bag it would be."""

from __future__ import annotations

import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

import numpy as np

from livissfm_ros.errors import InputError
from livissfm_ros.recording.sources.file_times import as_nanoseconds, in_number_order, read_times, times_in_names
from livissfm_ros.recording.sources.messages import CLOUD, TIME_FIELDS, BadMessage, write_cloud
from livissfm_ros.recording.sources.scan_files import SUFFIXES, read_scan_file
from livissfm_ros.recording.sources.source import Message, Source

_TIMES_FILES = ("times.txt", "timestamps.txt")
_PROBES = 6


def scan_files_in(folder: Path) -> list[Path]:
    return [file for file in folder.glob("[!.]*") if file.suffix.lower() in SUFFIXES and file.is_file()]


class ScanFolder(Source):
    """Its topic and frame are the folder's name."""

    def __init__(self, folder: Path, rate_hz: float) -> None:
        super().__init__()
        self._frame = re.sub(r"\W+", "_", folder.resolve().name) or "scans"
        self.types = {f"/{self._frame}": CLOUD}
        self._files = self._series(folder)
        self._columns = _bin_columns(self._files) if self._files[0].suffix.lower() == ".bin" else 0
        self._unit_ns = 0  # of the points' times, where those are the stamps
        self._stamps_ns = dict(enumerate(self._listed_times(folder) or times_in_names(self._files) or ()))
        if self._stamps_ns:
            order = sorted(self._stamps_ns, key=self._stamps_ns.__getitem__)
            self._files = [self._files[number] for number in order]
            self._stamps_ns = dict(enumerate(sorted(self._stamps_ns.values())))
        elif not self._find_unit():
            self._stamps_ns = {number: round(number / rate_hz * 1e9) for number in range(len(self._files))}
            self.warn(
                f"Neither the points, the file names nor a times.txt tell when the scans in {self._frame} were "
                f"taken, so they are taken to come at {rate_hz:g} Hz. If they do not, set input.scan_rate_hz."
            )
        self.start_ns, self.end_ns = self._stamp_ns(0), max(self._stamp_ns(len(self._files) - 1), 1)

    def counts(self) -> dict[str, int]:
        return dict.fromkeys(self.types, len(self._files))

    def messages(self, topics: Collection[str], start_ns: int = 0) -> Iterator[Message]:
        numbers, (topic,) = range(len(self._files)), self.types
        for number in numbers[bisect_left(numbers, start_ns, key=self._stamp_ns) :]:
            stamp_ns = self._stamp_ns(number)
            try:
                rows = read_scan_file(self._files[number], self._columns)
                yield Message(topic, CLOUD, stamp_ns, write_cloud(self._frame, stamp_ns, rows))
            except BadMessage as problem:
                yield Message(topic, CLOUD, stamp_ns, b"", problem=f"{self._files[number].name}: {problem}")

    def _series(self, folder: Path) -> list[Path]:
        """The files that are named alike. A whole map often lies among them."""

        def shape(file: Path) -> str:
            return re.sub(r"[0-9]+(\.[0-9]+)?", "0", file.name.lower())

        files = sorted(scan_files_in(folder), key=in_number_order)
        usual, count = Counter(map(shape, files)).most_common(1)[0]
        if count < 2:
            raise InputError(
                f"The folder {folder} holds no numbered series of scans. Give one with a file for each scan, in the "
                "sensor's frame, such as 0.pcd, 1.pcd and so on."
            )
        if others := [file.name for file in files if shape(file) != usual]:
            self.warn(
                f"{len(others)} file(s) in {folder.name}, such as {others[0]}, are named unlike the rest and not used."
            )
        return [file for file in files if shape(file) == usual]

    def _listed_times(self, folder: Path) -> list[int] | None:
        """A line for each file. In a part of a series, a file's number is its line."""
        for path in (place / name for place in (folder, folder.absolute().parent) for name in _TIMES_FILES):
            if not path.is_file():
                continue
            stamps_ns = read_times(path)
            if len(stamps_ns) == len(self._files):
                return stamps_ns
            if all(file.stem.isdecimal() and int(file.stem) < len(stamps_ns) for file in self._files):
                return [stamps_ns[int(file.stem)] for file in self._files]
            if path.parent == folder:
                raise InputError(
                    f"{path} has {len(stamps_ns)} times for {len(self._files)} scans. Write one for each, in order."
                )
        return None

    def _find_unit(self) -> int:
        """Point times tell a scan's time if they go on from each scan to the next."""
        spans = [span for number in range(len(self._files))[:_PROBES] if (span := self._span(number))]
        middles = [(first + last) / 2 for first, last in spans]
        if len(spans) > 1 and all(span[0] > middle for span, middle in zip(spans[1:], middles)):
            times = [Decimal(first) for first, _ in spans]
            for unit_ns in (10**9, 10**6, 10**3, 1):
                if float(np.median(np.diff(middles))) * unit_ns <= 5e9 and as_nanoseconds(times):
                    self._unit_ns = unit_ns
                    break
        return self._unit_ns

    def _span(self, number: int) -> tuple[float, float] | None:
        with suppress(BadMessage):
            rows = read_scan_file(self._files[number], self._columns)
            names = {name.lower(): name for name in rows.dtype.names or ()}
            for field in (names[name] for name in TIME_FIELDS if name in names):
                times = rows[field].astype(float)
                times = times[np.isfinite(times) & (times > 0)]  # missing returns are often left at zero
                return (float(times.min()), float(times.max())) if len(times) else None
        return None

    def _stamp_ns(self, number: int) -> int:
        """Files are read for their time only when it is needed. A damaged one takes its neighbour's."""
        for near in (*range(number, -1, -1), *range(number, len(self._files))) if self._unit_ns else ():
            if near not in self._stamps_ns and (span := self._span(near)) and span[0] * self._unit_ns < 2**31 * 1e9:
                self._stamps_ns[near] = round(span[0] * self._unit_ns)
            if near in self._stamps_ns:
                return self._stamps_ns[near]
        return self._stamps_ns.get(number, 0)


def _bin_columns(files: list[Path]) -> int:
    """KITTI has four numbers for each point and nuScenes five. Nothing in a file says which, but its size does."""
    sizes = np.array([file.stat().st_size for file in files[:200]])
    shares = {columns: np.mean(sizes % (4 * columns) == 0) for columns in (4, 5)}
    if max(shares.values()) < 0.7:
        raise InputError(
            f"The .bin files in {files[0].parent} are not rows of x, y, z and intensity as float32, like KITTI's. "
            "Convert them to PCD or PLY."
        )
    five = shares[5] > shares[4] or (shares[5] == shares[4] and files[0].name.endswith(".pcd.bin"))
    return 5 if five else 4
