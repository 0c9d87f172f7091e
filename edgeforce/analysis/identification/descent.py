"""The optimiser of all model fits: Levenberg-Marquardt on minus a log-posterior."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from edgeforce.numerics.arrays import Array

_CONVERGED = 0.1  # of log-likelihood: a smaller gain could change no decision
_MOST_RETRIES = 6  # of one step, each with more damping
_DAMPING_DOWN = 5  # divides the damping after a step that lowers the cost
_DAMPING_UP = 8  # multiplies the damping after a step that does not


def descend(
    total: Callable[[Array], float],
    linearised: Callable[[Array], tuple[Array, Array, Array]],
    start: Array,
    steps: int,
) -> tuple[Array, float, Array, Array]:
    """The best values near `start`, their `total`, and the last precision and weights.

    `linearised` gives the gradient of `total`, the posterior's precision, and the prior's weights. Each step solves
    `(precision + damping diag(weights)) dx = -gradient`.
    """
    values, damping = start, 1.0
    for _ in range(steps):
        gradient, precision, weights = linearised(values)
        before = cost = total(values)
        for _ in range(_MOST_RETRIES):
            trial = values - solved(precision + damping * np.diag(weights), gradient)
            trial_cost = total(trial)
            if trial_cost < cost:
                values, cost = trial, trial_cost
                damping /= _DAMPING_DOWN
                break
            damping = max(_DAMPING_UP * damping, 1.0)
        if before - cost < _CONVERGED:
            break
    return values, cost, precision, weights


def solved(matrix: Array, right: Array) -> Array:
    """`matrix^-1 right`, for a positive definite `matrix`."""
    return np.asarray(scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix), right))
