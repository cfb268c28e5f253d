"""The graph of places, optimised in GTSAM."""

from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np
from scipy.sparse import coo_matrix, csgraph

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import invert, step_between

# A loop may move a place by a base amount and by the drift that can have built up on the way round.
_BASE_M, _BASE_RAD, _RAD_PER_M = 0.3, 0.03, 0.02
# The robust kernel is narrowed from the worst loop's error down to this many standard deviations.
_KERNEL_SIGMAS, _NARROWING, _FALSE_SIGMAS = 3.0, 4.0, 9.0


@dataclass
class Edge:
    earlier: int
    later: int
    earlier_from_later: Array
    information: Array  # of a step of that pose
    slack_m: float  # how wrong it can be at worst
    source: str = "odometry"
    trusted: bool = True


class PoseGraph:
    def __init__(self) -> None:
        self.poses: list[Array] = []  # map_from_place; each component has a frame of its own
        self.components: list[int] = []  # the first place that each is joined to
        self.edges: list[Edge] = []

    def add_place(self, pose: Array, odometry: Edge | None) -> None:
        self.components.append(self.components[odometry.earlier] if odometry else len(self.poses))
        self.poses.append(pose)
        self.edges += [odometry] if odometry else []

    def slack_from(self, place: int) -> Array:
        """How far each place can be from where the graph has it, seen from this one; infinite if not joined."""
        edges = [edge for edge in self.edges if edge.trusted]
        earlier, later, slack_m = (
            np.fromiter(map(attrgetter(name), edges), kind, len(edges))
            for name, kind in (("earlier", "i4"), ("later", "i4"), ("slack_m", "f8"))
        )
        lengths = coo_matrix((slack_m + 1e-6, (earlier, later)), (len(self.poses),) * 2)
        return _BASE_M + csgraph.dijkstra(lengths.tocsr(), directed=False, indices=place)

    def disagreement(self, edge: Edge) -> tuple[float, float]:
        """In metres and radians."""
        step = self._errors([edge])[0]
        return float(np.linalg.norm(step[3:])), float(np.linalg.norm(step[:3]))

    def add_loop(self, edge: Edge) -> bool:
        """Refuses a loop that drift cannot explain, such as one between look-alike places."""
        slack_m, (shift_m, turn_rad) = self.slack_from(edge.later)[edge.earlier], self.disagreement(edge)
        if np.isinf(slack_m):
            self._join(edge)
        elif shift_m > slack_m or turn_rad > _BASE_RAD + _RAD_PER_M * slack_m:
            return False
        else:
            # Until a second loop agrees, this one may be as wrong as the correction that it asks for.
            edge.slack_m += shift_m + turn_rad / _RAD_PER_M / 4
        self.edges.append(edge)
        return True

    def optimise(self) -> None:
        """Graduated: loops are believed less and less readily, and those that still disagree are set aside."""
        loops = [edge for edge in self.edges if edge.source != "odometry"]
        if not loops:
            return
        width = max(_KERNEL_SIGMAS, *self._sigmas(loops))
        while width > _KERNEL_SIGMAS:
            self._solve(width)
            width /= _NARROWING
        self._solve(_KERNEL_SIGMAS)
        for edge, sigmas in zip(loops, self._sigmas(loops), strict=True):
            edge.trusted = sigmas < _FALSE_SIGMAS

    def _join(self, edge: Edge) -> None:
        change = self.poses[edge.earlier] @ edge.earlier_from_later @ invert(self.poses[edge.later])
        kept, moved = self.components[edge.earlier], self.components[edge.later]
        if kept > moved:
            kept, moved, change = moved, kept, invert(change)
        for place, component in enumerate(self.components):
            if component == moved:
                self.components[place], self.poses[place] = kept, change @ self.poses[place]

    def _errors(self, edges: list[Edge]) -> Array:
        earlier, later = np.array([(self.poses[edge.earlier], self.poses[edge.later]) for edge in edges]).swapaxes(0, 1)
        return step_between(np.array([edge.earlier_from_later for edge in edges]), invert(earlier) @ later)

    def _sigmas(self, edges: list[Edge]) -> list[float]:
        errors = self._errors(edges)[:, None]
        return np.sqrt(errors @ np.array([edge.information for edge in edges]) @ errors.swapaxes(1, 2)).ravel().tolist()

    def _solve(self, width: float) -> None:
        import gtsam  # slow to import, and many recordings have no loop

        noise: Any = gtsam.noiseModel
        graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        for place, pose in enumerate(self.poses):
            values.insert(place, gtsam.Pose3(pose))
            if self.components[place] == place:
                graph.add(gtsam.PriorFactorPose3(place, gtsam.Pose3(pose), noise.Isotropic.Sigma(6, 1e-4)))
        axes, robust = np.zeros((6, 6)), noise.mEstimator.GemanMcClure.Create(width)
        for edge in self.edges:
            # GTSAM steps a pose in its own axes.
            axes[:3, :3] = axes[3:, 3:] = edge.earlier_from_later[:3, :3]
            model = noise.Gaussian.Information(axes.T @ edge.information @ axes)
            if edge.source != "odometry":
                model = noise.Robust.Create(robust, model)
            graph.add(gtsam.BetweenFactorPose3(edge.earlier, edge.later, gtsam.Pose3(edge.earlier_from_later), model))
        options = gtsam.LevenbergMarquardtParams()
        options.setMaxIterations(20)
        values = gtsam.LevenbergMarquardtOptimizer(graph, values, options).optimize()
        self.poses = [values.atPose3(place).matrix() for place in range(len(self.poses))]
