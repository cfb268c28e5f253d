"""A piece's scans and images to cloud.ply."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.kernels import Value
from livissfm_ros.mapping.map_result import MapResult, Piece
from livissfm_ros.mapping.storage.frame_store import FrameStore
from livissfm_ros.products.cloud.cleaning import MIXED, STATIC, VERDICTS, Run, plan_runs
from livissfm_ros.products.cloud.gathering import Gathered, Gatherer
from livissfm_ros.products.cloud.merging import Merger, Part
from livissfm_ros.products.cloud.patches import CENTRE, make_patches
from livissfm_ros.products.cloud.scales import Scales, choose_scales
from livissfm_ros.products.cloud.sweeps import Sweeps
from livissfm_ros.products.cloud_file import make_points, write_cloud
from livissfm_ros.products.colour.painting import paint
from livissfm_ros.products.colour.surfaces import Surfaces
from livissfm_ros.products.progress import OnProgress, Stopwatch, no_progress
from livissfm_ros.settings.cloud import CloudSettings
from livissfm_ros.tasks import Workers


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
    workers: Workers | None = None,
) -> CloudSummary:
    """Clean each scan, sort its points into tiles, merge each tile's, colour them, and write the cloud to `path`."""
    stopwatch, workers = stopwatch or Stopwatch(), workers or Workers()
    color = settings.color if len(piece.images) else "none"
    with tempfile.TemporaryDirectory(prefix=".fusion-", dir=path.parent, ignore_cleanup_errors=True) as name:
        scratch, sweeps = Path(name), Sweeps(piece, store)
        scales = choose_scales(sweeps, result, settings)
        surfaces = Surfaces(scratch, scales) if color == "visible" else None
        bare = replace(result, pieces=[Piece(piece.trajectory, piece.scans, piece.images)])
        painting, thin = (bare, store) if color == "time_closest" else None, settings.thin_surfaces
        gatherer = Gatherer(scratch, scales, thin and not settings.every_point, bool(surfaces), painting)
        totals, sealed, times = np.zeros(len(VERDICTS), int), [], iter(sweeps.times)
        runs = plan_runs(sweeps, scales, result, settings, workers)
        for gathered in _gathered(gatherer, runs, workers, lambda done: progress("Cleaning", done, len(sweeps))):
            totals += gathered.verdicts
            sealed.append(gathered.tiles)
            if surfaces:
                for patches in gathered.passing:
                    surfaces.add_passing(next(times), patches)
        stopwatch.lap("cleaning")

        merger, specks = gatherer.merger(), np.zeros(3, int)
        parts = merger.parts(sealed)

        def tiles(task: Callable[[Part], tuple[Value, Array]]) -> Iterator[Value]:
            for done, (tile, found) in enumerate(workers.map(task, parts), 1):
                specks[:] += found
                yield tile
                progress("Fusing", done, len(parts))

        if surfaces:
            for tile in tiles(partial(_surface_tile, merger, scales)):
                surfaces.add_tile(*tile)
            stopwatch.lap("fusion")
            blocks = paint(surfaces, result, piece, store, scratch, progress, workers)
        else:
            blocks = tiles(partial(_point_tile, merger, result.intensity_scale))
        summary = CloudSummary(scales.resolution_m, {})
        write_cloud(path, _counted(blocks, summary))
        dropped = specks[1:]
        totals[STATIC], totals[MIXED:] = totals[STATIC] + totals[MIXED:].sum() - dropped.sum(), dropped
        summary.returns = dict(zip(VERDICTS, totals.tolist(), strict=True))
    stopwatch.lap("colour" if surfaces else "fusion")
    return summary


def _gathered(
    gatherer: Gatherer, runs: Iterator[Run], workers: Workers, progress: Callable[[int], None]
) -> Iterator[Gathered]:
    """In this process, the scans of a run share the threads."""
    if not workers.apart:
        scans = count(1)
        yield from (gatherer.gather(run, lambda: progress(next(scans))) for run in runs)
        return
    progress(done := 0)
    for gathered in workers.map(gatherer.gather, runs):
        yield gathered
        progress(done := done + gathered.scans)


def _point_tile(merger: Merger, intensity_scale: float, part: Part) -> tuple[Array, Array]:
    corner, rows, _, specks = merger.merge(part)
    points = make_points(rows[:, :3] + corner, rows[:, 3], intensity_scale)
    if rows.shape[1] > 4:
        seen = rows[:, 7] > 0
        points["rgb"][seen], points["colored"] = np.rint(rows[seen, 4:7] / rows[seen, 7:]), seen
    return points, specks


def _surface_tile(merger: Merger, scales: Scales, part: Part) -> tuple[tuple[Array, Array, Array], Array]:
    corner, rows, counts, specks = merger.merge(part)
    order, starts, patches = make_patches(rows, counts, scales)
    rows = rows.take(order, axis=0)
    rows[:, :3] += corner
    patches[:, CENTRE] += corner
    return (rows, starts, patches), specks


def _counted(blocks: Iterator[Array], summary: CloudSummary) -> Iterator[Array]:
    for block in blocks:
        summary.points += len(block)
        summary.points_colored += int(np.count_nonzero(block["colored"]))
        yield block
