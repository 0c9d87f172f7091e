"""Takes back what an extended filter has learnt about its parameters from noise alone.

The filter judges a parameter by the estimated motion, and part of that motion is the sensors' own noise. That part
looks like information, and pulls steadily to one side. Where the real motion says little (on a quiet night, or of a
combination of parameters that one frequency cannot separate) the estimates would run away inside narrow bands. So
each short window's evidence is kept only in the directions where it far outweighs that pull.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edgeforce.numerics.arrays import Array

_LARGEST_BIAS = 0.1  # as a share of a parameter


@dataclass(frozen=True)
class ExcitationGate:
    """Works in place on a filter's `mean (columns,)` and `factor (states, columns)`."""

    mean: Array
    factor: Array
    free: NDArray[np.intp]
    """The columns of the parameters that are tracked."""
    drift: Array
    """The variance that each gains in a window..."""
    widest: Array
    """...while it is below this."""
    opening: Array
    """(1 + parameters, parameters): their mean and covariance before the window's samples."""
    information: Array
    """(parameters, parameters): what was kept of the last window's."""

    def open_window(self) -> None:
        columns = self.factor[:, self.free]
        covariance = columns.T @ columns
        self.opening[0] = self.mean[self.free]
        self.opening[1:] = covariance + np.diag(self.drift * (np.diag(covariance) < self.widest))

    def close_window(self, noise_pull: Array | None) -> Array:
        """Keep the evidence that `noise_pull` cannot bias, or with None nothing. Returns the window's whole pull:
        the slope of its log-likelihood at the parameters with which it opened."""
        self.information[:] = 0.0
        try:
            return self._keep_excited_directions(noise_pull)
        except np.linalg.LinAlgError:  # the filter is diverging, and its guard will restart it
            return np.zeros(len(self.free))

    def _keep_excited_directions(self, noise_pull: Array | None) -> Array:
        basis, root = np.linalg.qr(self.factor[:, self.free])
        inverse, known = np.linalg.inv(root), np.linalg.inv(self.opening[1:])
        precision, moved = inverse @ inverse.T, self.mean[self.free] - self.opening[0]
        pull = precision @ moved
        information, directions = np.linalg.eigh(precision - known)
        kept = np.zeros(len(pull), bool)
        if noise_pull is not None:
            kept = _LARGEST_BIAS * information > np.linalg.norm(noise_pull @ directions, axis=0)
        seen = directions[:, kept]
        self.information[:] = seen * information[kept] @ seen.T
        if not kept.all():
            new_root = np.linalg.inv(np.linalg.cholesky(known + self.information))
            # Everything else keeps its dependence on the parameters.
            dependence = inverse @ basis.T @ self.factor
            self.mean[:] += (new_root.T @ new_root @ seen @ seen.T @ pull - moved) @ dependence
            self.factor[:] += basis @ (new_root - root) @ dependence
        return pull


def steady_pull(pulls: Array) -> Array:
    """From `(windows, parameters)` on noise alone, rows whose length along a direction is the mean pull there,
    with its standard error."""
    mean = pulls.mean(axis=0)
    return np.vstack([mean, (pulls - mean) / len(pulls)])
