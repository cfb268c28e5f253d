"""Frames from live topics.

Callbacks put messages in the spool. A thread of its own decodes them into the run's frame store, where they are safe,
and the mapper takes them from there at its own pace.
"""

import threading
import time
from concurrent.futures import Future
from pathlib import Path
from queue import Empty, Queue
from typing import Any

from rclpy.node import Node

from livissfm_ros.mapping.storage.frame_store import FrameStore
from livissfm_ros.recording.calibration import Calibration
from livissfm_ros.recording.planning.decoder import Decoder
from livissfm_ros.recording.planning.plan import Plan
from livissfm_ros.recording.sources.messages import kind_of
from livissfm_ros.recording.sources.source import Message
from livissfm_ros.recording.sources.video_packets import VideoUnpacker, codec_of
from livissfm_ros.ros.discovery import Discovery
from livissfm_ros.ros.sensors import Sensors
from livissfm_ros.ros.spool import Spool
from livissfm_ros.sensors.frames import Image, Scan
from livissfm_ros.settings.input import InputSettings

_POLL_S = 0.2
_SILENT_S = 5.0


class LiveFeed:
    source = None

    def __init__(
        self, node: Node, settings: InputSettings, calibration: Calibration, discovery_s: float, folder: Path
    ) -> None:
        self.settings, self.folder = settings, folder
        self._heard_s: dict[str, float] = {}
        self._videos: dict[str, VideoUnpacker | None] = {}
        self._spool = Spool(folder / "spool")
        # Not a SimpleQueue, whose `get` waits for ever if a signal is handled just as its time runs out.
        self._stored: Queue[tuple[int, int]] = Queue()  # camera (-1 for the LiDAR) and stamp
        self._decoder: Decoder | None = None
        self._decoding: Future[None] = Future()
        self._decoder_lock = threading.Lock()
        self._closing = False
        self._sensors = Sensors(node, settings, self._on_message)
        self.discovery = Discovery(self._sensors, self._spool, settings, calibration, discovery_s)

    @property
    def backlog(self) -> int:
        return len(self._spool) + self._stored.qsize()

    @property
    def ended(self) -> bool:
        return self._decoding.done() and not self._decoding.exception() and self._stored.empty()

    def troubles(self) -> list[str]:
        topics = self._decoder.plan.topics if self._decoder and not self._sensors.stopped else []
        silent = [topic for topic in topics if time.monotonic() - self._heard_s[topic] > _SILENT_S]
        troubles = (self._spool.trouble, self._sensors.trouble, silent and f"Nothing arrives on {', '.join(silent)}.")
        return [trouble for trouble in troubles if trouble]

    def start(self, plan: Plan, store: FrameStore) -> None:
        self._sensors.narrow(plan.topics)
        self._store, self._decoder = store, Decoder(plan)
        threading.Thread(target=self._decode_all, args=(self._decoder,), daemon=True).start()

    def take(self) -> Scan | Image | None:
        """The next frame, or None if there is none for the moment."""
        if self._decoding.done():
            self._decoding.result()
        try:
            camera, stamp_ns = self._stored.get(timeout=_POLL_S)
        except Empty:
            return None
        return self._store.scan(stamp_ns) if camera < 0 else self._store.image(camera, stamp_ns)

    def stop(self) -> None:
        """Listen no longer. What has arrived is still given out."""
        self._sensors.stop()

    def summary(self) -> dict[str, Any]:
        with self._decoder_lock:
            summary = self._decoder.summary() if self._decoder else {"warnings": []}
        warnings = [*summary["warnings"], *self.discovery.warnings]
        if self._spool.dropped:
            warnings.append(f"{self._spool.dropped} messages were lost, because the disk was full.")
        return summary | {"warnings": warnings, "recording": self.folder.name}

    def done(self) -> None:
        self._spool.remove()

    def failed(self, message: str, status: int) -> str:
        """Store what is still in the spool, and say how to map it later."""
        if self._decoder is None:
            self._spool.remove()
            return ""
        self._closing = True
        self._decoding.exception()
        return f"All that arrived is kept. To map it: livissfm run '{self.folder}' --out DIR"

    def _on_message(self, message: Message) -> None:
        self.discovery.hear(message)
        if kind_of(message.type) in ("cloud", "image") and not self._closing:
            self._heard_s[message.topic] = time.monotonic()
            for each in self._unpacked(message):
                self._spool.put(each)

    def _unpacked(self, message: Message) -> list[Message]:
        """A packet of video means nothing without those before it, so it is decoded as it comes."""
        if message.topic not in self._videos:
            self._videos[message.topic] = VideoUnpacker(codec) if (codec := codec_of(message)) else None
        return unpacker.unpack(message) if (unpacker := self._videos[message.topic]) else [message]

    def _keep(self, frames: list[Scan | Image], names: list[str]) -> None:
        for frame in frames:
            if isinstance(frame, Scan):
                self._store.put_scan(frame)
                self._stored.put((-1, frame.stamp_ns))
            else:
                self._store.put_image(frame)
                self._stored.put((names.index(frame.camera), frame.stamp_ns))

    def _decode_all(self, decoder: Decoder) -> None:
        names = [camera.name for camera in decoder.plan.rig.cameras]
        try:
            while not (self._sensors.stopped or self._closing) or len(self._spool):
                if (message := self._spool.peek(0, _POLL_S)) is None:
                    continue
                with self._decoder_lock:
                    frames = decoder.gathered(decoder.decode(message))
                self._keep(frames, names)
                self._spool.drop_first()
            self._keep(decoder.remaining(), names)
            self._decoding.set_result(None)
        except Exception as error:
            self._decoding.set_exception(error)
