"""How a spinning LiDAR turns, which tells when it took each point."""

from dataclasses import dataclass

import numpy as np

from livissfm_ros.geometry.arrays import Array


@dataclass(frozen=True)
class Spin:
    period_s: float
    clockwise: bool  # seen from its z axis
    start_rad: float | None  # the azimuth at which a scan begins; None if at its first point, with the rest in order
    stamped_at: float = 0.5  # how far through the turn a scan is stamped

    def offsets_s(self, points: Array) -> Array:
        """For all of a scan's points, in the sensor's own frame and order."""
        return ((self.turns(points) - self.stamped_at) * self.period_s).astype(np.float32)

    def turns(self, points: Array) -> Array:
        """How far it had turned at each point, from 0 to about 1."""
        azimuths = np.arctan2(points[:, 1], points[:, 0])
        start = azimuths[:1] if self.start_rad is None else self.start_rad
        turns = (start - azimuths if self.clockwise else azimuths - start) / (2 * np.pi) % 1
        if self.start_rad is None:  # at the seam, only the order tells the scan's first points from its last
            turns += np.round(0.7 * (np.linspace(0, 1, len(turns)) - turns))
        return turns
