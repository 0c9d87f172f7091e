"""The Whittle likelihood of the sensors' spectra, and Fisher scoring on it.

Each Fourier coefficient is taken as an independent complex Gaussian, whose covariance is that of the forces through
the structure, plus noise. Each force's spectrum is a free curve, but a smooth one: a peak in the sensors must then be
the structure's. The noise is white, plus a share of each sensor's own spectrum that stands for what the model lacks.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from edgeforce.analysis.updating.periodogram import Periodogram
from edgeforce.analysis.updating.unknowns import Unknowns
from edgeforce.numerics.arrays import Array, Complex

_KNOTS_AN_OCTAVE, _BEND = 3, 0.5  # the standard deviation of the log-spectrum's second difference
_LEAST_MISMATCH, _MOST_MISMATCH = 0.002, 0.3
_CHUNK_VALUES = 2_000_000
_LARGEST_STEP = 3.0  # of the log-spectrum


@dataclass(frozen=True)
class State:
    values: Array
    """The unknowns."""
    curves: Array
    """(forces, knots): the logarithm of each force's spectrum."""
    noise: Array
    """(sensors,): white variances."""
    mismatch: Array
    """(octaves,): the share of each sensor's amplitude that the model does not explain."""


class Whittle:
    """Its knots and octaves span `span`, so that one `State` serves any subset of those bins."""

    def __init__(self, unknowns: Unknowns, bins: Periodogram, span: Periodogram, least_noise: Array) -> None:
        self.unknowns, self.bins, self._least_noise = unknowns, bins, least_noise
        octaves = max(float(np.log2(span.omega[-1] / span.omega[0])), 1.0)
        self.has_spare = bins.values.shape[1] > len(unknowns.response.owners)
        # With no spare sensor only sharp features can be told from the force's own, so its curve must be freer.
        density = _KNOTS_AN_OCTAVE * (1 if bins.values.shape[1] > len(unknowns.response.rig.forces) else 2)
        self.knots = span.omega[0] * 2 ** np.linspace(0, octaves, int(np.ceil(octaves * density)) + 1)
        self._hats = np.array(
            [np.interp(np.log(bins.omega), np.log(self.knots), u) for u in np.eye(len(self.knots))]
        ).T
        self._octave = np.minimum(np.log2(span.omega[-1] / bins.omega).astype(int), int(octaves))
        self._octaves = int(octaves) + 1
        self._owners = np.eye(len(unknowns.response.rig.forces))[unknowns.response.owners]
        bends = np.diff(np.eye(len(self.knots)), 2, axis=0) / _BEND
        self._smoothness = bends.T @ bends + 1e-9 * np.eye(len(self.knots))
        self.shrink = np.ones(len(unknowns.spread))
        """Factors on the unknowns' prior standard deviations."""

    def start(self, values: Array, mismatch: float) -> State:
        """With spectra that are read off the data."""
        forces, shares = self._owners.shape[1], np.full(self._octaves, mismatch if self.has_spare else 0.02)
        state = State(values, np.zeros((forces, len(self.knots))), self._least_noise, shares)
        transfer = self._transfer(state)
        reach = np.sum(np.abs(transfer) ** 2, axis=2) + 1e-300
        level = np.median(np.log(self.bins.power / reach + 1e-300), axis=1)
        normal = self._hats.T @ self._hats + self._smoothness
        state = replace(state, curves=np.tile(np.linalg.solve(normal, self._hats.T @ level), (forces, 1)))
        for _ in range(3):
            scaled, readings = self._whitened(state, transfer)[:2]
            weighted, diagonal = _weighted(scaled, readings)[:2]
            found = np.abs(np.einsum("ksf,ks->kf", scaled.conj(), weighted)) ** 2 @ self._owners
            ratio = (self._hats.T @ found + 0.3) / (self._hats.T @ (diagonal @ self._owners) + 0.3)
            state = replace(state, curves=state.curves + np.log(ratio).T)
        return state

    def costs(self, state: State) -> Array:
        """(bins,): minus the log-likelihood of each."""
        scaled, readings, variance = self._whitened(state, self._transfer(state))
        if scaled.shape[2] > scaled.shape[1]:
            outer = _covariance(scaled)
            left = np.sum(
                readings.conj() * np.linalg.solve(outer, readings[:, :, None])[:, :, 0], axis=1
            ).real
            return left + np.linalg.slogdet(outer)[1] + np.log(variance).sum(axis=1)
        inner = scaled.conj().swapaxes(1, 2) @ scaled + np.eye(scaled.shape[2])
        forces = np.linalg.solve(inner, scaled.conj().swapaxes(1, 2) @ readings[:, :, None])
        left = np.sum(np.abs(readings - (scaled @ forces)[:, :, 0]) ** 2, axis=1)
        volume = np.linalg.slogdet(inner)[1] + np.log(variance).sum(axis=1)
        return left + np.sum(np.abs(forces) ** 2, axis=(1, 2)) + volume

    def roughness(self, transfer: Complex) -> float:
        """Minus the log-likelihood if each sensor had a smooth force of its own."""
        reach = np.sum(np.abs(transfer) ** 2, axis=2) + 1e-300
        squares, hats = np.abs(self.bins.values) ** 2, self._hats
        level = np.linalg.solve(
            hats.T @ hats + self._smoothness, hats.T @ np.log(self.bins.power / reach + 1e-300)
        )
        expected = np.exp(hats @ level) * reach + self._least_noise
        return float(np.sum(np.log(expected) + 3 * np.log1p(squares / expected / 2)))

    def total(self, state: State) -> float:
        """With the priors."""
        bends = np.sum(state.curves @ self._smoothness * state.curves)
        return float(self.costs(state).sum() + self.unknowns.prior(state.values, self.shrink)[0] + bends / 2)

    def descend(self, state: State, steps: int, tolerance: float = 0.3) -> tuple[State, Array]:
        """The most likely state near this one, and the covariance of its unknowns."""
        count, damping = len(state.values), 1e-3
        for _ in range(steps):
            before = self.total(state)
            state = self._with_fitted_noise(state)
            cost, (gradient, information) = self.total(state), self._scores(state)
            size = np.sqrt(np.diag(information))
            information /= np.outer(size, size)
            stiffening = np.diag(
                np.append((self.unknowns.spread * size[:count]) ** -2.0, size[count:] ** -2.0)
            )
            for _ in range(8):
                step = (
                    scipy.linalg.cho_solve(_factored(information + damping * stiffening), -gradient / size)
                    / size
                )
                bent = np.clip(step[count:], -_LARGEST_STEP, _LARGEST_STEP).reshape(state.curves.shape)
                values = self.unknowns.bounded(state.values + step[:count])
                trial = replace(state, values=values, curves=state.curves + bent)
                if (reached := self.total(trial)) < cost:
                    state, cost, damping = trial, reached, damping / 10
                    break
                damping = max(10 * damping, 1.0)
            if abs(before - cost) < tolerance:
                break
        covariance = scipy.linalg.cho_solve(_factored(information), np.eye(len(size))[:, :count])[:count]
        return state, covariance / np.outer(size[:count], size[:count])

    def mismatch(self, state: State) -> Array:
        """(bins,)."""
        return state.mismatch[self._octave]

    def typical_mismatch(self, state: State) -> float:
        """Its geometric mean over the forces' power."""
        power = self.spectrum(state, self.bins.omega).sum(axis=1) * np.gradient(self.bins.omega)
        return float(np.exp(np.average(np.log(self.mismatch(state)), weights=power + 1e-300)))

    def spectrum(self, state: State, omega: Array) -> Array:
        """(frequencies, inputs): held level beyond the knots."""
        curves = [np.interp(np.log(omega), np.log(self.knots), curve) for curve in state.curves]
        return np.exp(np.transpose(curves)) @ self._owners.T

    def _transfer(self, state: State) -> Complex:
        return self.unknowns.response.at(self.bins.omega, self.unknowns.factors(state.values)).transfer

    def _whitened(self, state: State, transfer: Complex) -> tuple[Complex, Complex, Array]:
        """The transfer and the readings, for forces and noise of unit variance; and the noise's variance."""
        share = self.mismatch(state) ** 2 + self.bins.leakage**2
        variance = state.noise + share[:, None] * self.bins.power
        root = np.sqrt(self.spectrum(state, self.bins.omega))
        return (
            transfer * root[:, None] / np.sqrt(variance)[:, :, None],
            self.bins.values / np.sqrt(variance),
            variance,
        )

    def _with_fitted_noise(self, state: State) -> State:
        """Each level is scaled by the squared residuals over what is expected of them."""
        transfer = self._transfer(state)
        for _ in range(2 if self.has_spare else 0):
            scaled, readings, variance = self._whitened(state, transfer)
            weighted, _, expected = _weighted(scaled, readings)
            found, white, own = np.abs(weighted) ** 2, state.noise / variance, self.bins.power / variance
            noise = state.noise * (np.sum(found * white, axis=0) + 1) / (np.sum(expected * white, axis=0) + 1)
            sums = [
                np.bincount(self._octave, np.sum(each * own, axis=1), self._octaves)
                for each in (found, expected)
            ]
            weight = 1 / state.mismatch**2
            mismatch = state.mismatch * np.sqrt((sums[0] + weight) / (sums[1] + weight))
            noise = np.clip(noise, self._least_noise / 4, 4 * self._least_noise)
            state = replace(state, noise=noise, mismatch=np.clip(mismatch, _LEAST_MISMATCH, _MOST_MISMATCH))
        return state

    def _scores(self, state: State) -> tuple[Array, Array]:
        """The gradient and the Fisher information, over the unknowns and then the curves.

        In the singular vectors of the whitened transfer, a change of it alters only the covariance's first columns.
        """
        factors, sensors = self.unknowns.factors(state.values), len(state.noise)
        prior = scipy.linalg.block_diag(
            np.diag(self.unknowns.prior(state.values, self.shrink)[1]),
            *[self._smoothness] * len(state.curves),
        )
        gradient, information = prior @ np.append(state.values, state.curves), prior
        scaled, readings, variance = self._whitened(state, self._transfer(state))
        root, rank = np.sqrt(self.spectrum(state, self.bins.omega)), min(scaled.shape[1:])
        length = max(16, _CHUNK_VALUES // (sensors * rank * len(prior)))
        for part in (slice(at, at + length) for at in range(0, len(self.bins), length)):
            directions, sizes, inputs = np.linalg.svd(scaled[part])
            shrunk = 1 / np.hypot(1.0, np.pad(sizes, ((0, 0), (0, sensors - rank))))
            turned = shrunk[:, :, None] * directions.conj().swapaxes(1, 2)
            after = inputs[:, :rank].conj().swapaxes(1, 2) * (sizes * shrunk[:, :rank])[:, None]
            model = self.unknowns.response.at(self.bins.omega[part], factors)
            before = turned / np.sqrt(variance[part])[:, None]
            by_model = self.unknowns.slopes(model, before, root[part, :, None] * after)
            by_level = (
                ((turned @ scaled[part])[:, :, None] * after.swapaxes(1, 2)[:, None]) @ self._owners / 2
            )
            by_curve = by_level[..., None] * self._hats[part, None, None, None]
            slopes = np.concatenate([by_model, by_curve.reshape(*by_model.shape[:3], -1)], axis=3)
            slopes[:, :rank] += slopes[:, :rank].conj().swapaxes(1, 2)
            slopes[:, rank:] *= np.sqrt(2)
            white = (turned @ readings[part, :, None])[:, :, 0]
            residual = np.eye(sensors, rank) - white[:, :, None] * white[:, None, :rank].conj()
            residual[:, rank:] *= np.sqrt(2)
            flat = slopes.reshape(-1, len(prior))
            rows = np.concatenate([flat.real, flat.imag])
            gradient = gradient + np.append(residual.real, residual.imag) @ rows
            information = information + rows.T @ rows
        return gradient, information


def _covariance(scaled: Complex) -> Complex:
    """Of the readings: the smaller matrix to solve with, where the inputs outnumber the sensors."""
    return scaled @ scaled.conj().swapaxes(1, 2) + np.eye(scaled.shape[1])


def _weighted(scaled: Complex, readings: Complex) -> tuple[Complex, Array, Array]:
    """With `W` the inverse covariance: `W readings`, and the diagonals of `scaled' W scaled` and of `W`."""
    if scaled.shape[2] > scaled.shape[1]:
        inverse = np.linalg.inv(_covariance(scaled))
        diagonal = np.sum(scaled.conj() * (inverse @ scaled), axis=1).real
        return (inverse @ readings[:, :, None])[:, :, 0], diagonal, np.einsum("kss->ks", inverse).real
    adjoint = scaled.conj().swapaxes(1, 2)
    inverse = np.linalg.inv(adjoint @ scaled + np.eye(scaled.shape[2]))
    spread = scaled @ inverse
    weighted = readings - (spread @ (adjoint @ readings[:, :, None]))[:, :, 0]
    diagonal = 1 - np.einsum("kff->kf", inverse).real
    return weighted, diagonal, np.maximum(1 - np.sum(spread * scaled.conj(), axis=2).real, 0.0)


def _factored(matrix: Array) -> tuple[Array, bool]:
    return scipy.linalg.cho_factor(matrix + 1e-12 * np.eye(len(matrix)))
