"""Removes what an extended Kalman filter has learnt about its parameters from noise alone.

The filter estimates a parameter from the estimated motion, and part of that motion is sensor noise. That part looks
like information, and gives the log-likelihood a steady gradient to one side. The real motion may say little: on a
quiet night, or about a combination of parameters that one frequency cannot separate. The estimates would then drift
away inside narrow bands. So a window's update is kept only in the directions where it far outweighs that gradient.

In a window, the parameters go from the mean `m0` and the covariance `P0` to `m1` and `P1`:

    J = P1^-1 - P0^-1           the window's information
    g = P1^-1 (m1 - m0)         the gradient of its log-likelihood at m0

Along an eigenvector of `J` with the eigenvalue `j`, noise causes a bias of (the gradient from noise) / `j`.
The directions `V` in which that is below `_LARGEST_BIAS` are kept:

    P = (P0^-1 + V V' J V V')^-1
    m = m0 + P V V' g
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edgeforce.numerics.arrays import Array

_LARGEST_BIAS = 0.1  # fraction of a parameter that noise may bias it by (chosen by trial)


@dataclass(frozen=True)
class ExcitationGate:
    """Works in place on a filter's `mean (columns,)` and `factor (states, columns)`."""

    mean: Array
    factor: Array
    free: NDArray[np.intp]
    """The columns of the parameters that are tracked."""
    drift: Array
    """The variance that each gains in a window."""
    widest: Array
    """The variance at which each stops gaining it."""
    first_mean: Array
    """`m0`."""
    first_covariance: Array
    """`P0`, which includes the window's drift."""
    information: Array
    """(parameters, parameters): the part of the last window's `J` that was kept."""

    def open_window(self) -> None:
        columns = self.factor[:, self.free]
        covariance = columns.T @ columns
        self.first_mean[:] = self.mean[self.free]
        self.first_covariance[:] = covariance + np.diag(self.drift * (np.diag(covariance) < self.widest))

    def close_window(self, noise_gradient: Array | None) -> Array:
        """Keep the evidence that `noise_gradient` cannot bias; with None, keep nothing. Returns `g`."""
        self.information[:] = 0.0
        try:
            return self._keep_excited_directions(noise_gradient)
        except np.linalg.LinAlgError:  # the filter is diverging, and its guard will restart it
            return np.zeros(len(self.free))

    def _keep_excited_directions(self, noise_gradient: Array | None) -> Array:
        basis, root = np.linalg.qr(self.factor[:, self.free])
        inverse, first_precision = np.linalg.inv(root), np.linalg.inv(self.first_covariance)
        precision, moved = inverse @ inverse.T, self.mean[self.free] - self.first_mean
        gradient = precision @ moved
        information, directions = np.linalg.eigh(precision - first_precision)
        kept = np.zeros(len(gradient), bool)
        if noise_gradient is not None:
            kept = _LARGEST_BIAS * information > np.linalg.norm(noise_gradient @ directions, axis=0)
        seen = directions[:, kept]
        self.information[:] = seen * information[kept] @ seen.T
        if not kept.all():
            new_root = np.linalg.inv(np.linalg.cholesky(first_precision + self.information))
            # Everything else keeps its dependence on the parameters.
            dependence = inverse @ basis.T @ self.factor
            self.mean[:] += (new_root.T @ new_root @ seen @ seen.T @ gradient - moved) @ dependence
            self.factor[:] += basis @ (new_root - root) @ dependence
        return gradient


def steady_gradient(gradients: Array) -> Array:
    """From the `(windows, parameters)` gradients on noise alone, a matrix `G`.

    For a unit direction `v`, `|G v|` combines the mean gradient along `v` with its standard error.
    """
    mean = gradients.mean(axis=0)
    return np.vstack([mean, (gradients - mean) / len(gradients)])
