"""From the first live messages to a Plan, or to what is still missing."""

import time
from collections import defaultdict, deque
from contextlib import suppress

from livissfm_ros.errors import InputError
from livissfm_ros.recording.calibration import Calibration
from livissfm_ros.recording.planning.plan import Plan
from livissfm_ros.recording.planning.survey import LiveSurvey
from livissfm_ros.recording.sources.messages import kind_of
from livissfm_ros.recording.sources.source import Message
from livissfm_ros.ros.sensors import Sensors
from livissfm_ros.ros.spool import Spool
from livissfm_ros.settings.input import InputSettings

_PERIOD_S = 0.5
_KEPT_S = 300  # a node that can never start must not fill the disk


class Discovery:
    """Looks at the spool without taking from it, so that the map begins with the first scan that was heard."""

    def __init__(
        self, sensors: Sensors, spool: Spool, settings: InputSettings, calibration: Calibration, patience_s: float
    ) -> None:
        self.missing = f"scans on {settings.lidar_topic or 'any PointCloud2 or Livox topic'}"
        self.heard_scan = False
        self.warnings: set[str] = set()
        self._sensors, self._spool, self._patience_s = sensors, spool, patience_s
        self._settings, self._calibration = settings, calibration
        self._facts: defaultdict[str, deque[Message]] = defaultdict(lambda: deque(maxlen=200))
        self._restart()

    def hear(self, message: Message) -> None:
        """From the callbacks."""
        kind = kind_of(message.type)
        self.heard_scan |= kind == "cloud"
        if kind in ("camera_info", "transforms"):
            self._facts[message.topic].append(message)

    def plan(self, at_once: bool = False) -> Plan | None:
        """None while something is `missing`, or more sensors may still appear."""
        time.sleep(_PERIOD_S)
        settled = time.monotonic() - self._sensors.changed_s >= self._patience_s
        self._read()
        if not self.heard_scan:
            return None
        if not (settled or at_once):
            self.missing = "any further sensors to appear"
            return None
        self.missing = self._survey.missing() or ""
        with suppress(InputError):
            return self._survey.plan() if at_once or not self.missing else None
        return None

    def last_plan(self) -> Plan:
        """When the node must end before it could start: whatever can be mapped, if need be without the cameras."""
        if plan := self.plan(at_once=True):
            return plan
        self.warnings.add(f"The LiDAR was mapped alone, as the cameras could not be used: {self.missing}")
        self._settings = self._settings.model_copy(update={"use_cameras": False})
        self._restart()
        self._read()
        return self._survey.plan()

    def _restart(self) -> None:
        self._survey, self._scope = LiveSurvey(self._settings, self._calibration), self._sensors.scope
        self._position = 0

    def _read(self) -> None:
        if self._scope != self._sensors.scope:
            self._restart()
        self._survey.announce(self._sensors.types)
        for messages in list(self._facts.values()):
            for message in messages.copy():
                self._survey.add(message)
        for message in self._spool.messages(self._position):
            self._position += 1
            if message.topic in self._sensors.types:
                self._survey.add(message)
        while self._position and self._spool.age_s() > _KEPT_S:
            self._spool.drop_first()
            self._position -= 1
            self.warnings.add(f"Only the last {_KEPT_S} s before mapping could start were kept.")
