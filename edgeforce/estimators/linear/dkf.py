"""The dual Kalman filter of Eftekhar Azam, Chatzi and Papadimitriou (2015).

One filter finds the forces as if the structure's state were known, and a second finds the state as if the
forces were. Each ignores the other's error, so the pair works only for the right process noises. The authors
choose those from an L-curve; here they are the ones with the least true error under the rig's priors.

With the first filter's gain `Kf`, the second's `Kx`, and the feedthrough `D` of the forces, the pair has one gain:

    forces += Kf e
    state  += Kx (e - D Kf e)
"""

from dataclasses import dataclass, replace

import numpy as np

from edgeforce.errors import InputError
from edgeforce.estimators.linear.gain_rule import GainRuleFilter, require_feedthrough
from edgeforce.estimators.problem import Problem, linear_problem
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.riccati import open_loop_covariance, steady_covariance
from edgeforce.rig.schema import Rig

# The grid of process noises that is searched.
_FORCE_NOISE_FACTORS = 10.0 ** np.arange(-6, 2)  # times the process noise of the forces' priors
_FORCE_ERROR_VARIANCES = (0.0, 1e-6, 1e-4, 1e-2, 1.0)  # times rms squared: what the second filter allows for
_HORIZON = 2.0**20  # samples for which a candidate must stay stable: minutes to hours at usual rates
_SETTLED_GROWTH = 1.01  # of the covariance, from one horizon to four; more growth is drift


@dataclass(frozen=True)
class DualRule:
    fixed_gain: Array

    def gain(self, problem: Problem, kalman_gain: Array, precision: Array) -> Array:
        return self.fixed_gain

    def steady_covariance(self, problem: Problem) -> Array | None:
        near, far = (_covariance(problem, self.fixed_gain, steps) for steps in (_HORIZON, 4 * _HORIZON))
        return far if np.trace(far) < _SETTLED_GROWTH * np.trace(near) else None


class DualKalman(GainRuleFilter):
    def __init__(self, rig: Rig, problem: Problem | None = None) -> None:
        problem = problem or linear_problem(rig)
        require_feedthrough(rig, problem)
        gain = best_dual_gain(problem, has_link_error=bool(rig.estimator.link_error))
        super().__init__(rig, replace(problem, rule=DualRule(gain)), gain)


def best_dual_gain(problem: Problem, has_link_error: bool = False) -> Array:
    """(states, sensors): the two filters' steady gains, joined."""
    structure, priors = slice(problem.structure_states), slice(problem.structure_states, None)
    loading = problem.transition[structure, priors]
    seen, white = problem.observation[:, structure], np.eye(len(problem.observation))
    # The first filter takes the state as known, so a link's unmodelled force may count as the sensors' noise.
    with_links = [white + seen @ problem.noise[structure, structure] @ seen.T] if has_link_error else []
    force_gains = [
        _stage_gain(problem, priors, factor * problem.noise[priors, priors], sensor_noise)
        for sensor_noise in (white, *with_links)
        for factor in _FORCE_NOISE_FACTORS
    ]
    state_gains = [
        _stage_gain(
            problem, structure, problem.noise[structure, structure] + variance * loading @ loading.T, white
        )
        for variance in _FORCE_ERROR_VARIANCES
    ]
    candidates = [
        np.vstack([state_gain - state_gain @ problem.observation[:, priors] @ force_gain, force_gain])
        for state_gain in state_gains
        for force_gain in force_gains
    ]
    errors = [_force_variance(problem, gain) for gain in candidates]
    if min(errors) == np.inf:
        raise InputError(
            'method "dkf" is unstable with these sensors, however it is tuned; use method = "akf"'
        )
    return candidates[int(np.argmin(errors))]


def _stage_gain(problem: Problem, states: slice, noise: Array, sensor_noise: Array) -> Array:
    """The steady Kalman gain of a filter on these states alone."""
    observation = problem.observation[:, states]
    whitened = np.linalg.solve(np.linalg.cholesky(sensor_noise), observation)
    seen = observation @ steady_covariance(problem.transition[states, states], whitened, noise)
    return np.linalg.solve(seen @ observation.T + sensor_noise, seen).T


def _covariance(problem: Problem, gain: Array, steps: float) -> Array:
    """The true covariance of the predicted state after so many steps with this gain."""
    predictor = problem.transition @ gain
    closed_loop = problem.transition - predictor @ problem.observation
    return open_loop_covariance(closed_loop, problem.noise + predictor @ predictor.T, problem.start, steps)


def _force_variance(problem: Problem, gain: Array) -> float:
    """The forces' mean error variance, each divided by its `rms` squared; infinite if the pair is unstable."""
    left = np.eye(len(gain)) - gain @ problem.observation
    if np.abs(np.linalg.eigvals(problem.transition @ left)).max() > 1 + 1 / _HORIZON:
        return np.inf
    covariance = left @ _covariance(problem, gain, _HORIZON) @ left.T + gain @ gain.T
    return float(np.mean(np.abs(np.diag(covariance)[problem.force_states])))
