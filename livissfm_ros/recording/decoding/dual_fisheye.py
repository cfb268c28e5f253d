"""The frames of a 360° camera that hold two fisheyes, side by side or stacked, as two cameras."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice

import cv2
import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.recording.decoding.images import ImageReader, describe_image
from livissfm_ros.recording.sources.messages import IMAGE, BadMessage, image_message, parse, stamp_of
from livissfm_ros.recording.sources.source import Message, Source

_SAMPLES, _STRIDE, _SIDE_PX = 4, 8, 64
_BLACK = 40


class DualFisheye(Source):
    def __init__(self, whole: Source, topic: str, stacked: bool) -> None:
        super().__init__()
        self._whole, self._topic, self._stacked = whole, topic, stacked
        name = (topic.rpartition("/image")[0] or topic).strip("/").replace("/", "_")
        sides, self._count = ("top", "bottom") if stacked else ("left", "right"), whole.counts()[topic]
        self.types = {f"/{name}_{side}/image": IMAGE for side in sides}

    def counts(self) -> dict[str, int]:
        return dict.fromkeys(self.types, self._count)

    def messages(self, topics: Collection[str], start_ns: int = 0) -> Iterator[Message]:
        reader = ImageReader("")
        for message in self._whole.messages([self._topic], start_ns):
            try:
                parsed = parse(message)
                halves = _halves(_pixels(reader, message), self._stacked)
            except BadMessage as problem:
                yield from (Message(topic, IMAGE, message.time_ns, b"", problem=str(problem)) for topic in topics)
                continue
            for topic, half in zip(self.types, halves, strict=True):
                if topic in topics:
                    yield image_message(topic, message.time_ns, topic.split("/")[1], stamp_of(parsed), half)


def holds_two_fisheyes(source: Source, topic: str, width: int, height: int) -> bool:
    """Whether each half is a lit disc in dark corners."""
    if abs(max(width, height) / min(width, height) - 2) > 0.25:
        return False
    reader, brightest = ImageReader(""), np.zeros((2, _SIDE_PX, _SIDE_PX))
    for message in islice(source.messages([topic]), 0, _SAMPLES * _STRIDE, _STRIDE):
        with suppress(BadMessage):
            halves = _halves(_pixels(reader, message), height > width)
            brightest = np.maximum(brightest, [cv2.resize(half, (_SIDE_PX, _SIDE_PX)).max(2) for half in halves])
    across, down = np.meshgrid(*[np.linspace(-1, 1, _SIDE_PX)] * 2)
    radii = np.hypot(across, down)
    # A panorama can be dark at both poles, but then it is so all along its edge.
    edges = (radii < 0.85) & (np.abs(across if height > width else down) > 0.65)
    corners = np.percentile(brightest[:, radii > 1.2], 90, axis=1)
    return bool((corners < _BLACK).all() and (np.percentile(brightest[:, edges], 60, axis=1) > 2 * corners + 5).all())


def _pixels(reader: ImageReader, message: Message) -> Array:
    parsed = parse(message)
    describe_image(parsed)
    if (pixels := reader.pixels(parsed)) is None:
        raise BadMessage("the image cannot be decoded")
    return pixels


def _halves(pixels: Array, stacked: bool) -> tuple[Array, Array]:
    down, across = pixels.shape[0] // 2, pixels.shape[1] // 2
    return (pixels[:down], pixels[-down:]) if stacked else (pixels[:, :across], pixels[:, -across:])
