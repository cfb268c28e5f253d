"""A finished run's output folder, from Python."""

from pathlib import Path
from typing import Any

from livissfm_ros.errors import InputError
from livissfm_ros.geometry.arrays import Array
from livissfm_ros.jobs.export import export
from livissfm_ros.jobs.output_folder import read_json
from livissfm_ros.products.cloud_file import read_cloud
from livissfm_ros.products.trajectory_file import read_trajectory


class Results:
    """`folder` is the output folder, and `report` the content of its report.json."""

    def __init__(self, folder: Path | str) -> None:
        self.folder = Path(folder).expanduser()
        self.report: dict[str, Any] = read_json(self.folder / "report.json")
        if "scans_registered" not in self.report:
            raise InputError(f"{self.folder} holds no results. Give the output folder of a finished run.")

    def trajectory(self) -> tuple[Array, Array]:
        """Each registered scan's stamp in nanoseconds (N,), and `map_from_lidar` then (N, 4, 4)."""
        return read_trajectory(self.folder / "trajectory.tum")

    def cloud(self, max_points: int | None = None) -> Array:
        """Rows with the fields `xyz`, `rgb`, `intensity` and `colored`: all, or an even sample."""
        return read_cloud(self.folder / "cloud.ply", max_points)

    def export(self, format: str, out: Path | str, overwrite: bool = False, crs: str = "") -> Path:
        """As `livissfm export`."""
        return export(self.folder, format, Path(out), overwrite, crs)
