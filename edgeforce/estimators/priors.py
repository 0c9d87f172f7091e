"""What a force is expected to do: a small linear system whose first state is the force divided by its `rms`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.rig.channels import Force


@dataclass(frozen=True)
class Prior:
    """`s[k+1] = transition s[k] + w`. Always two states, to fit the 2 by 2 blocks; some use only the first."""

    transition: Array
    noise: Array
    """The covariance of `w`."""
    start: Array
    """The covariance of the first `s`."""


def force_prior(force: Force, interval: float, bounded: bool = False) -> Prior:
    """The force's prior at this sample interval. With `bounded`, a random walk is held to its `rms`.

    With `lambda = 2 pi bandwidth`, the "smooth" prior is the Matern 3/2 process

        f'' + 2 lambda f' + lambda^2 f = white noise

    Its states are `f` and `f' / lambda`, in which its stationary covariance is the identity.
    """
    first = np.diag([1.0, 0.0])
    if force.prior == "white":
        return Prior(0 * first, first, first)
    step = 2 * np.pi * (force.bandwidth or 0.0) * interval
    if force.prior == "smooth":
        transition = np.exp(-step) * np.array([[1 + step, step], [-step, 1 - step]])
        return Prior(transition, np.eye(2) - transition @ transition.T, np.eye(2))
    if bounded:
        return Prior(np.exp(-step) * first, -np.expm1(-2 * step) * first, first)
    # Steps of the size that a sine of this rms and frequency takes.
    return Prior(first, step**2 * first, first)


def step_variance(forces: Sequence[Force], interval: float) -> Array:
    """The variance of each force's change from one sample to the next, divided by its `rms` squared."""
    priors = [force_prior(force, interval) for force in forces]
    return np.array([np.sum((prior.transition[0] - [1.0, 0.0]) ** 2) + prior.noise[0, 0] for prior in priors])


def spectral_density(force: Force, omega: Array, interval: float) -> Array:
    """The intensity, in N^2 s, of the white noise that matches the force at these angular frequencies."""
    corner = 2 * np.pi * (force.bandwidth or 0.0)
    shape = interval if force.prior == "white" else 4 * corner**3 / (corner**2 + omega**2) ** 2
    beyond_nyquist = 1 / (1 + (omega * interval / np.pi) ** 4)
    return (force.rms or 0.0) ** 2 * shape * beyond_nyquist
