"""Constant gains of a Kalman filter with a fixed-lag smoother."""

from dataclasses import dataclass, replace

import numpy as np

from edgeforce.estimators.problem import Problem
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.riccati import doubled

_SHORTEST_HOLD = 32  # samples: for fewer, working out the gains costs more than the exact recursion
_GROWTH_IN_A_HOLD = 1.1  # of any error variance while gains are held: the band is then within 5 %
_GROWTH_UNDER_A_RULE = 1.5  # its error may grow for ever, in a direction that the gains do not depend on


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


def steady_gains(problem: Problem, lag: int, outputs: Array | None = None) -> Gains:
    """The gains that the filter settles to with every sensor present, for its own or other `outputs`."""
    present = np.ones(len(problem.observation))
    covariance = problem.rule.steady_covariance(problem) if problem.rule else problem.settled
    if outputs is not None:
        problem = replace(problem, outputs=outputs)
    if covariance is not None:
        return gains_at(problem, covariance, present, lag)
    never_reached = gains_at(problem, problem.start, present, lag)
    return replace(never_reached, variance=np.full_like(never_reached.variance, np.inf))


def gains_at(problem: Problem, covariance: Array, present: Array, lag: int) -> Gains:
    """The gains of a filter whose predicted covariance stays at `covariance`."""
    observation = problem.observation * present[:, None]
    precision = np.linalg.inv(observation @ covariance @ observation.T + np.eye(len(present)))
    gain = covariance @ observation.T @ precision
    if problem.rule is not None and present.all():
        return _by_rule(problem, covariance, precision, problem.rule.gain(problem, gain, precision))
    predictor = problem.transition @ gain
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


def _by_rule(problem: Problem, covariance: Array, precision: Array, gain: Array) -> Gains:
    """There is no look-ahead: the smoother holds only for Kalman's gain."""
    taps = problem.outputs @ gain
    left = problem.outputs - taps @ problem.observation
    variance = np.maximum(np.sum(left @ covariance * left, axis=1), 0.0) + np.sum(taps**2, axis=1)
    cross = np.zeros((2, *problem.outputs.shape))
    present = np.ones(len(precision))
    return Gains(present, covariance, precision, problem.transition @ gain, taps[None], cross, variance[None])


def longest_hold(problem: Problem, gains: Gains, limit: int) -> tuple[int, Array]:
    """How many samples, up to `limit`, constant `gains` may stand in for the covariance recursion.

    They may while no error variance grows by much. Also returns the true covariance of the error
    after that many samples, from which the next gains follow. Zero samples means that they may not.
    """
    power: Array = problem.transition - gains.predictor @ (problem.observation * gains.present[:, None])
    gathered: Array = problem.noise + gains.predictor @ gains.predictor.T
    growth = _GROWTH_UNDER_A_RULE if problem.rule else _GROWTH_IN_A_HOLD
    allowed = growth * _variances(problem, gains.covariance) + 1e-100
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
    """Whether the outputs' and the innovations' variances are within a share of their steady values."""
    return bool(
        gains.present.all()
        and np.all(gains.variance[-1] <= (1 + within) * steady.variance[-1] + 1e-200)
        and np.all(gains.variance[-1] >= (1 - within) * steady.variance[-1])
        and np.all((1 + within) * np.diag(gains.precision) >= np.diag(steady.precision))
    )
