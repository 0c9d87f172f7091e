"""Fits axles to a passage by Moses' method: the readings are a sum of influence lines, one for each axle.

An axle of weight P, which is at the lines' centre at time t and has its vehicle's speed v, adds

    P exp(-2 pi i f t) Line(f / v) / |v|

to the gauges' spectra. `search` decides which axles there are; this module fits their loads, times and speeds.

Every fit minimises chi² = |y - m|², where y and m are the measured and the modelled spectra after whitening.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from edgeforce.estimators.passage_spectrum import PassageSpectrum, Spectra, flattened, whitened
from edgeforce.numerics.arrays import Array
from edgeforce.structures.influence import FASTEST, Crossing

_GRID = 0.25  # m between the positions at which an axle is tried: well below the closest axle spacing
_SPEED_STEP = 1e-3  # relative change of a speed, for its finite-difference derivative
_LARGEST_MOVE = 0.7  # m in one step: half the way to a tandem's other axle
_LARGEST_SPEED_CHANGE = 0.1  # of log(speed) in one step, so that the linearisation stays valid
_LARGEST_LOAD_DROP = 10  # a load is divided by at most this in one step, so that it stays positive
_SPEED_LIMIT = 1.5 * FASTEST  # m/s: the fit may go a little beyond the fastest trial speed
_STEPS = 12  # at most, which bounds the time of one fit
_CONVERGED = 1.0  # of chi²: a smaller improvement is far below any decision threshold
# Marquardt's damping, relative to the diagonal. It starts small, because the grid gives a good first guess.
_FIRST_DAMPING = 1e-6
_DAMPING_FALL = 10  # after a step that lowers chi²
_DAMPING_RISE = 30  # after a step that does not
_LEAST_RAISED_DAMPING = 1e-4  # less would only repeat the failed step
_RESCALING = 0.1  # prior standard deviation of the relative change that `rescaled` makes
_SLOW_ERROR = 0.005  # assumed relative error of the quasi-static signal
_CALL = 1000  # units of `work` that any step takes, whatever its size
_RIDGE = 1e-10  # added to the scaled diagonal, so that two axles at one position do not make it singular
_SCANNED_AT_ONCE = 200_000  # values, which bounds the memory


@dataclass(frozen=True)
class Axles:
    """The axles of one passage. Each array is `(axles,)`, except `speeds`. Times are in s, and loads in N."""

    times: Array
    loads: Array
    vehicle_of: NDArray[np.intp]
    """The index of each axle's vehicle."""
    speeds: Array
    """`(vehicles,)`, in m/s. Positive is from the left."""

    def __len__(self) -> int:
        return len(self.times)

    def only(self, kept: NDArray[np.bool_] | NDArray[np.intp]) -> "Axles":
        """Those axles, by vehicle and then by time. A vehicle with none is removed."""
        times, loads, vehicle_of = self.times[kept], self.loads[kept], self.vehicle_of[kept]
        order = np.lexsort((times, vehicle_of))
        vehicles, vehicle_of = np.unique(vehicle_of[order], return_inverse=True)
        return Axles(times[order], loads[order], vehicle_of, self.speeds[vehicles])

    @property
    def spacings(self) -> Array:
        """m from each axle to the next; infinite from one vehicle to another."""
        metres = np.diff(self.times) * np.abs(self.speeds[self.vehicle_of[1:]])
        return np.where(np.diff(self.vehicle_of) == 0, metres, np.inf)


@dataclass(frozen=True)
class AxleFit:
    axles: Axles
    chi_square: float
    covariance: Array
    """Of the loads."""


