"""Images in bundle adjustment: reprojection of landmarks, and their distance from the LiDAR's surfaces."""

from itertools import combinations

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.lidar.voxel_map import VoxelMap
from livissfm_ros.mapping.adjustment.calibration import CAMERA_BLOCKS, LENS_UNKNOWNS, stepped_lens
from livissfm_ros.mapping.adjustment.factors import Elements, Factors, Links, direct_links, join_links
from livissfm_ros.mapping.adjustment.reprojection import LENS_STEP, SIGHTING, SURFACE, linearise_landmarks
from livissfm_ros.sensors.rig import Rig


class LandmarkProblem:
    """Over the landmarks that `observations` name. `step` moves their rows of `positions` in place."""

    def __init__(self, images: Array, observations: Array, positions: Array, calibrate: bool = False) -> None:
        self._positions, self._calibrate = positions, calibrate
        self._order = np.lexsort((images["camera"][observations["image"]], observations["landmark"]))
        observations = observations[self._order]
        used, samples = np.unique(observations["image"], return_inverse=True)
        self._images = images[used]
        self._landmarks, firsts, owners = np.unique(observations["landmark"], return_index=True, return_inverse=True)
        self._firsts = np.r_[firsts, len(observations)]
        seen = self._sightings = np.zeros(len(observations), SIGHTING)
        seen["sample"], seen["camera"] = samples, self._images["camera"][samples]
        seen["pixel"], seen["sigma"] = observations["pixel"], observations["sigma"]
        # A landmark couples to its images, to one surface, and to the blocks of each camera that sees it.
        new_camera = (np.diff(owners, prepend=-1) != 0) | (np.diff(seen["camera"], prepend=-1) != 0)
        rows = np.bincount(owners, 1 + CAMERA_BLOCKS * (new_camera & calibrate), len(firsts)).astype(np.int64) + 1
        self._starts = np.r_[0, np.cumsum(rows)]
        self._surfaces = np.zeros(len(firsts), SURFACE)
        self._surface_stamps = self._images["lidar_stamp_ns"]

    def attach(self, voxels: VoxelMap, trajectory: Trajectory, blur_m: float = 0.0) -> None:
        """Find each landmark's surface. It is kept in the LiDAR's frame, so that it moves as the map will."""
        surfaces = self._surfaces
        surfaces["sample"] = self._sightings["sample"][(self._firsts[:-1] + self._firsts[1:]) // 2]
        poses = trajectory.at_stamps(self._surface_stamps)[surfaces["sample"]]
        found = voxels.associate(self._positions[self._landmarks], poses[:, :3, 3])
        nodes = np.take(voxels.refit(), found)
        surfaces["normal"] = np.einsum("nij,ni->nj", poses[:, :3, :3], nodes["normal"])
        surfaces["distance"] = np.einsum("ni,ni->n", nodes["centre"] + nodes["mean"] - poses[:, :3, 3], nodes["normal"])
        variances = np.maximum(nodes["variance"], voxels.noise_m**2) + blur_m**2
        surfaces["weight"] = np.where(found >= 0, 1 / variances, 0)

    def linearise(self, trajectory: Trajectory, rig: Rig) -> Factors:
        """Samples are the images, the moments that hold their surfaces, and then the calibration's blocks."""
        cameras, count = self._images["camera"], len(self._images)
        times = trajectory.seconds(self._images["stamp_ns"]) + rig.lags_s(self._images)
        poses, *sample_links = trajectory.linearise(np.r_[times, trajectory.seconds(self._surface_stamps)])
        lenses = np.array([[camera.lens.packed] * (1 + LENS_UNKNOWNS) for camera in rig.cameras])
        shutters = np.array([(c.lens.width, c.lens.height, *c.readout_s) for c in rig.cameras], float)
        motions = np.zeros((count, 7))
        if self._calibrate or shutters[:, 2:].any():
            origins_ns = np.array([camera.clock_origin_ns for camera in rig.cameras])[cameras]
            elapsed_s = np.where(origins_ns, self._images["stamp_ns"] - origins_ns, 0) * 1e-9
            motions = np.c_[trajectory.velocities(times), elapsed_s]
        if self._calibrate:
            steps = LENS_STEP * np.eye(LENS_UNKNOWNS)
            lenses[:, 1:] = [[stepped_lens(camera.lens, step).packed for step in steps] for camera in rig.cameras]
        extrinsics, elements = np.array([c.lidar_from_camera for c in rig.cameras]), Elements.zeros(self._starts)
        geometry = (poses, motions, extrinsics, lenses, self._positions[self._landmarks], shutters)
        sums = linearise_landmarks(self._sightings, self._firsts, self._surfaces, geometry, self._calibrate, *elements)
        own, links = sums[:, :7, :7], Links(*sample_links)
        factors = Factors(links, own[:, 1:, 1:].copy(), own[:, 1:, 0].copy(), float(own[:, 0, 0].sum()) / 2, elements)
        if self._calibrate:
            _add_calibration(factors, sums[:count], cameras, len(rig.cameras), len(trajectory))
        return factors

    def step(self, steps: Array) -> None:
        self._positions[self._landmarks] += steps

    def errors(self) -> Array:
        """Each observation's reprojection error in standard deviations, at the last `linearise`."""
        errors = np.empty(len(self._order))
        errors[self._order] = self._sightings["error"]
        return errors


def _add_calibration(factors: Factors, sums: Array, cameras: Array, camera_count: int, first_block: int) -> None:
    """`sums` are per image, over the residual, the pose and the camera's blocks."""
    spare = 7 + 6 * CAMERA_BLOCKS - sums.shape[1]
    sums = np.pad(sums, ((0, 0), (0, spare), (0, spare)))
    totals = np.zeros((camera_count, *sums.shape[1:]))
    np.add.at(totals, cameras, sums)
    firsts = len(factors.hessians) + CAMERA_BLOCKS * np.arange(camera_count)
    blocks = [slice(7 + 6 * k, 13 + 6 * k) for k in range(CAMERA_BLOCKS)]
    factors.links = join_links(factors.links, direct_links(first_block + np.arange(CAMERA_BLOCKS * camera_count)))
    diagonal = np.stack([totals[:, block, block] for block in blocks], axis=1).reshape(-1, 6, 6)
    factors.hessians = np.r_[factors.hessians, diagonal]
    factors.gradients = np.r_[factors.gradients, totals[:, 7:, 0].reshape(-1, 6)]
    pairs = [(np.c_[np.arange(len(sums)), firsts[cameras] + k], sums[:, 1:7, block]) for k, block in enumerate(blocks)]
    pairs += [
        (np.c_[firsts + a, firsts + b], totals[:, blocks[a], blocks[b]]) for a, b in combinations(range(len(blocks)), 2)
    ]
    factors.pairs, factors.pair_hessians = map(np.concatenate, zip(*pairs, strict=True))
