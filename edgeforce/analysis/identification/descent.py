"""The one optimiser: Levenberg-Marquardt on minus a log-posterior."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from edgeforce.numerics.arrays import Array

_SETTLED = 0.1  # a gain of log-likelihood that no decision could turn on
_TRIES = 6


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
        for _ in range(_TRIES):
            trial = values - solved(precision + damping * np.diag(weights), gradient)
            if (reached := total(trial)) < cost:
                values, cost, damping = trial, reached, damping / 5
                break
            damping = max(8 * damping, 1.0)
        if before - cost < _SETTLED:
            break
    return values, cost, precision, weights


def solved(matrix: Array, right: Array) -> Array:
    return np.asarray(scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix), right))
