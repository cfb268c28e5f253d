"""The parts of report.html that are drawn from the cloud and the images."""

import base64
import json
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import invert, transform
from livissfm_ros.mapping.map_result import MapResult
from livissfm_ros.mapping.storage.frame_store import FrameStore
from livissfm_ros.products.cloud_file import read_cloud
from livissfm_ros.products.level import levelled
from livissfm_ros.products.report.charts import plan, unbroken_runs
from livissfm_ros.products.report.markup import Markup, jpeg_address, tag
from livissfm_ros.products.scan_painter import reduction_for
from livissfm_ros.sensors.overlay import draw_overlay

_VIEWER_POINTS = 500_000
_OVERLAYS, _OVERLAY_PX = 4, 720


@dataclass(frozen=True)
class Figures:
    viewer_data: Markup
    plan: Markup
    overlays: list[Markup]


def draw_figures(cloud_path: Path, result: MapResult, store: FrameStore) -> Figures:
    piece, cloud = result.pieces[0], read_cloud(cloud_path, _VIEWER_POINTS)
    level = levelled(cloud["xyz"], result)
    points = transform(level, cloud["xyz"])
    path = transform(level, piece.trajectory.at_stamps(piece.scans["stamp_ns"])[:, :3, 3])
    runs = [path[run] for run in unbroken_runs(piece.scans["stamp_ns"])]
    return Figures(_viewer_data(cloud, points, runs), plan(points, path, result), _overlays(result, store))


def _viewer_data(cloud: Array, points: Array, runs: list[Array]) -> Markup:
    """Positions as 16-bit steps from a corner. Only numbers and base64 go in, so nothing can end the script element."""
    path = np.concatenate(runs)
    sample = np.concatenate([points[::16], path])
    corner = np.minimum(sample.min(0), [axis.min(initial=np.inf) for axis in points.T])
    offsets = points - corner
    step_m = max(float(offsets.max(initial=0)), 1.0) / 65535
    low, high = np.percentile(sample, (3, 97), axis=0)
    # Under a roof, the view opens with the roof cut away.
    columns = np.unique(np.floor(sample[sample[:, 2] > path[:, 2].max() + 0.5, :2]) @ (1, 1j))
    roofed = np.isin(np.floor(path[:, :2]) @ (1, 1j), columns).mean() > 0.6
    data = {
        "xyz": base64.b64encode(np.rint(offsets / step_m).astype("<u2").tobytes()).decode(),
        "rgb": base64.b64encode(cloud["rgb"].tobytes()).decode(),
        "colored": bool(cloud["colored"].any()),
        "step": step_m,
        "paths": [(run[:: len(path) // 4000 + 1] - corner).round(3).tolist() for run in runs],
        "low": (low - corner).tolist(),
        "high": (high - corner).tolist(),
        "top": float(offsets[:, 2].max(initial=1)),
        "cut": float(path[:, 2].max() + 0.5 - corner[2]) if roofed else None,
    }
    return tag("script", Markup(json.dumps(data, separators=(",", ":"))), type="application/json", id="cloud")


def _overlays(result: MapResult, store: FrameStore) -> list[Markup]:
    """For each camera, well-matched images from along the recording, each with its time-closest scan."""
    piece, overlays = result.pieces[0], []
    scans_ns, poses = piece.scans["stamp_ns"], piece.map_from_cameras(result.rig) if len(piece.images) else None
    for index, camera in enumerate(result.rig.cameras):
        rows = np.flatnonzero(piece.images["camera"] == index)
        for part in np.array_split(rows, max(1, _OVERLAYS // len(result.rig.cameras))):
            if poses is None or not len(part):
                continue
            inliers = piece.images["inliers"][part]
            part = part[inliers >= np.median(inliers)]
            row = part[len(part) // 2]
            image_ns = int(piece.images["stamp_ns"][row])
            pixels = store.image(index, image_ns).pixels(reduction_for(camera, _OVERLAY_PX))
            if pixels is None:
                continue
            shrink = min(1.0, 1.8 * _OVERLAY_PX / max(pixels.shape))
            pixels = cv2.resize(pixels, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)
            lidar_ns = camera.lidar_stamp_ns(image_ns)
            scan = store.scan(int(scans_ns[np.argmin(np.abs(scans_ns - lidar_ns))]))
            points = piece.trajectory.place(scan.stamp_ns, scan.points, scan.offsets_s)
            picture = draw_overlay(pixels, camera.lens, invert(poses[row]), points)
            if camera.mask is not None:
                picture[cv2.resize(camera.mask.astype(np.uint8), picture.shape[1::-1]) == 0] //= 4
            caption = f"{camera.name} at {(lidar_ns - scans_ns[0]) * 1e-9:.1f} s"
            overlays.append(
                tag("figure", tag("img", src=jpeg_address(picture), alt=caption), tag("figcaption", caption))
            )
    return overlays
