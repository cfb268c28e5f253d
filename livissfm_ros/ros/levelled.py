"""A mapper as its observers see it when the map's z axis is to point up."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import levelling
from livissfm_ros.mapping.events import Event, MapCorrected, ScanRegistered
from livissfm_ros.mapping.map_result import MapResult
from livissfm_ros.mapping.mapper import Mapper
from livissfm_ros.products.frame.up import find_up
from livissfm_ros.sensors.references import References

_MEASURED_AT_SCANS = (1, 30, 200)


class Levelled:
    """Up is measured again as the map grows, and `map` then jumps as it does at a loop."""

    def __init__(self, mapper: Mapper, references: References) -> None:
        self.store, self._mapper, self._references = mapper.store, mapper, references
        self._level: Array = np.eye(4)
        self._observers: list[Callable[[Event], None]] = []
        self._scans = 0
        mapper.subscribe(self._forward)

    def subscribe(self, observer: Callable[[Event], None]) -> None:
        self._observers.append(observer)

    def snapshot(self) -> MapResult:
        result = self._mapper.snapshot()
        pieces = [piece.moved(self._level @ piece.trajectory.knot_poses(), result.rig) for piece in result.pieces]
        return replace(result, pieces=pieces)

    def _forward(self, event: Event) -> None:
        events = [event]
        if isinstance(event, ScanRegistered):
            self._scans += 1
            if self._scans in _MEASURED_AT_SCANS:
                self._level = levelling(find_up(self._mapper.snapshot(), self.store, self._references).vector)
                events.insert(0, MapCorrected("levelled"))
            events[-1] = replace(event, map_from_odom=self._level @ event.map_from_odom)
        for each in events:
            for observer in self._observers:
                observer(each)
