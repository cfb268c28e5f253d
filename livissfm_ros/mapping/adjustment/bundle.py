"""Joint bundle adjustment of the trajectory, the planes, the landmarks and the calibration."""

from dataclasses import dataclass

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.trajectory import Trajectory
from livissfm_ros.mapping.adjustment.calibration import calibration_prior, stepped_rig
from livissfm_ros.mapping.adjustment.landmarks import LandmarkProblem
from livissfm_ros.mapping.adjustment.planes import PlaneProblem
from livissfm_ros.mapping.adjustment.priors import held_knots, motion_prior
from livissfm_ros.mapping.adjustment.solver import solve_joint
from livissfm_ros.recording.rig import Rig


@dataclass(frozen=True)
class Belief:
    """What holds the calibration where the motion does not reveal it."""

    rig: Rig
    images_per_camera: Array


def adjust(
    trajectory: Trajectory,
    held: int,
    planes: PlaneProblem | None,
    landmarks: LandmarkProblem | None,
    rig: Rig,
    iterations: int,
    belief: Belief | None = None,
) -> Rig:
    """Move all but the first `held` knots, in place. With a belief, returns a refined rig."""
    knots = len(trajectory)
    for _ in range(iterations):
        problems = [planes] if planes else []
        factors = [planes.linearise(trajectory)] if planes else []
        factors += [landmarks.linearise(trajectory, rig)] if landmarks else []
        factors += [motion_prior(trajectory), held_knots(held)]
        if belief:
            factors.append(calibration_prior(rig, belief.rig, belief.images_per_camera, knots))
        steps, element_steps = solve_joint(factors, trajectory.positions, 2 * len(rig.cameras) if belief else 0)
        if not np.isfinite(steps).all():
            break
        trajectory[held:].step(steps[held:knots])
        if planes:
            planes.step(element_steps[0])
        if landmarks:
            landmarks.step(element_steps[len(problems)])
        if belief:
            rig = stepped_rig(rig, steps[knots:])
    return rig
