"""A piece's scans and images to cloud.ply."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.kernels import in_parallel
from livissfm_ros.mapping.map_result import MapResult, Piece
from livissfm_ros.mapping.storage.frame_store import FrameStore
from livissfm_ros.products.cloud.cleaning import CARRIER, DUST, MIXED, MOVING, STATIC, VERDICTS, judge_sweeps
from livissfm_ros.products.cloud.merging import Merger, Part, Split
from livissfm_ros.products.cloud.patches import CENTRE, make_patches
from livissfm_ros.products.cloud.scales import Scales, choose_scales
from livissfm_ros.products.cloud.sweeps import Sweep, Sweeps
from livissfm_ros.products.cloud_file import make_points, write_cloud
from livissfm_ros.products.colour.painting import paint
from livissfm_ros.products.colour.surfaces import Surfaces
from livissfm_ros.products.progress import OnProgress, Stopwatch, no_progress
from livissfm_ros.products.scan_painter import ScanPainter
from livissfm_ros.settings.cloud import CloudSettings


@dataclass
class CloudSummary:
    resolution_m: float
    returns: dict[str, int]  # how many of the scans' points got each verdict
    points: int = 0
    points_colored: int = 0


def fuse(
    path: Path,
    result: MapResult,
    piece: Piece,
    store: FrameStore,
    settings: CloudSettings,
    progress: OnProgress = no_progress,
    stopwatch: Stopwatch | None = None,
) -> CloudSummary:
    """Clean each scan, sort its points into tiles, merge each tile's, colour them, and write the cloud to `path`."""
    stopwatch = stopwatch or Stopwatch()
    color = settings.color if len(piece.images) else "none"
    with tempfile.TemporaryDirectory(prefix=".fusion-", dir=path.parent) as name:
        scratch, sweeps = Path(name), Sweeps(piece, store)
        scales = choose_scales(sweeps, result, settings)
        painter = ScanPainter(result, store, piece, image_size_px=1000) if color == "time_closest" else None
        surfaces = Surfaces(scratch, scales) if color == "visible" else None
        merger = Merger(scratch, scales, 5 if painter else 1, settings.thin_surfaces and not settings.every_point)

        def split(sweep: Sweep, verdicts: Array) -> tuple[Split, Array, Array]:
            kept, scan = np.flatnonzero((verdicts == STATIC) | (verdicts >= MIXED)), sweep.scan
            points = sweep.placed.take(kept, axis=0)
            values = np.zeros((len(kept), 1)) if scan.intensity is None else np.nan_to_num(scan.intensity[kept, None])
            if painter:
                values = np.column_stack([values, *painter.colours(scan.stamp_ns, points)])
            moving, carried = (sweep.placed[np.flatnonzero(verdicts == verdict)] for verdict in (MOVING, CARRIER))
            passing = np.concatenate([moving, carried])
            suspicions, views = np.maximum(verdicts[kept], MIXED - 1) - (MIXED - 1), sweep.view_codes()[kept]
            return (
                merger.split(points, values, views, suspicions, moving),
                passing,
                np.bincount(np.minimum(verdicts, DUST), minlength=len(VERDICTS)),
            )

        totals = np.zeros(len(VERDICTS), int)
        judged = judge_sweeps(sweeps, scales, result, settings, split)
        for index, (parts, passing, counts) in enumerate(judged):
            merger.add(parts)
            totals += counts
            if surfaces:
                surfaces.add_passing(sweeps.times[index], passing)
            progress("Cleaning", index + 1, len(sweeps))
        stopwatch.lap("cleaning")

        if surfaces:
            _gather_surfaces(merger, scales, surfaces, progress)
            stopwatch.lap("fusion")
            blocks = paint(surfaces, result, piece, store, scratch, progress)
        else:
            blocks = _merged_points(merger, result.intensity_scale, progress)
        summary = CloudSummary(scales.resolution_m, {})
        write_cloud(path, _counted(blocks, summary))
        dropped = sum(merger.specks, np.zeros(3, int))[1:]
        totals[STATIC], totals[MIXED:] = totals[STATIC] + totals[MIXED:].sum() - dropped.sum(), dropped
        summary.returns = dict(zip(VERDICTS, totals.tolist(), strict=True))
    stopwatch.lap("colour" if surfaces else "fusion")
    return summary


def _merged_points(merger: Merger, intensity_scale: float, progress: OnProgress) -> Iterator[Array]:
    def merge(part: Part) -> Array:
        corner, rows, _ = merger.merge(part)
        points = make_points(rows[:, :3] + corner, rows[:, 3], intensity_scale)
        if rows.shape[1] > 4:
            seen = rows[:, 7] > 0
            points["rgb"][seen], points["colored"] = np.rint(rows[seen, 4:7] / rows[seen, 7:]), seen
        return points

    parts = merger.parts()
    for done, points in enumerate(in_parallel(merge, parts), 1):
        yield points
        progress("Fusing", done, len(parts))


def _gather_surfaces(merger: Merger, scales: Scales, surfaces: Surfaces, progress: OnProgress) -> None:
    def merge(part: Part) -> tuple[Array, Array, Array]:
        corner, rows, counts = merger.merge(part)
        order, starts, patches = make_patches(rows, counts, scales)
        rows = rows.take(order, axis=0)
        rows[:, :3] += corner
        patches[:, CENTRE] += corner
        return rows, starts, patches

    parts = merger.parts()
    for done, tile in enumerate(in_parallel(merge, parts), 1):
        surfaces.add_tile(*tile)
        progress("Fusing", done, len(parts))


def _counted(blocks: Iterator[Array], summary: CloudSummary) -> Iterator[Array]:
    for block in blocks:
        summary.points += len(block)
        summary.points_colored += int(np.count_nonzero(block["colored"]))
        yield block
