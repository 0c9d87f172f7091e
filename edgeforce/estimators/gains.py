"""Constant gains of a Kalman filter with a fixed-lag smoother."""

from dataclasses import dataclass

import numpy as np

from edgeforce.estimators.problem import Problem
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.riccati import doubled, steady_covariance

_SHORTEST_HOLD = 32
_GROWTH_IN_A_HOLD = 1.1


@dataclass(frozen=True)
class Gains:
    """With innovation `e = y - observation x`: the next `x` is `transition x + predictor e`, and the outputs
    of `j` samples ago gain `taps[j] e`."""

    present: Array
    """(sensors,): 1 for a sensor in use, 0 for a missing one."""
    covariance: Array
    """(states, states), predicted."""
    precision: Array
    """(sensors, sensors): inverse covariance of the innovation."""
    predictor: Array
    """(states, sensors)."""
    taps: Array
    """(lag + 1, outputs, sensors)."""
    cross: Array
    """(lag + 2, outputs, states): covariance of the outputs of `j` samples ago with the predicted state."""
    variance: Array
    """(lag + 1, outputs): the outputs' error variance after `j` samples of look-ahead."""


def steady_gains(problem: Problem, lag: int) -> Gains:
    """The gains that the filter settles to with every sensor present."""
    covariance = steady_covariance(problem.transition, problem.observation, problem.noise)
    return gains_at(problem, covariance, np.ones(len(problem.observation)), lag)


def gains_at(problem: Problem, covariance: Array, present: Array, lag: int) -> Gains:
    """The gains of a filter whose predicted covariance stays at `covariance`."""
    observation = problem.observation * present[:, None]
    precision = np.linalg.inv(observation @ covariance @ observation.T + np.eye(len(present)))
    predictor = problem.transition @ covariance @ observation.T @ precision
    closed_loop = (problem.transition - predictor @ observation).T
    cross = np.empty((lag + 2, *problem.outputs.shape))
    cross[0] = problem.outputs @ covariance
    for age in range(lag + 1):
        older = cross[age] @ closed_loop
        cross[age + 1] = np.where(np.abs(older) > 1e-80, older, 0.0)  # subnormal taps would be slow
    seen = cross[:-1] @ observation.T
    taps = seen @ precision
    variance = np.sum(cross[0] * problem.outputs, axis=1) - np.cumsum(np.sum(taps * seen, axis=2), axis=0)
    return Gains(present, covariance, precision, predictor, taps, cross, np.maximum(variance, 0.0))


def longest_hold(problem: Problem, gains: Gains, limit: int) -> tuple[int, Array]:
    """How many samples, up to `limit`, constant `gains` may stand in for the covariance recursion.

    They may while no error variance grows by more than a tenth. Also returns the true covariance of the error
    after that many samples, from which the next gains follow. Zero samples means that they may not.
    """
    power = problem.transition - gains.predictor @ (problem.observation * gains.present[:, None])
    gathered = problem.noise + gains.predictor @ gains.predictor.T
    allowed = _GROWTH_IN_A_HOLD * _variances(problem, gains.covariance) + 1e-100
    held, span = (0, gains.covariance), 1
    while 2 * span <= limit:
        (power, gathered), span = doubled(power, gathered), 2 * span
        if span >= _SHORTEST_HOLD:
            covariance = gathered + power @ gains.covariance @ power.T
            if not np.all(_variances(problem, covariance) <= allowed):
                break
            held = span, (covariance + covariance.T) / 2
    return held


def _variances(problem: Problem, covariance: Array) -> Array:
    """Of each pair of states, which is steady while a mode turns, and of each output."""
    pairs = np.diag(covariance).reshape(-1, 2).sum(axis=1)
    return np.concatenate([pairs, np.sum(problem.outputs @ covariance * problem.outputs, axis=1)])


def is_settled(gains: Gains, steady: Gains, within: float) -> bool:
    """Whether the outputs' and the innovations' variances exceed their steady values by at most a share."""
    return bool(
        gains.present.all()
        and np.all(gains.variance[-1] <= (1 + within) * steady.variance[-1] + 1e-200)
        and np.all((1 + within) * np.diag(gains.precision) >= np.diag(steady.precision))
    )
