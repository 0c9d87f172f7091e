"""How far the sensors disagree with each other through a model, whatever the forces do."""

import numpy as np

from edgeforce.analysis.updating.periodogram import Periodogram
from edgeforce.numerics.arrays import Array, Complex

_ORDINARY = 0.02  # a disagreement that any real rig has


class Parity:
    """At each frequency the readings must be a mixture of the transfer's columns. What is left over is the parity."""

    def __init__(self, bins: Periodogram, noise: Array) -> None:
        self.bins = bins
        self._weights = (
            bins.power * (1 + (bins.leakage[:, None] / _ORDINARY) ** 2) + noise / _ORDINARY**2
        ) ** -0.5
        self._is_loud = bins.power > 30 * noise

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
