"""How far the sensors disagree with each other through a model, whatever the forces do."""

import numpy as np

from edgeforce.analysis.updating.periodogram import Periodogram
from edgeforce.analysis.updating.response import Response
from edgeforce.numerics.arrays import Array, Complex

_ORDINARY = 0.02  # a disagreement that any real rig has


def main_mixtures(transfer: Complex, count: int) -> tuple[Complex, Array]:
    """The mixtures of the inputs that move the sensors most, `(bins, inputs, count)`.

    And at each bin, the share of a typical sensor's amplitude that these leave out: little, at a resonance.
    """
    alike = transfer / (np.linalg.norm(transfer, axis=2, keepdims=True) + 1e-300)
    _, sizes, mixtures = np.linalg.svd(alike, full_matrices=False)
    rest = np.sum(sizes[:, count:] ** 2, axis=1) / (transfer.shape[1] - count)
    return mixtures[:, :count].conj().swapaxes(1, 2), np.sqrt(rest)


class Parity:
    """At each frequency the readings must be a mixture of the transfer's columns. What is left over is the parity."""

    def __init__(self, bins: Periodogram, noise: Array, mixtures: int = 0) -> None:
        """With `mixtures`, so many of the `main_mixtures` stand for the inputs."""
        self.bins, self._mixtures = bins, mixtures
        self._weights = (
            bins.power * (1 + (bins.leakage[:, None] / _ORDINARY) ** 2) + noise / _ORDINARY**2
        ) ** -0.5
        self._is_loud = bins.power > 30 * noise

    def transfer(self, response: Response, shift: float) -> Complex:
        """`(bins, sensors, forces)`, with the model's frequencies times `shift`. Further sensors may follow ours."""
        transfer = response.at(self.bins.omega, response.unchanged(shift)).transfer
        if self._mixtures:
            return transfer @ main_mixtures(transfer[:, : self.bins.values.shape[1]], self._mixtures)[0]
        return transfer

    def _forces(self, transfer: Complex, sensors: np.ndarray) -> Complex:
        weighted = transfer[:, sensors] * self._weights[:, sensors, None]
        normal = weighted.conj().swapaxes(1, 2) @ weighted
        size = np.einsum("kff->kf", normal).real
        normal += (1e-10 * size + 1e-300)[:, None] * np.eye(size.shape[1])
        readings = (self.bins.values * self._weights)[:, sensors, None]
        return np.linalg.solve(normal, weighted.conj().swapaxes(1, 2) @ readings)

    def disagreement(self, transfer: Complex, sensors: np.ndarray | None = None) -> float:
        """A typical sensor's error as a share of its own amplitude, never below the ordinary."""
        sensors = np.ones(transfer.shape[1], bool) if sensors is None else sensors
        left = (self.bins.values - (transfer @ self._forces(transfer, sensors))[:, :, 0]) * self._weights
        squares = np.sum(np.abs(left[:, sensors]) ** 2, axis=1) / (sensors.sum() - transfer.shape[2])
        return float(np.exp(np.mean(np.log(squares + _ORDINARY**2)) / 2))

    def ratios(self, transfer: Complex, suspects: np.ndarray) -> tuple[Array, Complex]:
        """Angular frequencies, and at each what a suspect reads over what the other sensors say that it should."""
        expected = (transfer @ self._forces(transfer, ~suspects))[:, suspects, 0]
        telling = self._is_loud[:, suspects] & (np.abs(expected) > 0)
        omega = np.broadcast_to(self.bins.omega[:, None], telling.shape)
        return omega[telling], self.bins.values[:, suspects][telling] / expected[telling]
