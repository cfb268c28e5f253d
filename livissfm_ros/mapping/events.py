"""What a mapper tells its observers. They are called on the thread that feeds it."""

from dataclasses import dataclass

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.mapping.map_result import Doubt


@dataclass(frozen=True)
class ScanRegistered:
    stamp_ns: int
    odom_from_lidar: Array  # smooth, and not moved by loops
    map_from_odom: Array  # jumps when a loop closes
    covariance: Array  # 6x6 of a step of `odom_from_lidar`, rotation first


@dataclass(frozen=True)
class MapCorrected:
    """Earlier poses have changed, so whatever was drawn from them is stale."""

    reason: str


@dataclass(frozen=True)
class Doubted:
    """Sent when a doubt arises, and again as it grows. The final result may lift it."""

    doubt: Doubt


@dataclass(frozen=True)
class Progress:
    stage: str
    done: int
    total: int


Event = ScanRegistered | MapCorrected | Doubted | Progress
