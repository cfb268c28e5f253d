"""A video file beside a bag, with a topic for each of its lenses."""

import heapq
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from livissfm_ros.errors import InputError
from livissfm_ros.recording.sources.limits import MAX_PIXELS_PER_IMAGE
from livissfm_ros.recording.sources.messages import IMAGE, image_message
from livissfm_ros.recording.sources.source import Message, Source
from livissfm_ros.recording.sources.video_frames import DECODER_OPTIONS, spacing_ns, upright_rgb

VIDEO_SUFFIXES = (".mp4", ".m4v", ".mov", ".insv", ".osv", ".lrv", ".mkv", ".webm", ".avi", ".mts", ".ts")
# Playlists and the like name other files and addresses, so only containers that hold their own frames are opened.
_OPTIONS = {"format_whitelist": "mov,matroska,avi,mpegts", "protocol_whitelist": "none", **DECODER_OPTIONS}
_MISSING_S = 0.5


class VideoFile(Source):
    """Its stamps count from `start_ns`. Topics are only numbered, so one calibration serves every file."""

    def __init__(self, path: Path, start_ns: int, taken: Collection[str]) -> None:
        import av

        super().__init__()
        self._path, self._streams, self._counts = path, {}, {}
        self.start_ns, self.end_ns = start_ns, start_ns + 1
        free = (topic for k in count(1) if (topic := f"/video{f'_{k}' * (k > 1)}/image") not in taken)
        try:
            with self._open() as container:
                streams = [stream for stream in container.streams.video if stream.codec_context]
                largest = max((stream.width * stream.height for stream in streams), default=0)
                if largest > MAX_PIXELS_PER_IMAGE:
                    raise InputError(f"{path.name} has over {MAX_PIXELS_PER_IMAGE:,} pixels a frame. Scale it down.")
                # Smaller streams are previews and covers.
                for stream, topic in zip((one for one in streams if one.width * one.height == largest > 0), free):
                    duration_s = (
                        float(stream.duration * stream.time_base)
                        if stream.duration
                        else (container.duration or 0) / 1e6
                    )
                    rate = min(float(stream.average_rate or 30), 1e9 / spacing_ns(stream.width, stream.height))
                    self._streams[topic], self._counts[topic] = (
                        (stream.index, duration_s),
                        max(round(duration_s * rate), 10),
                    )
                    self.types[topic], self.end_ns = IMAGE, max(self.end_ns, start_ns + round(duration_s * 1e9))
        except av.FFmpegError:
            self.types = {}
        if not self.types:
            self.warn(
                f"{path.name} holds no video that can be decoded, so it is not used. If the camera stopped before it "
                "closed the file, repair it with the maker's tool."
            )

    def counts(self) -> dict[str, int]:
        return self._counts

    def messages(self, topics: Collection[str], start_ns: int = 0) -> Iterator[Message]:
        return heapq.merge(*(self._frames(topic, start_ns) for topic in topics), key=lambda message: message.time_ns)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import av

        with (
            self._path.open("rb") as file,
            av.open(file, "r", options=_OPTIONS, metadata_errors="replace") as container,
        ):
            yield container

    def _frames(self, topic: str, start_ns: int) -> Iterator[Message]:
        (index, duration_s), time_s, due_ns, damaged = self._streams[topic], 0.0, start_ns, 0
        with self._open() as container:
            stream = container.streams[index]
            stream.codec_context.options, stream.thread_type = DECODER_OPTIONS, "AUTO"
            for frame in _decoded(container, stream):
                if frame is None or frame.pts is None or frame.is_corrupt:
                    damaged += 1
                    continue
                time_s = float((frame.pts - (stream.start_time or 0)) * stream.time_base)
                if due_ns <= (stamp_ns := self.start_ns + round(time_s * 1e9)) < 2**31 * 10**9:
                    due_ns = stamp_ns + spacing_ns(frame.width, frame.height)
                    yield image_message(topic, stamp_ns, topic.split("/")[1], stamp_ns, upright_rgb(frame))
        if time_s < duration_s - _MISSING_S:
            self.warn(
                f"{self._path.name} is cut short or damaged, and is used for {time_s:.1f} of its {duration_s:.1f} s."
            )
        elif damaged:
            self.warn(f"{damaged} frames of {self._path.name} are damaged, and were skipped.")


def _decoded(container: Any, stream: Any) -> Iterator[Any]:
    """The frames in order of presentation, with None for each failure."""
    import av

    try:
        for packet in container.demux(stream):
            try:
                yield from packet.decode()
            except av.FFmpegError:
                yield None
    except av.FFmpegError:
        yield None
