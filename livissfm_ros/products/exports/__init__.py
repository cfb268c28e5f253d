"""A finished map in other tools' formats."""

import os
import tempfile
from importlib import import_module
from pathlib import Path

from livissfm_ros.errors import InputError, LivissfmError

# Each format's module here, and whether it writes a folder. `write_<format>(results_folder, path)` does the work.
_WRITERS = {
    "pcd": ("points", False),
    "las": ("points", False),
    "laz": ("points", False),
    "kitti": ("poses", False),
    "mesh": ("mesh", False),
    "colmap": ("colmap", True),
    "nerfstudio": ("nerfstudio", True),
    "occupancy": ("occupancy", True),
}
FORMATS = tuple(_WRITERS)
_OWN_FILES = ("cloud.ply", "trajectory.tum", "report.json", "report.html", "config.yaml", "calibration.yaml")


def export(folder: Path | str, format: str, out: Path | str, overwrite: bool = False) -> Path:
    """Write the results in `folder` to the file or folder `out`, whole or not at all, and return its path.

    Nothing that exists is replaced without `overwrite`, and even then only what has the name of something written.
    """
    folder, out = Path(folder).expanduser(), Path(out).expanduser()
    if format not in _WRITERS:
        raise InputError(f"Unknown format '{format}'. Use one of: {', '.join(FORMATS)}.")
    if not (folder / "report.json").is_file():
        raise InputError(f"{folder} holds no finished map. Give the output folder of `livissfm run`.")
    module, is_folder = _WRITERS[format]
    if format == "occupancy" and out.suffix in (".yaml", ".pgm") and not out.is_dir():
        is_folder, out = False, out.with_suffix(".yaml")
    home = out if is_folder else out.parent
    try:
        _check(folder, out, is_folder, overwrite)
        write = getattr(import_module(f"{__name__}.{module}"), f"write_{format}")
        home.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".livissfm-export-", dir=home) as name:
            staging = Path(name) / "new"
            staging.mkdir()
            write(folder, staging if is_folder else staging / out.name)
            _move(staging, home, folder, overwrite)
    except (PermissionError, NotADirectoryError, FileExistsError) as error:
        raise InputError(f"Cannot write {out}: {error.strerror}. Give another --out.") from error
    except OSError as error:
        raise LivissfmError(f"The export to {out} failed: {error}. Check the disk and the workspace.") from error
    return out


def _check(folder: Path, out: Path, is_folder: bool, overwrite: bool) -> None:
    place, own = out.resolve(), folder.resolve()
    if place.is_relative_to(own / "workspace") or (place.parent == own and place.name in _OWN_FILES):
        raise InputError(f"{out} belongs to the run's own results. Give another --out.")
    if out.exists() and out.is_dir() != is_folder:
        kinds = ("folder", "file") if is_folder else ("file", "folder")
        raise InputError(f"This format writes a {kinds[0]}, and {out} is a {kinds[1]}. Give another --out.")
    if out.exists() and not overwrite and (not is_folder or any(out.iterdir())):
        raise InputError(f"{out} exists already. Give another --out, or add --overwrite to write over it.")


def _move(staging: Path, home: Path, folder: Path, overwrite: bool) -> None:
    moves = [(path, home / path.relative_to(staging)) for path in sorted(staging.rglob("*")) if path.is_file()]
    for _, target in moves:
        _check(folder, target, False, overwrite)
    for path, target in moves:
        target.parent.mkdir(parents=True, exist_ok=True)
        os.replace(path, target)
