"""What an export is made from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from livissfm_ros.mapping.map_result import MapResult
from livissfm_ros.mapping.storage.frame_store import FrameStore


@dataclass(frozen=True)
class FinishedMap:
    cloud_path: Path
    trajectory_path: Path
    report: Mapping[str, Any]
    # Called only by the formats that need scans or images, so the others work after the workspace has been deleted.
    open_sources: Callable[[], tuple[MapResult, FrameStore]]
    crs: str = ""  # for a map on the earth; empty takes its UTM zone

    @property
    def resolution_m(self) -> float:
        return self.report.get("cloud", {}).get("resolution_m", 0.0)
