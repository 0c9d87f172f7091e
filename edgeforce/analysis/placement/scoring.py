"""How good a layout is: exactly, as `check` predicts it; and roughly, for every candidate at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgeforce.analysis.check.prediction import result_rows
from edgeforce.analysis.placement.candidates import Candidates, keys_of
from edgeforce.estimators.problem import linear_problem, noise_floor
from edgeforce.numerics.arrays import Array, Complex
from edgeforce.numerics.riccati import steady_covariance
from edgeforce.rig.channels import Virtual
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.schema import Rig

Layout = Sequence[tuple[int, int]]
"""For each sensor in it: which of the rig's it is, or is a copy of; and its candidate."""
# These limit the work of the rough score.
_FREQUENCIES = 32  # in equal ratios
_RESONANCES = 10  # the lowest ones, each of which adds a frequency on either flank
_MOST_RESULTS = 12  # principal combinations of the forces and virtual channels

_LARGEST_SIGNAL_TO_NOISE = 1e5  # keeps the Riccati equation well conditioned


class Scorer:
    def __init__(self, rig: Rig, candidates: Candidates) -> None:
        # As virtual channels in SI units, the candidates get their rows from the rig's own model.
        trials = [
            Virtual.model_construct(name="trial", kind=kind, unit=KINDS[kind].si_unit, **keys_of(at))
            for kind, at in candidates.responses
        ]
        forces = [
            f.model_copy(update={"prior": "smooth"}) if f.prior == "random-walk" else f for f in rig.forces
        ]
        problem = linear_problem(
            rig.model_copy(update={"forces": forces, "virtuals": [*rig.virtuals, *trials]})
        )
        self._results = result_rows(rig, problem, virtuals=True)
        if rig.forces[0].is_roving:  # hits are found best where the load on every mode is
            self._results = np.vstack([np.eye(len(problem.transition))[problem.force_states], self._results])
        self._transition = problem.transition
        self._noise = problem.noise
        self.rows = problem.outputs[-len(trials) :]
        self._signals = np.sqrt(np.abs(np.sum(self.rows @ problem.start * self.rows, axis=1)))
        self._sensor_noise = np.array([(sensor.noise or 0.0) * sensor.to_si for sensor in rig.sensors])
        self._kinds = np.array([sensor.kind for sensor in rig.sensors])
        self._floor = noise_floor(rig)
        self._delay = rig.delay_samples
        self._prepare_spectra()

    def _noises(self, layout: Layout) -> Array:
        sensors, places = np.array(layout).T
        kinds, signals = self._kinds[sensors], self._signals[places]
        loudest = np.max((kinds[:, None] == kinds) * signals, axis=1)
        return np.maximum(
            np.hypot(self._sensor_noise[sensors], self._floor * loudest), signals / _LARGEST_SIGNAL_TO_NOISE
        )

    def error(self, layout: Layout, extra_noise: float = 0.0) -> float:
        """Percent, allowing for model error, at the rig's delay: the rms over the forces and virtual channels.

        With `extra_noise`, each sensor has further noise of that share of its own signal.

        With the steady covariance `P`, the closed loop `L` and the innovations' covariance `S`, the smoother leaves

            P - P (sum over k = 0 to delay of L'^k C' S^-1 C L^k) P
        """
        if not layout:
            return 100.0
        places = [place for _, place in layout]
        observation = (
            self.rows[places] / np.hypot(self._noises(layout), extra_noise * self._signals[places])[:, None]
        )
        covariance = steady_covariance(self._transition, observation, self._noise)
        information = observation.T @ np.linalg.solve(
            observation @ covariance @ observation.T + np.eye(len(layout)), observation
        )
        loop = self._transition - self._transition @ covariance @ information
        total = np.zeros_like(information)
        for bit in reversed(f"{self._delay + 1:b}"):  # what the samples up to the delay teach, by doubling
            if bit == "1":
                total = information + loop.T @ total @ loop
            information = information + loop.T @ information @ loop
            loop = loop @ loop
            loop[np.abs(loop) < 1e-80] = 0.0
        cross = self._results @ covariance
        variances = np.sum(cross * self._results, axis=1) - np.sum(cross @ total * cross, axis=1)
        return float(100 * np.sqrt(np.mean(np.maximum(variances, 1e-16))))

    def _prepare_spectra(self) -> None:
        """The states' spectra at a few frequencies, which include the lowest resonances."""
        resonances = np.unique(np.angle(np.linalg.eigvals(self._transition)).round(12))
        resonances = resonances[resonances > 1e-6][:_RESONANCES]
        grid = np.geomspace(min([1e-3, *resonances / 30]), np.pi, _FREQUENCIES)
        angles = np.sort(np.concatenate([grid, 0.97 * resonances, np.minimum(1.03 * resonances, np.pi)]))
        self._widths = np.gradient(angles) / np.pi
        size = len(self._transition)
        responses = np.linalg.inv(np.exp(1j * angles)[:, None, None] * np.eye(size) - self._transition)
        self._spectra = responses @ self._noise @ responses.conj().transpose(0, 2, 1)
        self._power = np.array(
            [np.sum(self.rows @ spectrum.real * self.rows, axis=1) for spectrum in self._spectra]
        )
        _, sizes, directions = np.linalg.svd(self._results, full_matrices=False)
        self._wanted = (sizes[:, None] * directions)[:_MOST_RESULTS]

    def variance_removed(self, others: Layout, sensor: int, among: NDArray[np.int64]) -> Array:
        """For these candidates: the variance that the sensor would remove there, given unlimited delay."""
        spectra: NDArray[Any] = self._spectra
        rows = self.rows[among]
        explained: NDArray[Any] = np.zeros((len(spectra), 0, len(self._transition)), complex)
        if others:
            seen = self.rows[[place for _, place in others]] / self._noises(others)[:, None]
            cross = seen @ spectra
            explained = np.linalg.solve(np.linalg.cholesky(cross @ seen.T + np.eye(len(seen))), cross)
        left = self._wanted @ spectra - (explained @ self._wanted.T).conj().transpose(0, 2, 1) @ explained
        noise = self._sensor_noise[sensor] ** 2 + (max(self._floor, 1e-5) * self._signals[among]) ** 2
        gain = np.zeros(len(rows))
        for width, power, known, unknown in zip(self._widths, self._power, explained, left, strict=True):
            new = np.maximum(power[among] - _squares(rows, known), 1e-10 * power[among])
            gain += width * _squares(rows, unknown) / (new + noise)
        return gain


def _squares(rows: Array, vectors: Complex) -> Array:
    """For each row, the sum of its squared products with the vectors."""
    products = rows @ np.vstack([vectors.real, vectors.imag]).T
    return np.einsum("ij,ij->i", products, products)
