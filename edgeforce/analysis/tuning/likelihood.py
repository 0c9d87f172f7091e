"""The exact likelihood of a linear model, and its gradient, at the cost of a few runs of a steady filter.

The filter has constant gains. What it lacks at the start of a segment is a first state, which is integrated out
in closed form. The gradient runs the same steps backwards, so its cost does not grow with the number of levels.

With the steady gain `K` and the innovation covariance `S`, a segment of `N` samples that starts from the state `x0` has

    e[k] = y[k] - C x[k]        x[k+1] = L x[k] + K y[k]        L = A - K C

The errors are linear in `x0`, whose prior covariance is the diagonal `P0`. The segment's information on `x0` is

    M = sum over k < N of L'^k C' S^-1 C L^k

which is summed by doubling `N`. Integrating `x0` out gives, at its likeliest value,

    2 cost = sum over k of e[k]' S^-1 e[k] + x0' P0^-1 x0 + N log det S + log det(1 + P0 M)
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.riccati import doubled, steady_covariance

_STRIDE = 32  # samples in each of the stretches that `_recur` runs side by side; about the root of a segment
_SMALL = 48  # states up to which Python's loop costs more than the arithmetic


@dataclass(frozen=True)
class StateSpaceTerms:
    """The parts of a model that the levels change, or the gradient with respect to each."""

    transition: Array
    noise: Array
    sensor_variance: Array
    first_variance: Array
    """(states,): how much less is known of a segment's first state than the settled filter knows."""


@dataclass(frozen=True)
class Likelihood:
    cost: float
    """Minus the log-likelihood, less a constant."""
    gradient: StateSpaceTerms
    mean_square: Array
    """(watched,): of each watched state, as far as the segments show it, and as the model has it beyond."""


def likelihood(terms: StateSpaceTerms, observation: Array, segments: Array, watched: slice) -> Likelihood:
    """`segments` is `(samples, segments, sensors)`, and `samples` is a power of 2."""
    length, count, sensors = segments.shape
    transition, states = terms.transition, len(terms.transition)
    whitened = observation / np.sqrt(terms.sensor_variance)[:, None]
    covariance = steady_covariance(transition, whitened, terms.noise)
    seen = observation @ covariance
    innovation_covariance = seen @ observation.T + np.diag(terms.sensor_variance)
    precision = np.linalg.inv(innovation_covariance)
    gain = transition @ seen.T @ precision
    weighted = precision @ observation
    loop = transition - gain @ observation

    # `L'^n` and `M`, for n = 1, 2, 4... samples.
    doublings: list[tuple[Array, Array]] = [(loop.T, observation.T @ weighted)]
    while 1 << (len(doublings) - 1) < length:
        doublings.append(doubled(*doublings[-1]))
    root = np.sqrt(terms.first_variance)
    eigenvalues, eigenvectors = np.linalg.eigh(doublings[-1][1] * np.outer(root, root))
    eigenvalues = 1 + np.maximum(eigenvalues, 0.0)
    factor = root[:, None] * eigenvectors / np.sqrt(eigenvalues)
    first_covariance = factor @ factor.T

    drive = _times(segments, gain.T)

    def passes(first: Array) -> tuple[Array, Array, Array]:
        predicted = _recur(loop.T, drive, first)[:-1]
        errors = segments - _times(predicted, observation.T)
        return predicted, errors, _recur(loop, _times(errors[::-1], weighted), 0 * first)[::-1]

    first = passes(np.zeros((count, states)))[2][0] @ factor @ factor.T
    predicted, errors, adjoint = passes(first)
    errors = errors.reshape(-1, sensors)
    later = adjoint[1:].reshape(-1, states)
    scatter = errors.T @ errors
    cost = np.sum(scatter * precision) + np.sum(first**2 / terms.first_variance)
    cost += count * (length * np.linalg.slogdet(innovation_covariance)[1] + np.sum(np.log(eigenvalues)))

    # From here on, `by_x` is the derivative of the cost with respect to x.
    by_information = count / 2 * first_covariance
    by_loop = np.zeros_like(loop)
    for power, information in doublings[-2::-1]:
        by_loop = 2 * information @ power.T @ by_information + by_loop @ power + power @ by_loop
        by_information = by_information + power.T @ by_information @ power
    by_gain = (-later.T @ errors - by_loop @ observation.T) @ precision
    by_innovation_covariance = (length * count * precision - precision @ scatter @ precision) / 2
    by_innovation_covariance -= weighted @ by_information @ weighted.T + gain.T @ by_gain
    by_covariance = (
        transition.T @ by_gain @ observation + observation.T @ by_innovation_covariance @ observation
    )
    by_noise = _lyapunov_sum(loop.T, (by_covariance + by_covariance.T) / 2)
    unexplained = count * np.diag(first_covariance) + np.sum(first**2, axis=0)
    by_transition = by_loop - later.T @ predicted.reshape(-1, states) + by_gain @ seen
    by_transition += 2 * by_noise @ loop @ covariance
    gradient = StateSpaceTerms(
        transition=by_transition,
        noise=by_noise,
        sensor_variance=np.diag(by_innovation_covariance) + np.sum(gain * (by_noise @ gain), axis=0),
        first_variance=(count - unexplained / terms.first_variance) / (2 * terms.first_variance),
    )
    cross = covariance[:, watched]
    smoothed = predicted[:, :, watched] + _times(adjoint[:-1], cross)
    unrecovered = np.diag(covariance)[watched] - np.sum(cross * (doublings[-1][1] @ cross), axis=0)
    return Likelihood(
        float(cost / 2), gradient, np.mean(smoothed**2, axis=(0, 1)) + np.maximum(unrecovered, 0.0)
    )


def _times(stack: Array, matrix: Array) -> Array:
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:-1], -1)


def _recur(step: Array, drive: Array, first: Array) -> Array:
    """`x[k+1] = x[k] @ step + drive[k]` from `x[0] = first`, for `drive` `(samples, runs, states)`."""
    length, runs, states = drive.shape
    if states <= _SMALL and length > 4 * _STRIDE:
        # Short stretches side by side: once from zero to find where each starts, and once from there.
        stretches = drive.reshape(-1, _STRIDE, runs, states).swapaxes(0, 1).reshape(_STRIDE, -1, states)
        ends = _recur(step, stretches, 0 * stretches[0])[-1].reshape(-1, runs, states)
        starts = _recur(np.linalg.matrix_power(step, _STRIDE), ends, first)
        inside = _recur(step, stretches, starts[:-1].reshape(-1, states))[:-1]
        joined = inside.reshape(_STRIDE, -1, runs, states).swapaxes(0, 1).reshape(length, runs, states)
        return np.concatenate([joined, starts[-1:]])
    out = np.concatenate([first[None], drive])
    step = np.ascontiguousarray(step)
    for before, after in pairwise(out):
        after += before @ step
    return out


def _lyapunov_sum(power: Array, total: Array) -> Array:
    """The sum of `power^k @ total @ power'^k` over all k."""
    for _ in range(24):
        if np.abs(power).max() < 1e-7:
            break
        power, total = doubled(power, total)
    return total
