"""The data term when the loads are measured: the model's frequency response against the measured one.

With weights `w` of 1 / (each value's size), the errors `e = w (H - measured)` have a scale `v` that is fitted too:

    cost = a n sum of log(1 + |e|^2 / (n v))

That is Student's t, so a band that the model cannot hold costs little. A measured response is smooth, so each of its
values counts only for the share `a` of an independent observation.
"""

import numpy as np

from edgeforce.analysis.identification.parameters import Parameters
from edgeforce.analysis.identification.parity import ERROR_BANDWIDTH, ERROR_FLOOR
from edgeforce.analysis.identification.response import Response
from edgeforce.numerics.arrays import Array, Complex
from edgeforce.structures.correction import Factors

_FREEDOM = 3.0  # `n`, as for the ratios of two sensors


class ResponseDiscrepancy:
    """The cost of a model's frequency response against the measured one, for any parameters of that model."""

    def __init__(self, omega: Array, measured: Complex, weights: Array) -> None:
        """`measured` and `weights` are `(frequencies, sensors, forces)`, in SI units. `omega` rises."""
        self.measured = measured
        self.weights = weights
        self._independence = np.minimum(np.gradient(np.log(omega)) / ERROR_BANDWIDTH, 1.0)[:, None, None]
        self._scale = 1.0

    def errors(self, transfer: Complex) -> Complex:
        return (transfer - self.measured) * self.weights

    def cost(self, transfer: Complex) -> float:
        squares = np.abs(self.errors(transfer)) ** 2
        return float(_FREEDOM * np.sum(self._independence * np.log1p(squares / (_FREEDOM * self._scale))))

    def linearised(self, transfer: Complex, slopes: Complex) -> tuple[Array, Array]:
        """The gradient and the information, for `slopes` with one more axis. It first refits the errors' scale."""
        errors = self.errors(transfer)
        self._scale = float(np.median(np.abs(errors))) ** 2 + ERROR_FLOOR**2
        robust = np.sqrt(2 * self._independence / (self._scale + np.abs(errors) ** 2 / _FREEDOM))
        slopes = (slopes * (robust * self.weights)[..., None]).reshape(errors.size, -1)
        residual = (robust * errors).ravel()
        rows = np.concatenate([slopes.real, slopes.imag])
        return np.concatenate([residual.real, residual.imag]) @ rows, rows.T @ rows


class MeasuredResponse:
    """The data term (see `solve.DataTerm`) that applies `ResponseDiscrepancy` to the factors of a correction."""

    def __init__(self, response: Response, omega: Array, measured: Complex, weights: Array) -> None:
        self._response = response
        self._omega = omega
        self._discrepancy = ResponseDiscrepancy(omega, measured, weights)

    def discrepancy(self, factors: Factors) -> float:
        """The typical share of the response that is left unexplained."""
        return float(
            np.median(np.abs(self._discrepancy.errors(self._response.at(self._omega, factors).transfer)))
        )

    def cost(self, factors: Factors) -> float:
        return self._discrepancy.cost(self._response.at(self._omega, factors).transfer)

    def linearised(self, parameters: Parameters, factors: Factors) -> tuple[Array, Array]:
        model = self._response.at(self._omega, factors)
        bins, *sizes = model.transfer.shape
        before, after = (np.tile(np.eye(count, dtype=complex), (bins, 1, 1)) for count in sizes)
        return self._discrepancy.linearised(model.transfer, parameters.slopes(model, before, after).dense())