class AxleFitter:
    """For one passage and one set of weights."""

    def __init__(self, crossing: Crossing, spectrum: PassageSpectrum, weights: Array) -> None:
        self._crossing, self._spectrum, self._weights = crossing, spectrum, weights
        self._turns = -2j * np.pi * spectrum.frequencies
        self._data = whitened(spectrum.values, weights)
        self.work = 0
        """A count of the arithmetic so far, in units of about 0.2 microseconds. Unlike a clock, it is repeatable."""

    def _passing(self, speeds: Array) -> Spectra:
        return whitened(self._crossing.passing(speeds, self._spectrum.frequencies), self._weights)

    def _responses(self, axles: Axles) -> Spectra:
        trains = self._trains(axles, np.exp(np.outer(axles.times, self._turns)))
        return trains[..., None] * self._crossing.passing(axles.speeds, self._spectrum.frequencies)

    def response(self, axles: Axles) -> Spectra:
        """`(frequencies, gauges)`, not whitened."""
        return self._responses(axles).sum(axis=0)

    def rescaled(self, axles: Axles) -> Axles:
        """With each vehicle's weight corrected from the quasi-static signal, which vibration does not affect.

        Let y be that signal, and the rows of R the vehicles' modelled parts of it. Each vehicle's loads are
        multiplied by 1 + c, where c is the regularised least-squares solution

            (R R' + p I) c = R (y - sum of the rows of R)        p = (_SLOW_ERROR / _RESCALING)² y'y
        """
        slow = self._spectrum.slow_weights
        parts, data = flattened(self._responses(axles) * slow), flattened(self._spectrum.values * slow)
        prior = (_SLOW_ERROR / _RESCALING) ** 2 * (data @ data) * np.eye(len(parts))
        changes = np.linalg.solve(parts @ parts.T + prior, parts @ (data - parts.sum(axis=0)))
        return replace(axles, loads=axles.loads * np.maximum(1 + changes, _RESCALING)[axles.vehicle_of])

    @staticmethod
    def _trains(axles: Axles, delays: Spectra) -> Spectra:
        """`(vehicles, frequencies)`: the spectrum of each vehicle's row of axles."""
        return (axles.vehicle_of == np.arange(len(axles.speeds))[:, None]) * axles.loads @ delays

    def likely_speeds(self, known: Axles | None, count: int) -> Array:
        """Speeds that may explain what the `known` axles leave, with any row of axles.

        At each frequency the gauges' ratios depend on the speed alone. With k the whitened response to one axle
        and a prior variance s of the row's spectrum, the evidence is the sum of
        |k' y|² / (k' k + 1 / s) - 2 log(1 + s k' k).

        A lone known vehicle may have taken much of another's signal. Its row of axles is therefore set free too,
        by taking its k out of y and out of each trial k.
        """
        residual = self._data - (whitened(self.response(known), self._weights) if known else 0.0)
        forward = self._crossing.from_left.trial_speeds(self._spectrum.seconds)
        speeds = np.concatenate([forward, -forward[::-1]])
        lone = self._passing(known.speeds)[0] if known and len(known.speeds) == 1 else None
        scores = []
        for part in np.array_split(speeds, 1 + len(speeds) * residual.size // _SCANNED_AT_ONCE):
            passing = self._passing(part)
            sizes = np.einsum("sfg,sfg->sf", passing, passing.conj()).real
            matches = np.einsum("sfg,fg->sf", passing.conj(), residual)
            own = [_evidence(matches, sizes, np.sum(np.abs(residual) ** 2))]
            if lone is not None:
                shared = np.einsum("sfg,fg->sf", passing.conj(), lone)
                taken = shared / (np.sum(np.abs(lone) ** 2, axis=1) + 1e-300)
                matches -= taken * np.sum(lone.conj() * residual, axis=1)
                apart = np.maximum(sizes - (taken * shared.conj()).real, _RIDGE * sizes)
                own.append(_evidence(matches, apart, np.sum(np.abs(residual) ** 2)))
            scores.append(own)
        self.work += len(speeds) * len(residual) // 2
        return speeds[np.unique(np.concatenate([_peaks(score)[:count] for score in np.hstack(scores)]))]

    def on_grid(self, speeds: Array, most: int) -> tuple[Axles, float]:
        """The best loads, none negative, on a grid of times at each of these speeds; and their chi².

        This is Lawson and Hanson's non-negative least squares: minimise |y - A p|² with p >= 0, where each column
        of A is the response to a unit axle at one time and speed. Each round adds the column with the largest
        gradient A'(y - A p), solves for the chosen columns, and removes any whose load would become negative.
        An entry of A'A depends only on the lag between two columns, so one Fourier transform gives them all.
        """
        passing, period = self._passing(speeds), self._spectrum.period
        size = max(len(self._turns), round(period * np.abs(speeds).max() / _GRID))
        by_lag = size * np.fft.ifft(np.einsum("sfg,rfg->srf", passing.conj(), passing), size).real
        matches = (size * np.fft.ifft(np.einsum("sfg,fg->sf", passing.conj(), self._data), size).real).ravel()
        norms = np.repeat(np.sqrt(np.diagonal(by_lag[..., 0])), size)
        products = np.empty((most + 1, len(matches)))  # of each chosen column with all
        loads: Array = np.empty(0)
        chosen, gains = np.empty(0, np.intp), [0.0]
        while len(chosen) < most and len(gains) < 4 * most:
            gradients = (matches - loads @ products[: len(chosen)]) / norms
            gradients[chosen] = 0.0
            self.work += _CALL // 3 + len(chosen) * (len(matches) + len(chosen) ** 2 // 10) // 200
            best = int(np.argmax(gradients))
            if gradients[best] <= 0 or (len(gains) > 3 and gains[-1] - gains[-4] < _CONVERGED):
                break
            products[len(chosen)] = np.roll(by_lag[:, best // size], best % size, axis=1).ravel()
            chosen, loads = np.append(chosen, best), np.append(loads, 0.0)
            while len(chosen):
                wanted = _solved(products[: len(chosen), chosen], matches[chosen])
                if (wanted > 0).all():
                    loads = wanted
                    break
                step_to_zero = np.where(wanted <= 0, loads / np.maximum(loads - wanted, 1e-300), np.inf)
                removed, last = int(np.argmin(step_to_zero)), len(chosen) - 1
                loads = loads + step_to_zero[removed] * (wanted - loads)
                products[removed], chosen[removed], loads[removed] = products[last], chosen[last], loads[last]
                chosen, loads = chosen[:last], loads[:last]
            gains.append(float(loads @ matches[chosen]))
        axles = Axles(chosen % size * period / size, loads, chosen // size, speeds)
        return axles.only(loads > 0), float(np.sum(np.abs(self._data) ** 2)) - gains[-1]

    def _linearised(self, axles: Axles) -> tuple[float, Array, Array]:
        """chi², and the normal equations for a step in the loads, the times and the speeds' logarithms."""
        self.work += _CALL + len(axles) * len(self._turns) * (1 + len(axles) // 50)
        passing, faster = np.split(
            self._passing(np.append(axles.speeds, axles.speeds * (1 + _SPEED_STEP))), 2
        )
        delays = np.exp(np.outer(axles.times, self._turns))
        trains = self._trains(axles, delays)[..., None]
        by_load = passing[axles.vehicle_of] * delays[..., None]
        by_time = by_load * np.outer(axles.loads, self._turns)[..., None]
        jacobian = flattened(np.concatenate([by_load, by_time, trains * (faster - passing) / _SPEED_STEP]))
        residual = flattened(self._data - np.sum(trains * passing, axis=0))
        return float(residual @ residual), jacobian @ jacobian.T, jacobian @ residual

    def refined(self, axles: Axles) -> AxleFit:
        """Fit the loads, times and log speeds together, by the Levenberg-Marquardt method.

        With the Jacobian J and the residual r, each step solves

            (J'J + damping diag(J'J)) step = J'r

        The step is then shortened, so that no axle jumps to its neighbour's position. The covariance of the loads is
        their block of the inverse of J'J.

        The general optimiser of `analysis.identification` is not used, because it cannot shorten a step, keep the
        loads positive, or sort the axles again after a step.
        """
        count, damping = len(axles), _FIRST_DAMPING
        chi_square, normal, slope = self._linearised(axles)
        for _ in range(_STEPS):
            step = _solved(normal, slope, damping)
            if step @ slope < _CONVERGED:
                break
            loads, times, speeds = np.split(step, [count, 2 * count])
            moves = np.abs(times * axles.speeds[axles.vehicle_of]).max() / _LARGEST_MOVE
            share = 1 / max(1.0, moves, np.abs(speeds).max() / _LARGEST_SPEED_CHANGE)
            trial = replace(
                axles,
                times=axles.times + share * times,
                loads=np.maximum(axles.loads + share * loads, axles.loads / _LARGEST_LOAD_DROP),
                speeds=np.clip(axles.speeds * np.exp(share * speeds), -_SPEED_LIMIT, _SPEED_LIMIT),
            ).only(np.arange(count))
            trial_chi_square, trial_normal, trial_slope = self._linearised(trial)
            if trial_chi_square < chi_square:
                axles, chi_square, normal, slope = trial, trial_chi_square, trial_normal, trial_slope
                damping /= _DAMPING_FALL
            else:
                damping = max(_DAMPING_RISE * damping, _LEAST_RAISED_DAMPING)
        return AxleFit(axles, chi_square, _solved(normal, np.eye(len(normal))[:, :count])[:count])


def _solved(normal: Array, right: Array, damping: float = 0.0) -> Array:
    """For a symmetric matrix whose rows differ widely in size."""
    scale = np.sqrt(np.diagonal(normal)) + 1e-300
    scaled = normal / np.outer(scale, scale) + (damping + _RIDGE) * np.eye(len(scale))
    return (np.linalg.solve(scaled, (right.T / scale).T).T / scale).T


def _evidence(matches: Spectra, sizes: Array, energy: float) -> Array:
    """For each speed; see `likely_speeds`. The prior is the one that would explain all the `energy`."""
    prior = energy / sizes.sum(axis=1, keepdims=True) + 1e-300
    return np.sum(np.abs(matches) ** 2 / (sizes + 1 / prior) - 2 * np.log1p(prior * sizes), axis=1)


def _peaks(scores: Array) -> NDArray[np.intp]:
    """The highest first."""
    padded = np.pad(scores, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((scores >= padded[:-2]) & (scores > padded[2:]))
    return peaks[np.argsort(-scores[peaks])]
