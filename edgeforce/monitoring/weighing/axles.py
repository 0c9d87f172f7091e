"""Fits axles to a passage by Moses' method: the readings are a sum of influence lines, one for each axle.

An axle of weight P, which is at the lines' centre at time t and has its vehicle's speed v, adds

    P exp(-2 pi i f t) Line(f / v) / |v|

to the gauges' spectra. `search` decides which axles there are; this module fits their figures.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from edgeforce.estimators.passage_spectrum import PassageSpectrum, Spectra, flattened, whitened
from edgeforce.numerics.arrays import Array
from edgeforce.structures.influence import FASTEST, Crossing

_GRID = 0.25  # m between the places at which an axle is tried
_NUDGE = 1e-3  # of a speed, for its derivative
_LARGEST_MOVE = 0.7  # m in one step: half the way to a tandem's other axle
_LARGEST_SPEED_CHANGE = 0.1
_STEPS = 12
_SETTLED = 1.0  # of chi²: a smaller gain is far below any decision
_RESCALING = 0.1  # one standard deviation of the change that `rescaled` makes
_SLOW_ERROR = 0.005  # of the slow signal
_CALL = 1000  # units of `work` that any step takes
_RIDGE = 1e-10
_SCANNED_AT_ONCE = 200_000  # values, which bounds the memory


@dataclass(frozen=True)
class Axles:
    """`(axles,)` each, but `speeds`."""

    times: Array
    loads: Array
    owners: NDArray[np.intp]
    """Each axle's vehicle."""
    speeds: Array
    """`(vehicles,)`."""

    def __len__(self) -> int:
        return len(self.times)

    def only(self, kept: NDArray[np.bool_] | NDArray[np.intp]) -> "Axles":
        """Those axles, by vehicle and then by time. A vehicle with none is gone."""
        times, loads, owners = self.times[kept], self.loads[kept], self.owners[kept]
        order = np.lexsort((times, owners))
        vehicles, owners = np.unique(owners[order], return_inverse=True)
        return Axles(times[order], loads[order], owners, self.speeds[vehicles])

    @property
    def spacings(self) -> Array:
        """m from each axle to the next; infinite from one vehicle to another."""
        metres = np.diff(self.times) * np.abs(self.speeds[self.owners[1:]])
        return np.where(np.diff(self.owners) == 0, metres, np.inf)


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
        """With each vehicle's weight from the slow part of the signal, to which no vibration adds."""
        slow = self._spectrum.slow_weights
        parts, data = flattened(self._responses(axles) * slow), flattened(self._spectrum.values * slow)
        prior = (_SLOW_ERROR / _RESCALING) ** 2 * (data @ data) * np.eye(len(parts))
        changes = np.linalg.solve(parts @ parts.T + prior, parts @ (data - parts.sum(axis=0)))
        return replace(axles, loads=axles.loads * np.maximum(1 + changes, _RESCALING)[axles.owners])

    @staticmethod
    def _trains(axles: Axles, delays: Spectra) -> Spectra:
        """`(vehicles, frequencies)`: the spectrum of each vehicle's row of axles."""
        return (axles.owners == np.arange(len(axles.speeds))[:, None]) * axles.loads @ delays

    def likely_speeds(self, known: Axles | None, count: int) -> Array:
        """Speeds that may explain what the `known` axles leave, with any row of axles.

        At each frequency the gauges' ratios depend on the speed alone. With k the whitened response to one axle
        and a prior variance s of the row's spectrum, the evidence is the sum of
        |k' y|² / (k' k + 1 / s) - 2 log(1 + s k' k).

        A lone known vehicle may have taken much of another's signal. Its row of axles is therefore set free too,
        by taking its k out of y and out of each trial k.
        """
        left = self._data - (whitened(self.response(known), self._weights) if known else 0.0)
        forward = self._crossing.from_left.trial_speeds(self._spectrum.seconds)
        speeds = np.concatenate([forward, -forward[::-1]])
        lone = self._passing(known.speeds)[0] if known and len(known.speeds) == 1 else None
        scores = []
        for part in np.array_split(speeds, 1 + len(speeds) * left.size // _SCANNED_AT_ONCE):
            passing = self._passing(part)
            sizes = np.einsum("sfg,sfg->sf", passing, passing.conj()).real
            matches = np.einsum("sfg,fg->sf", passing.conj(), left)
            own = [_evidence(matches, sizes, np.sum(np.abs(left) ** 2))]
            if lone is not None:
                shared = np.einsum("sfg,fg->sf", passing.conj(), lone)
                taken = shared / (np.sum(np.abs(lone) ** 2, axis=1) + 1e-300)
                matches -= taken * np.sum(lone.conj() * left, axis=1)
                apart = np.maximum(sizes - (taken * shared.conj()).real, _RIDGE * sizes)
                own.append(_evidence(matches, apart, np.sum(np.abs(left) ** 2)))
            scores.append(own)
        self.work += len(speeds) * len(left) // 2
        return speeds[np.unique(np.concatenate([_peaks(score)[:count] for score in np.hstack(scores)]))]

    def on_grid(self, speeds: Array, most: int) -> tuple[Axles, float]:
        """The best loads, none negative, on a grid of times at each of these speeds; and their chi².

        This is Lawson and Hanson's method. The products of two columns depend only on their lag, so one Fourier
        transform gives them all.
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
            slopes = (matches - loads @ products[: len(chosen)]) / norms
            slopes[chosen] = 0.0
            self.work += _CALL // 3 + len(chosen) * (len(matches) + len(chosen) ** 2 // 10) // 200
            best = int(np.argmax(slopes))
            if slopes[best] <= 0 or (len(gains) > 3 and gains[-1] - gains[-4] < 1.0):
                break
            products[len(chosen)] = np.roll(by_lag[:, best // size], best % size, axis=1).ravel()
            chosen, loads = np.append(chosen, best), np.append(loads, 0.0)
            while len(chosen):
                wanted = _solved(products[: len(chosen), chosen], matches[chosen])
                if (wanted > 0).all():
                    loads = wanted
                    break
                ways = np.where(wanted <= 0, loads / np.maximum(loads - wanted, 1e-300), np.inf)
                gone, last = int(np.argmin(ways)), len(chosen) - 1
                loads = loads + ways[gone] * (wanted - loads)
                products[gone], chosen[gone], loads[gone] = products[last], chosen[last], loads[last]
                chosen, loads = chosen[:last], loads[:last]
            gains.append(float(loads @ matches[chosen]))
        axles = Axles(chosen % size * period / size, loads, chosen // size, speeds)
        return axles.only(loads > 0), float(np.sum(np.abs(self._data) ** 2)) - gains[-1]

    def _linearised(self, axles: Axles) -> tuple[float, Array, Array]:
        """chi², and the normal equations for a step in the loads, the times and the speeds' logarithms."""
        self.work += _CALL + len(axles) * len(self._turns) * (1 + len(axles) // 50)
        passing, nudged = np.split(self._passing(np.append(axles.speeds, axles.speeds * (1 + _NUDGE))), 2)
        delays = np.exp(np.outer(axles.times, self._turns))
        trains = self._trains(axles, delays)[..., None]
        by_load = passing[axles.owners] * delays[..., None]
        by_time = by_load * np.outer(axles.loads, self._turns)[..., None]
        slopes = flattened(np.concatenate([by_load, by_time, trains * (nudged - passing) / _NUDGE]))
        left = flattened(self._data - np.sum(trains * passing, axis=0))
        return float(left @ left), slopes @ slopes.T, slopes @ left

    def refined(self, axles: Axles) -> AxleFit:
        """The loads, times and speeds together, by Gauss and Newton's method with Marquardt's damping."""
        count, damping = len(axles), 1e-6
        chi_square, normal, slope = self._linearised(axles)
        for _ in range(_STEPS):
            step = _solved(normal, slope, damping)
            if step @ slope < _SETTLED:
                break
            loads, times, speeds = np.split(step, [count, 2 * count])
            moves = np.abs(times * axles.speeds[axles.owners]).max() / _LARGEST_MOVE
            share = 1 / max(1.0, moves, np.abs(speeds).max() / _LARGEST_SPEED_CHANGE)
            trial = replace(
                axles,
                times=axles.times + share * times,
                loads=np.maximum(axles.loads + share * loads, axles.loads / 10),
                speeds=np.clip(axles.speeds * np.exp(share * speeds), -1.5 * FASTEST, 1.5 * FASTEST),
            ).only(np.arange(count))
            if (found := self._linearised(trial))[0] < chi_square:
                axles, (chi_square, normal, slope), damping = trial, found, damping / 10
            else:
                damping = max(30 * damping, 1e-4)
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
