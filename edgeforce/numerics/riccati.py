"""Covariances of a linear system after many steps, by doubling the number of steps."""

import numpy as np

from edgeforce.numerics.arrays import Array


def doubled(transition: Array, noise: Array) -> tuple[Array, Array]:
    """The transition and the noise covariance of two steps, from those of one."""
    return _without_dust(transition @ transition), noise + transition @ noise @ transition.T


def open_loop_covariance(transition: Array, noise: Array, start: Array, steps: float) -> Array:
    """Covariance of `x[k+1] = transition x[k] + w` after at least `steps` steps; finite even without damping."""
    gathered, power = noise, transition
    for _ in range(int(np.ceil(np.log2(max(steps, 1.0))))):
        power, gathered = doubled(power, gathered)
    total = gathered + power @ start @ power.T
    return (total + total.T) / 2


def steady_covariance(transition: Array, observation: Array, noise: Array, doublings: int = 24) -> Array:
    """The predicted covariance that a Kalman filter tends to, for sensors with unit noise.

    Where a state drifts unseen there is no limit, and this is the covariance after `2**doublings` samples.
    """
    identity = np.eye(len(transition))
    power, information, covariance = transition.T, observation.T @ observation, noise
    for _ in range(doublings):
        solved = np.linalg.solve(identity + information @ covariance, np.hstack([power, information]))
        damped, seen = np.hsplit(solved, 2)
        growth = power.T @ covariance @ damped
        information = information + power @ seen @ power.T
        information = (information + information.T) / 2
        covariance = covariance + (growth + growth.T) / 2
        power = _without_dust(power @ damped)
        if np.all(np.abs(np.diag(growth)) <= 1e-12 * np.diag(covariance)):
            break
    return covariance


def _without_dust(matrix: Array) -> Array:
    """Products of tiny entries would be subnormal numbers, on which processors crawl."""
    return np.where(np.abs(matrix) > 1e-80, matrix, 0.0)
