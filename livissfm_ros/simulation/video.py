"""A recording's cameras as one video file on a clock of its own, as a 360° camera writes it."""

from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.kernels import in_parallel
from livissfm_ros.simulation.camera import Renderer
from livissfm_ros.simulation.options import Options
from livissfm_ros.simulation.rigs import make_rig
from livissfm_ros.simulation.stage import Stage
from livissfm_ros.simulation.truth import Truth


def film(
    truth: Truth, path: Path, start_s: float, end_s: float, rate_hz: int, drift: float = 0.0, **options: Any
) -> None:
    """H.264 with the cameras side by side. Frame n is taken at `start_s + (1 + drift) n / rate_hz` of the walk.

    Before the walk begins, the video shows its end. `options` replace those of the recording.
    """
    stage = Stage(truth.scene, truth.seed, Options(**truth.options.model_dump() | options))
    renderers = [Renderer(stage, camera, index) for index, camera in enumerate(make_rig(stage).cameras)]

    def frame(time_s: float) -> Array:
        return np.hstack([renderer.expose(time_s % stage.motion.duration_s) for renderer in renderers])

    write_video(path, in_parallel(frame, np.arange(start_s, end_s, (1 + drift) / rate_hz).tolist()), rate_hz)


def write_video(path: Path, frames: Any, rate_hz: float) -> None:
    """From BGR images."""
    with av.open(str(path), "w") as container:
        stream: Any = container.add_stream(
            "libx264", Fraction(rate_hz).limit_denominator(1000), {"crf": "18", "preset": "veryfast"}
        )
        for number, pixels in enumerate(frames):
            pixels = np.ascontiguousarray(pixels[: pixels.shape[0] // 2 * 2, : pixels.shape[1] // 2 * 2])
            if not number:
                stream.height, stream.width = pixels.shape[:2]
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "bgr24")))
        container.mux(stream.encode())
