"""The frames of a merged map: each recording's as it was stored, behind the stamps and cameras of the whole."""

from bisect import bisect
from dataclasses import replace
from pathlib import Path

from livissfm_ros.mapping.map_result import VISIT_GAP_NS, MapResult, Visit
from livissfm_ros.mapping.storage.frame_store import FrameStore
from livissfm_ros.sensors.frames import Image, Scan


class VisitStore(FrameStore):
    def __init__(self, folder: Path, result: MapResult, visit: Visit, first_camera: int) -> None:
        super().__init__(folder, replace(visit.lidar, cameras=result.rig.cameras[first_camera:][: visit.cameras]))
        self.visit, self.first_camera = visit, first_camera

    def scan(self, stamp_ns: int) -> Scan:
        scan = super().scan(int(stamp_ns) - self.visit.shift_ns)
        intensity = None if scan.intensity is None else scan.intensity * self.visit.intensity_gain
        return replace(scan, stamp_ns=int(stamp_ns), intensity=intensity)

    def image(self, camera: int, stamp_ns: int) -> Image:
        image = super().image(camera - self.first_camera, int(stamp_ns) - self.visit.shift_ns)
        return replace(image, stamp_ns=int(stamp_ns))


class MergedStore(FrameStore):
    """For reading. Each visit's frames are in a folder named by its number."""

    def __init__(self, folder: Path, result: MapResult) -> None:
        super().__init__(folder, result.rig)
        self.stores: list[VisitStore] = []
        for number, visit in enumerate(result.visits):
            first_camera = sum(earlier.cameras for earlier in result.visits[:number])
            self.stores.append(VisitStore(folder / str(number), result, visit, first_camera))

    def of(self, stamp_ns: int) -> FrameStore:
        return self.stores[bisect([store.visit.start_ns for store in self.stores[1:]], stamp_ns + VISIT_GAP_NS // 2)]

    def scan(self, stamp_ns: int) -> Scan:
        return self.of(stamp_ns).scan(stamp_ns)

    def image(self, camera: int, stamp_ns: int) -> Image:
        return next(store for store in self.stores[::-1] if store.first_camera <= camera).image(camera, stamp_ns)


def store_of(result: MapResult, folder: Path) -> FrameStore:
    return MergedStore(folder, result) if result.visits else FrameStore(folder, result.rig)
