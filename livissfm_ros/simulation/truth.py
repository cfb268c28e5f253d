"""What really happened in a simulated recording. It is kept beside the bag, where the mapper never looks."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.recfunctions import require_fields
from scipy.spatial.transform import Rotation

from livissfm_ros.files import whole_file
from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.camera import Camera
from livissfm_ros.sensors.frames import Image, Scan
from livissfm_ros.sensors.rig import Rig, RigCamera
from livissfm_ros.simulation.bag import read_bag
from livissfm_ros.simulation.faults import published_rig
from livissfm_ros.simulation.lidar import START_NS
from livissfm_ros.simulation.motion import Motion
from livissfm_ros.simulation.options import Faults, Options
from livissfm_ros.simulation.raycast import nearest_surface, shade
from livissfm_ros.simulation.shapes import SHAPE
from livissfm_ros.simulation.texture import texture_for

TRUTH_FILE = "truth.npz"


@dataclass(frozen=True, eq=False)
class Truth:
    """Points and poses are in the world's frame, in which z is up and the floor is at zero."""

    folder: Path
    scene: str
    seed: int
    options: Options
    faults: Faults
    duration_s: float
    rig: Rig
    motion: Motion
    shapes: Array  # the static world
    labels: dict[int, Array]  # by scan stamp, for each point: STATIC, PERSON or OPERATOR

    @property
    def bag(self) -> Path:
        return self.folder / "bag"

    @property
    def published_rig(self) -> Rig:
        """The calibration that the bag gives."""
        return published_rig(self.rig, self.faults, self.seed)

    @property
    def scan_stamps_ns(self) -> Array:
        return np.array(list(self.labels), np.int64)

    def frames(self) -> Iterator[Scan | Image]:
        return read_bag(self.bag)

    def world_from_lidar(self, stamps_ns: Array | int) -> Array:
        return self.motion.at((np.asarray(stamps_ns, np.int64) - START_NS) * 1e-9)

    def place(self, scan: Scan) -> Array:
        """A scan's points in the world, each by the true pose at its own time."""
        poses = self.motion.at((scan.stamp_ns - START_NS) * 1e-9 + np.asarray(scan.offsets_s, float))
        return np.einsum("nij,nj->ni", poses[:, :3, :3], scan.points) + poses[:, :3, 3]

    def surface_distance(self, points: Array) -> Array:
        """To the nearest face of a static solid."""
        return nearest_surface(self.shapes, np.ascontiguousarray(points, float))[0]

    def colour(self, points: Array) -> Array:
        """8-bit RGB of the static surface nearest each point, as a camera with a gain of 1 sees it from close by."""
        rows = nearest_surface(self.shapes, np.ascontiguousarray(points, float))[1]
        origins = np.ascontiguousarray(points.T, np.float32)
        rays, ranges = np.zeros_like(origins), np.zeros(len(points), np.float32)
        return shade(self.shapes, texture_for(self.shapes, self.seed), origins, rays, ranges, rows, 0.0)[:, :3]

    def save(self) -> None:
        stamps_ns = self.scan_stamps_ns
        poses = self.world_from_lidar(stamps_ns)
        rows = np.c_[poses[:, :3, 3], Rotation.from_matrix(poses[:, :3, :3]).as_quat()]
        with whole_file(self.folder / "truth.tum") as stream:
            for stamp_ns, row in zip(stamps_ns, rows, strict=True):
                stream.write(
                    f"{stamp_ns // 10**9}.{stamp_ns % 10**9:09d} {' '.join(f'{x:.9f}' for x in row)}\n".encode()
                )
        facts = {
            **{name: getattr(self, name) for name in ("scene", "seed", "duration_s")},
            "options": self.options.model_dump(),
            "faults": self.faults.model_dump(),
            "rig": asdict(self.rig),
            "revisit_s": self.motion.revisit_s,
        }
        with whole_file(self.folder / TRUTH_FILE) as stream:
            np.savez_compressed(
                stream,
                facts=json.dumps(facts, default=np.ndarray.tolist),
                states=self.motion.states,
                shapes=self.shapes,
                stamps_ns=stamps_ns,
                counts=[len(labels) for labels in self.labels.values()],
                labels=np.concatenate(list(self.labels.values())),
            )

    @staticmethod
    def load(folder: Path | str) -> Truth:
        with np.load(Path(folder) / TRUTH_FILE) as file:
            facts, labels = json.loads(str(file["facts"])), np.split(file["labels"], np.cumsum(file["counts"])[:-1])
            return Truth(
                Path(folder),
                facts["scene"],
                facts["seed"],
                Options(**facts["options"]),
                Faults(**facts["faults"]),
                facts["duration_s"],
                Rig(tuple(_camera(camera) for camera in facts["rig"]["cameras"]), facts["rig"]["lidar_frame"]),
                Motion(file["states"], facts["revisit_s"]),
                require_fields(file["shapes"], SHAPE),
                dict(zip(file["stamps_ns"].tolist(), labels, strict=True)),
            )


def _camera(facts: dict[str, Any]) -> RigCamera:
    lens = Camera(**{**facts["lens"], "distortion": tuple(facts["lens"]["distortion"])})
    return RigCamera(**{**facts, "lens": lens, "lidar_from_camera": np.array(facts["lidar_from_camera"])})
