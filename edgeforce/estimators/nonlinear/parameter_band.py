"""The error band of tracked parameters, which an extended filter's covariance makes too narrow.

The filter linearises about its estimates. When these move, it takes the change of its Jacobian for new information,
and becomes certain of combinations that the motion cannot separate. Also, a change that shows in one combination is
likely to have a part in the others. So a second covariance `C` is kept, for the band alone. After a window with the
information `J`, in which the estimates moved from `a` to `b`:

    C = (C^-1 + J)^-1 + drift + n max(|b - m|^2 - |a - m|^2, 0) U^2

Here `m` is where the estimates were a few seconds ago. Of a change in one of `n` parameters, one combination shows
about one part in `n`. `U` is near one for the combinations that those seconds could not separate, and near zero for
the rest.
"""

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.rig.parameters import Parameter

_SEPARATED = 0.03  # relative error: a combination known this well is in the range where the filter is linear
_MEMORY = 3.0  # seconds, within which a change is taken as one event (chosen by trial)
# Responses give only ratios, such as a stiffness divided by a mass. So each kind of parameter has at least the
# relative error of the quantity that it is compared with.
_REFERENCE_ERROR = {
    "mass": 0.02,  # the stated stiffness: steels' moduli scatter by so much
    "stiffness": 0.01,  # the stated mass
    "damping": 0.01,  # the stated mass
}


def hidden_variance(parameter: Parameter) -> float:
    """The variance of its logarithm that no response can remove."""
    return _REFERENCE_ERROR[parameter.kind] ** 2


class ParameterBand:
    """Works on the logarithms of the parameters. `covariance` is `C`, and `earlier` is `m`."""

    def __init__(self, widest: Array, drift: Array, window_seconds: float) -> None:
        """`widest` is each one's prior variance, and `drift` the variance that it gains in a window."""
        self._widest, self._drift, self._weight = widest, drift, min(window_seconds / _MEMORY, 1.0)
        self.covariance, self.earlier = np.diag(widest), np.zeros(len(widest))
        self.recent = np.zeros_like(self.covariance)
        """The information of the last few seconds."""

    def reset(self) -> None:
        self.covariance[:], self.earlier[:], self.recent[:] = np.diag(self._widest), 0.0, 0.0

    def update(self, information: Array, before: Array, after: Array) -> Array:
        """Take a window's `J`, `a` and `b`. Returns the variances, which never grow beyond `widest`."""
        moved = np.sum((after - self.earlier) ** 2) - np.sum((before - self.earlier) ** 2)
        self.earlier += self._weight * (after - self.earlier)
        self.recent[:] = (1 - self._weight) * self.recent + information
        unseen = np.linalg.inv(np.eye(len(after)) + _SEPARATED**2 * self.recent)
        growth = np.diag(self._drift) + len(after) * max(moved, 0.0) * unseen @ unseen
        covariance = np.linalg.inv(np.linalg.inv(self.covariance) + information)
        room = np.sqrt(np.clip((self._widest - np.diag(covariance)) / (np.diag(growth) + 1e-300), 0, 1))
        self.covariance[:] = covariance + growth * np.outer(room, room)
        return np.diag(self.covariance)
