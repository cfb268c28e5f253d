"""What a run will read, and how: the outcome of a survey."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from livissfm_ros.geometry.camera import Camera
from livissfm_ros.recording.calibration import rig_from_text, rig_to_text
from livissfm_ros.recording.decoding.clocks import Clock
from livissfm_ros.recording.decoding.point_times import PointTimes
from livissfm_ros.sensors.rig import Rig


@dataclass(frozen=True)
class Stream:
    topic: str
    clock: Clock
    period_s: float
    expected: int  # about how many frames the selection holds


@dataclass(frozen=True, eq=False)
class Plan:
    rig: Rig
    lidar: Stream
    cameras: tuple[Stream, ...]  # in the rig's order
    point_times: PointTimes | None
    start_ns: int | None = None  # on the LiDAR's clock
    end_ns: int | None = None
    stride: int = 1
    seek_ns: int = 0  # the record time before which nothing is selected
    interleaved: bool = True  # whether the order of recording keeps the sensors within seconds of each other
    warnings: tuple[str, ...] = ()

    @property
    def topics(self) -> list[str]:
        return [stream.topic for stream in (self.lidar, *self.cameras)]

    @property
    def scans(self) -> int:
        """About how many to expect."""
        return self.lidar.expected

    @property
    def images(self) -> int:
        return sum(stream.expected for stream in self.cameras)

    def to_json(self) -> str:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        rectified = [camera.rectified_lens for camera in self.rig.cameras]
        return json.dumps(values | {"rig": rig_to_text(self.rig), "rectified": rectified}, default=asdict)

    @staticmethod
    def from_json(text: str) -> Plan:
        def stream(values: dict[str, Any]) -> Stream:
            return Stream(clock=Clock(**values.pop("clock")), **values)

        values = json.loads(text)
        values["rig"], values["warnings"] = rig_from_text(values["rig"]), tuple(values["warnings"])
        lenses = (each and Camera(**each | {"distortion": ()}) for each in values.pop("rectified"))
        cameras = (replace(camera, rectified_lens=lens) for camera, lens in zip(values["rig"].cameras, lenses))
        values["rig"] = replace(values["rig"], cameras=tuple(cameras))
        values["lidar"], values["cameras"] = stream(values["lidar"]), tuple(map(stream, values["cameras"]))
        values["point_times"] = values["point_times"] and PointTimes(**values["point_times"])
        return Plan(**values)
