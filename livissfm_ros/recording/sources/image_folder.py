"""A folder with one file for each image of a camera, beside a bag."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path

from livissfm_ros.errors import InputError
from livissfm_ros.recording.sources.file_times import in_number_order, read_times, times_in_names
from livissfm_ros.recording.sources.limits import MAX_UNPACKED_BYTES
from livissfm_ros.recording.sources.messages import COMPRESSED_IMAGE, write_compressed_image
from livissfm_ros.recording.sources.source import Message, Source


def image_files_in(folder: Path) -> list[Path]:
    files = (file for file in folder.glob("[!.]*") if file.suffix.lower() in (".jpg", ".jpeg", ".png"))
    return sorted(filter(Path.is_file, files), key=in_number_order)


class ImageFolder(Source):
    """Its topic is named after the folder. Unless its times fall within those of the scans, it has its `own_clock`."""

    def __init__(self, folder: Path, scans: Source, rate_hz: float) -> None:
        super().__init__()
        self._frame, files = re.sub(r"\W+", "_", folder.resolve().name) or "images", image_files_in(folder)
        self.types = {f"/{self._frame}/image": COMPRESSED_IMAGE}
        listed = next((path for name in ("times.txt", "timestamps.txt") if (path := folder / name).is_file()), None)
        stamps_ns = read_times(listed) if listed else times_in_names(files)
        if stamps_ns and len(stamps_ns) != len(files):
            raise InputError(
                f"{listed} has {len(stamps_ns)} times for {len(files)} images. Write one for each, in order."
            )
        self.own_clock = not stamps_ns or max(stamps_ns) < scans.start_ns or min(stamps_ns) > scans.end_ns
        if not stamps_ns:
            stamps_ns = [round(number / rate_hz * 1e9) for number in range(len(files))]
            self.warn(
                f"Neither the file names nor a times.txt tell when the images in {folder.name} were taken, so they "
                f"are taken to come at {rate_hz:g} Hz. If they do not, write a times.txt into the folder."
            )
        shift_ns = scans.start_ns - min(stamps_ns) if self.own_clock else 0
        self._files = sorted(zip((stamp_ns + shift_ns for stamp_ns in stamps_ns), files, strict=True))
        self.start_ns, self.end_ns = self._files[0][0], max(self._files[-1][0], 1)

    def counts(self) -> dict[str, int]:
        return dict.fromkeys(self.types, len(self._files))

    def messages(self, topics: Collection[str], start_ns: int = 0) -> Iterator[Message]:
        (topic,) = self.types
        for stamp_ns, file in (entry for entry in self._files if entry[0] >= start_ns):
            try:
                content = file.read_bytes() if file.stat().st_size <= MAX_UNPACKED_BYTES else b""
            except OSError:
                content = b""  # counted as a damaged image
            yield Message(topic, COMPRESSED_IMAGE, stamp_ns, write_compressed_image(self._frame, stamp_ns, content))
