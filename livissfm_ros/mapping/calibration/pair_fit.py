"""All of a camera's calibration at once, from pairs of its images on the LiDAR's path and surfaces.

A match must lie on its epipolar arc, and where its ray meets a surface, at the place on that arc which the depth gives.
It needs no tracks, so it can start far from the truth. Bundle adjustment takes over from its result.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.camera import Camera
from livissfm_ros.geometry.poses import apply_step, make_pose, rotation_matrix, step_between
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.mapping.calibration.clock_search import flow_rows
from livissfm_ros.mapping.calibration.evidence import Pairing, Surroundings, evenly
from livissfm_ros.sensors.rig import LENS, POSE, RigCamera
from livissfm_ros.vision.view import pixel_rad

# The unknowns: turn, shift, clock offset, drift, readout, log focal length, centre in focal lengths, coefficients.
OFFSET, DRIFT, READOUT, _FOCAL = 6, 7, (8, 9), 10
ROUGH = (0, 1, 2, OFFSET, _FOCAL, 13)
EVERYTHING = tuple(range(17))
_POSE_SIGMAS, _TIME_SIGMAS = [1.0] * 3 + [0.5] * 3, [0.2, 0.003, 0.03, 0.03]
_LENS_SIGMAS = {
    "pinhole": [0.5, 0.03, 0.03, 0.2, 0.1, 0, 0],
    "equidistant": [0.5, 0.03, 0.03, 0.1, 0.03, 0.005, 0.001],
}
_GIVEN = 0.03  # the share of those that is left to a lens or a pose which the user gave
_ALIKE = 4.0  # matches share errors, so this many count as one
_DEPTH_ERROR = 0.03
_LEAST_FOCAL = np.log(0.5)  # of the start's: errors count in pixels, so a lens that shrinks to nothing fits any images
_FITTING_SIGMAS, _LOST_SIGMAS = 2.5, 100.0
_STEPS, _MOST_ROUNDS, _NUDGE = 4, 8, 1e-5


class PairFit:
    """`camera` is the best so far. Priors hold it to `start`, the more so for what is not `unknown` there."""

    def __init__(
        self, start: RigCamera, pairings: Sequence[Pairing], each: int, path: Trajectory, surroundings: Surroundings
    ) -> None:
        self._start, self._path, self._surroundings = start, path, surroundings
        rows = [np.flatnonzero(pairing.moving) for pairing in pairings]
        rows = [own[evenly(len(own), each)] for own in rows]
        self._pairs = np.repeat(np.arange(len(rows)), list(map(len, rows)))
        self._stamps_ns = np.array([pairing.stamps_ns for pairing in pairings]).T
        self._pixels = np.concatenate([np.stack([p.before[r], p.after[r]]) for p, r in zip(pairings, rows)], axis=1)
        self._sigmas_px = np.sqrt(2) * np.concatenate([p.sigmas_px[r] for p, r in zip(pairings, rows)])
        self._planes = np.full((len(self._pairs), 4), np.nan)
        self._bearings, self._poses = lru_cache(2)(self._unproject), lru_cache(2)(self._interpolate)
        pose, lens = (1.0 if part in start.unknown else _GIVEN for part in (POSE, LENS))
        lens_sigmas = np.array(_LENS_SIGMAS.get(start.lens.model, [0.0] * 7))
        self._priors = np.r_[pose * np.array(_POSE_SIGMAS), _TIME_SIGMAS, lens * lens_sigmas]
        self._values, self.covariance = np.zeros(len(EVERYTHING)), np.diag(self._priors**2)

    def __len__(self) -> int:
        return len(self._pairs)

    @property
    def camera(self) -> RigCamera:
        return self._stepped(self._values)

    def begin_at(self, camera: RigCamera) -> None:
        """At the result of another fit from the same start."""
        start, values = self._start, self._values
        values[:6] = step_between(start.lidar_from_camera, camera.lidar_from_camera)
        values[OFFSET], values[_FOCAL] = (
            camera.clock_offset_s - start.clock_offset_s,
            np.log(camera.lens.fx / start.lens.fx),
        )
        values[13:] = (camera.lens.packed - start.lens.packed)[6:10]

    def orient(self, range_m: float) -> tuple[Array, float]:
        """The extrinsic that best explains the flow of a scene at one distance, and the flow that it leaves."""
        bearings = self._bearings(self._start.lens)
        covered = np.isfinite(bearings[:, :, 0]).all(0)
        if np.count_nonzero(covered) < len(self) / 2:
            return np.eye(4), np.inf
        rotations, positions = (part[:, covered] for part in self._poses(self._timing(self._start)))
        steps = step_between(*make_pose(rotations, positions)).reshape(-1, 2, 3) @ rotations[0] / [[1], [range_m]]
        rows, flow = flow_rows(bearings[:, covered].mean(0)), np.diff(bearings[:, covered], axis=0)[0]
        # The flow is linear in the rotation's nine entries, so no first guess is needed.
        design = np.einsum("nasi,nsj->naij", rows.reshape(-1, 3, 2, 3), steps).reshape(-1, 3, 9)
        weights = 1 / (np.linalg.norm(flow, axis=1) + np.median(np.linalg.norm(flow, axis=1))) ** 2
        normal, pull = (
            np.einsum("n,nai,naj->ij", weights, design, design),
            np.einsum("n,nai,na->i", weights, design, flow),
        )
        left, _, right = np.linalg.svd(
            np.linalg.solve(normal + 1e-2 * normal.trace() / 9 * np.eye(9), pull).reshape(3, 3)
        )
        rotation = left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
        for _ in range(_STEPS):
            slopes = np.array([np.cross(axis, rotation.T).T.ravel() for axis in np.eye(3)]).T
            turn = np.linalg.lstsq(
                slopes.T @ normal @ slopes, slopes.T @ (pull - normal @ rotation.ravel()), rcond=1e-6
            )
            rotation = rotation_matrix(turn[0]) @ rotation
        misses = np.linalg.norm(design @ rotation.ravel() - flow, axis=1) / (np.linalg.norm(flow, axis=1) + 1e-9)
        return make_pose(rotation.T, np.zeros(3)), float(np.median(misses))

    def refine(self, free: Sequence[int], widths: Sequence[float]) -> None:
        """Gauss-Newton on these unknowns, with a Cauchy loss of each width in turn."""
        free = [k for k in free if self._priors[k]]
        priors = np.diag(self._priors[free] ** -2.0)
        for width in widths:
            self._find_planes()
            for _ in range(_STEPS):
                errors, nudges = self._errors(self._values), _NUDGE * np.eye(len(self._values))[free]
                slopes = np.array([self._errors(self._values + nudge) - errors for nudge in nudges]) / _NUDGE
                slopes, errors = np.nan_to_num(slopes).reshape(len(free), -1), np.nan_to_num(errors).ravel()
                weighted = slopes / (1 + (errors / width) ** 2) / _ALIKE
                hessian, step = weighted @ slopes.T + priors, np.zeros(len(self._values))
                step[free] = -np.linalg.solve(hessian, weighted @ errors + priors @ self._values[free])
                if not self._take(step, width) or step[free] @ hessian @ step[free] < width**2:
                    break
        self.covariance = np.zeros_like(self.covariance)
        self.covariance[np.ix_(free, free)] = np.linalg.inv(hessian)

    def settle(self, free: Sequence[int], width: float) -> bool:
        """Refine until other surfaces no longer move the result. Returns whether that came about."""
        for _ in range(_MOST_ROUNDS):
            before = self._values
            self.refine(free, (width,))
            if ((self._values - before) ** 2 <= self.covariance.diagonal()).all():
                return True
        return False

    def drop_insignificant(self, unknowns: Sequence[int], sigmas: float) -> list[int]:
        """Those of the unknowns that lie within their noise are put back to the start. Returns the rest of all."""
        dropped = [k for k in unknowns if self._values[k] ** 2 < sigmas**2 * self.covariance[k, k]]
        self._values[dropped] = 0.0
        return [k for k in EVERYTHING if k not in dropped]

    def cost(self, width: float = 2.0) -> float:
        """Per match, of the epipolar errors, which compare between any two cameras."""
        return float(np.log1p((np.nan_to_num(self._errors(self._values)[0], nan=_LOST_SIGMAS) / width) ** 2).mean())

    def shares(self) -> tuple[float, float]:
        """Of the matches that lie on their arcs, and of those with a depth that also lie where it says."""
        fitting = np.abs(self._errors(self._values)) < _FITTING_SIGMAS
        tested = np.isfinite(self._planes[:, 0])
        return float(fitting[0].mean()), int(np.sum(fitting.all(0) & tested)) / max(int(tested.sum()), 1)

    def sigmas(self) -> tuple[float, ...]:
        """As `RigCamera.sigmas`. The rays are those through the matches, in the LiDAR's frame."""

        def rays(values: Array) -> Array:
            camera = self._stepped(values)
            return self._bearings(camera.lens)[0] @ camera.lidar_from_camera[:3, :3].T

        nudged = np.array([rays(self._values + nudge) for nudge in _NUDGE * np.eye(len(self._values))])
        slopes = np.nan_to_num(nudged - rays(self._values)).reshape(len(nudged), -1) / _NUDGE
        rays_rad, variances = (
            np.sqrt(np.vdot(self.covariance, slopes @ slopes.T) / len(self)),
            self.covariance.diagonal(),
        )
        others = variances[3:6].sum(), variances[OFFSET], variances[list(READOUT)].max()
        return float(np.degrees(rays_rad)), *np.sqrt(others).tolist()

    def _take(self, step: Array, width: float) -> bool:
        """As much of the step as lowers the loss, if any does."""

        def loss(values: Array) -> float:
            errors = np.nan_to_num(self._errors(values), nan=_LOST_SIGMAS)
            prior = np.sum((values / np.where(self._priors, self._priors, 1)) ** 2)
            return float(width**2 * np.log1p((errors / width) ** 2).sum() / _ALIKE + prior)

        step, before = step / max(1.0, np.abs(step).max() / 0.3), loss(self._values)
        for share in (1.0, 0.3):
            values = self._values + share * step
            if values[_FOCAL] > _LEAST_FOCAL and loss(values) < before:
                self._values = values
                return True
        return False

    def _stepped(self, values: Array) -> RigCamera:
        start, lens = self._start, self._start.lens
        if values[_FOCAL:].any() and lens.model in _LENS_SIGMAS:
            distortion = lens.packed[6 : 6 + max(4, len(lens.distortion))].copy()
            distortion[:4] += values[13:]
            scale, (cx, cy) = float(np.exp(values[_FOCAL])), ((lens.cx, lens.cy) + lens.fx * values[11:13]).tolist()
            lens = replace(
                lens, fx=lens.fx * scale, fy=lens.fy * scale, cx=cx, cy=cy, distortion=tuple(distortion.tolist())
            )
        return replace(
            start,
            lens=lens,
            lidar_from_camera=apply_step(start.lidar_from_camera, values[:6]),
            clock_offset_s=start.clock_offset_s + float(values[OFFSET]),
            clock_drift=start.clock_drift + float(values[DRIFT]),
            readout_s=tuple((start.readout_s + values[list(READOUT)]).tolist()),
        )

    @staticmethod
    def _timing(camera: RigCamera) -> tuple[float, ...]:
        return camera.clock_offset_s, camera.clock_drift, *camera.readout_s

    def _unproject(self, lens: Camera) -> Array:
        return lens.bearings(self._pixels.reshape(-1, 2)).reshape(2, -1, 3)

    def _interpolate(self, timing: tuple[float, ...]) -> tuple[Array, Array]:
        """The LiDAR's rotation and position as each pixel was taken."""
        camera = replace(self._start, clock_offset_s=timing[0], clock_drift=timing[1], readout_s=timing[2:])
        times = self._path.seconds(self._stamps_ns) + camera.lag_s(self._stamps_ns)
        if any(camera.readout_s):
            poses = self._path.at(times[:, self._pairs] + camera.delays_s(self._pixels))
        else:
            poses = self._path.at(times)[:, self._pairs]
        return np.ascontiguousarray(poses[..., :3, :3]), np.ascontiguousarray(poses[..., :3, 3])

    def _rays(self, camera: RigCamera) -> tuple[Array, Array]:
        """Origins and directions in the map."""
        (rotations, positions), extrinsic = self._poses(self._timing(camera)), camera.lidar_from_camera
        directions = np.einsum("knij,knj->kni", rotations, self._bearings(camera.lens) @ extrinsic[:3, :3].T)
        return positions + (rotations.reshape(-1, 3) @ extrinsic[:3, 3]).reshape(positions.shape), directions

    def _find_planes(self) -> None:
        origins, rays = (part[0] for part in self._rays(self.camera))
        for rows in np.split(np.arange(len(self)), np.flatnonzero(np.diff(self._pairs)) + 1):
            self._planes[rows] = self._surroundings.planes(origins[rows[0]], rays[rows])

    def _errors(self, values: Array) -> Array:
        """Across and along each match's arc, in standard deviations."""
        camera = self._stepped(values)
        origins, (first, second) = self._rays(camera)
        baselines = origins[1] - origins[0]
        normals, others = np.cross(first, baselines), np.cross(second, baselines)
        sizes = _dot(normals, normals) + 1e-12
        across = _dot(second, normals) * np.sqrt(2 / (sizes + _dot(others, others)))
        facing, offsets = self._planes[:, :3], self._planes[:, 3]
        nearness = np.nan_to_num(_dot(facing, first) / (offsets - _dot(facing, origins[0])))
        expected = first - np.clip(nearness, 0, 3)[:, None] * baselines
        expected /= np.sqrt(_dot(expected, expected))[:, None]
        along = _dot(np.cross(second, expected), normals) / np.sqrt(sizes)
        sigmas = self._sigmas_px * pixel_rad(camera.lens)
        parallax = _DEPTH_ERROR * np.sqrt(_dot(expected - first, expected - first))
        return np.array([across / sigmas, np.where(np.isnan(offsets), 0, along / np.hypot(sigmas, parallax))])


def _dot(one: Array, other: Array) -> Array:
    return np.einsum("ij,ij->i", one, other)
