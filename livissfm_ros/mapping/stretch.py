"""What is kept of a run of sweeps that were tracked without a break."""

from dataclasses import dataclass, field

import numpy as np

from livissfm_ros.geometry.table import Table
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.vision.visual_map import VisualMap

SWEEP = np.dtype(
    [
        ("stamp_ns", "i8"),
        ("part", "i4"),  # of its scan
        ("time", "f8"),  # of its middle, on the trajectory
        ("range_m", "f4"),
        ("near_m", "f4"),
        ("fit", "f4"),
        ("constraint", "f4"),
        ("significance", "f4"),
        ("degenerate", "?"),
        ("located", "?"),  # the cameras gave a pose
        ("suspect", "?"),  # the paper's tests see a break before it
        ("projector", "f4", (6, 6)),
        ("covariance", "f4", (6, 6)),
    ]
)


@dataclass
class Stretch:
    """In its own odometry frame, which loops never move."""

    trajectory: Trajectory
    noise_m: float
    sweeps: Table = field(default_factory=lambda: Table(SWEEP))
    visual: VisualMap = field(default_factory=VisualMap)
