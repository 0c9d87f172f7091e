"""Gillijns and De Moor's minimum-variance unbiased gain, and the transmission zeros that decide its stability."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from edgeforce.errors import InputError
from edgeforce.estimators.linear.gain_rule import require_feedthrough
from edgeforce.estimators.problem import Problem
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.riccati import steady_covariance
from edgeforce.rig.schema import Rig

_ON_THE_CIRCLE = 1e-4  # rounding splits the triple zero of an AC-coupled accelerometer by up to this much
_UNSEEN = 1e-7  # times the size of the observation matrix: a motion that shows less is rounding error


@dataclass(frozen=True)
class UnbiasedRule:
    """Gives each force whatever value the sensors ask for: its prior plays no part in the estimate.

    With Kalman's gain `K`, the innovation's precision `W`, the feedthrough `D`, and `E` the columns of the identity
    that belong to the forces:

        gain = K + (E - K D) (D' W D)^-1 D' W

    So `gain D = E`: any error of the predicted forces is removed completely.
    """

    settles: bool

    def gain(self, problem: Problem, kalman_gain: Array, precision: Array) -> Array:
        feedthrough = problem.observation[:, problem.force_states]
        weighted = feedthrough.T @ precision
        uncorrected = np.eye(len(kalman_gain))[:, problem.force_states] - kalman_gain @ feedthrough
        return kalman_gain + uncorrected @ np.linalg.solve(weighted @ feedthrough, weighted)

    def steady_covariance(self, problem: Problem) -> Array | None:
        return steady_covariance(*_inverse_system(problem)) if self.settles else None


def unbiased_problem(rig: Rig, problem: Problem, memory: float, variances: Array) -> Problem:
    """`problem` with the unbiased gain, and forces predicted by `f[k+1] = memory f[k] + unknown`.

    The `variances` of the unknowns, divided by `rms` squared, serve the guard and the times when a sensor is missing.
    """
    require_feedthrough(rig, problem)
    problem = _with_unknown_forces(problem, memory, variances)
    radius = largest_zero(problem)
    if radius > 1 + _ON_THE_CIRCLE:
        raise InputError(
            f'method "{rig.estimator.method}" is unstable with these sensors: a transmission zero at |z| = '
            f"{radius:.5g} would make its error grow without limit; add an accelerometer where each force acts, "
            'or use method = "akf" with a delay'
        )
    return replace(problem, rule=UnbiasedRule(settles=radius < 1 - _ON_THE_CIRCLE))


def _with_unknown_forces(problem: Problem, memory: float, variances: Array) -> Problem:
    first = problem.structure_states
    transition, noise, start = problem.transition.copy(), problem.noise.copy(), problem.start.copy()
    transition[first:, first:] = np.diag(np.tile([memory, 0.0], len(variances)))
    noise[first:, first:] = np.diag(np.kron(variances, [1.0, 0.0]))
    start[first + 1 :: 2] = start[:, first + 1 :: 2] = 0.0
    return replace(problem, transition=transition, noise=noise, start=start)


def largest_zero(problem: Problem) -> float:
    """The largest |z| at which some force and initial state give no reading; 0 if there is none.

    The feedthrough must have full rank.
    """
    forces = (len(problem.transition) - problem.structure_states) // 2
    transition, observation, _ = _inverse_system(_with_unknown_forces(problem, 0.0, np.ones(forces)))
    zeros, motions = np.linalg.eig(transition)
    unseen = np.linalg.norm(observation @ motions, axis=0) <= _UNSEEN * np.linalg.norm(problem.observation)
    return float(np.abs(zeros[unseen]).max(initial=0.0))


def _inverse_system(problem: Problem) -> tuple[Array, Array, Array]:
    """The transition, observation and noise that are left when the forces are solved for from the readings."""
    feedthrough = problem.observation[:, problem.force_states]
    solved = problem.transition[:, problem.force_states] @ np.linalg.pinv(feedthrough)
    redundant = scipy.linalg.null_space(feedthrough.T).T @ problem.observation
    return problem.transition - solved @ problem.observation, redundant, problem.noise + solved @ solved.T
