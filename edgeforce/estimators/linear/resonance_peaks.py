"""Fits one resonance peak to the lines of a spectrum, by Whittle's likelihood.

Frequencies here are natural logarithms of the ratio to the mode's frequency in the model. At the frequency `u`, a
peak at `c` with the damping ratio `z` has the spectrum

    S(u) = exp(slope (u - c)) / (1 + (sinh(u - c) / z)^2) + floor

The slope allows for a load whose spectrum is any power of the frequency, and the floor for noise. With the best
level put in, the negative log-likelihood of the powers `P` of `n` lines is

    cost = n log(mean of P / S) + sum of log S

It is computed on a grid of centres, dampings, slopes and floors. The limits on the fit were chosen by trial.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from edgeforce.numerics.arrays import Array, Complex

_CELL_WIDTH = 0.004  # lines are summed in cells this wide: about the half width of the sharpest peak
HALF_WIDTH = 0.22  # of the band that is fitted: the largest shift, and the flank of a peak there
_CELLS = np.arange(-HALF_WIDTH, HALF_WIDTH + _CELL_WIDTH / 2, _CELL_WIDTH)
CENTRES = _CELLS[np.abs(_CELLS) < 0.135]  # a little beyond the largest shift that can be tracked, 12 %
_DAMPINGS = 0.003 * 2.0 ** np.arange(5)  # damping ratios from 0.3 to 4.8 %
_SLOPES = np.array([-12.0, -6.0, -2.0, 2.0, 6.0])  # powers of the frequency
_FLOORS = np.array([1e-4, 3e-3, 0.03, 0.2])  # fractions of the peak's height
_PLAIN_SLOPES = np.arange(-30, 13, 2)  # powers of the frequency, for a spectrum with no peak
_DAMPING_LOG_VARIANCE = 0.25  # prior: the true damping is within a factor of about 1.6 of the model's

_FEWEST_LINES = 16  # in the band; fewer cannot show the shape of a peak
_CLEAR_PEAK = 10.0  # log-likelihood by which a peak must beat a spectrum with no peak
_LARGEST_EXCESS = 12.0  # a line's power divided by the fitted spectrum; noise exceeds it once in e^12 lines
_LEAST_REST = 0.15  # of the band's amplitude, which must remain when the best sine is removed
_LEAST_STD = 0.0015  # of a peak's frequency, for the error of the assumed shape
_SINE_LINES = 8  # on each side of a sine; the Hann taper leaks almost nothing further


class Peak(NamedTuple):
    shift: float
    """0.01 means 1 % above the model's frequency."""
    variance: float


@cache
def _inverse_spectra() -> Array:
    """(centres, dampings, slopes and floors, cells): `1 / S` for each peak of the grid."""
    centre, damping, slope, floor, cell = np.ix_(CENTRES, _DAMPINGS, _SLOPES, _FLOORS, _CELLS)
    peak = np.exp(slope * (cell - centre)) / (1 + (np.sinh(cell - centre) / damping) ** 2)
    return (1 / (peak + floor)).astype(np.float32).reshape(len(CENTRES), len(_DAMPINGS), -1, len(_CELLS))


def _without_a_sine(lines: Complex) -> Complex:
    """Subtract the best steady sine within one line of the largest. `lines` are from a Hann-tapered spectrum."""
    top = int(np.argmax(np.abs(lines)))
    near = np.arange(max(top - _SINE_LINES, 0), min(top + _SINE_LINES + 1, len(lines)))
    apart = near - top - np.linspace(-1, 1, 101)[:, None]
    # The transform of the Hann taper, centred on each trial frequency.
    sines = (np.sinc(apart) + (np.sinc(apart - 1) + np.sinc(apart + 1)) / 2) * np.exp(-1j * np.pi * apart)
    sines /= np.linalg.norm(sines, axis=1, keepdims=True)
    best = sines[np.argmax(np.abs(sines.conj() @ lines[near]))]
    rest = lines.copy()
    rest[near] -= best * np.vdot(best, lines[near])
    return rest


class PeakFitter:
    """For one mode, and segments of one length."""

    def __init__(self, omega: float, damping: float, length: int) -> None:
        """The model's mode has the frequency `omega`, in radians per sample. `length` is in samples."""
        logs = np.log(2 * np.pi * np.arange(1, length // 2) / length)
        inside = np.flatnonzero(np.abs(logs - np.log(omega)) < HALF_WIDTH)
        self.band = inside + 1
        """The indices of the lines that `peak` takes, in the segment's `rfft`."""
        self._cells = np.round((logs[inside] - np.log(omega) + HALF_WIDTH) / _CELL_WIDTH).astype(int)
        counts = np.bincount(self._cells, minlength=len(_CELLS))
        prior = np.log(_DAMPINGS / max(damping, _DAMPINGS[0]))[:, None] ** 2 / (2 * _DAMPING_LOG_VARIANCE)
        self._fixed_costs = np.array([prior - np.log(each) @ counts for each in _inverse_spectra()])
        """The part of each cost that does not depend on the data."""

    def peak(self, lines: Complex) -> Peak | None:
        """None if there is no clear peak. A machine's tone is not one: a peak must remain when it is removed."""
        total = np.linalg.norm(lines)
        if len(lines) < _FEWEST_LINES or not 0 < total < np.inf:
            return None
        rest = _without_a_sine(lines)
        if np.linalg.norm(rest) < _LEAST_REST * total or self._fit(rest) is None:
            return None
        return self._fit(lines)

    def _fit(self, lines: Complex) -> Peak | None:
        power = np.abs(lines) ** 2
        power = power / power.mean()
        cells, inverse, count = self._cells, _inverse_spectra(), len(power)
        summed = np.bincount(cells, power, len(_CELLS)).astype(np.float32)
        levels = (inverse.reshape(-1, len(_CELLS)) @ summed).reshape(inverse.shape[:3]).astype(float) / count
        costs = count * np.log(levels) + self._fixed_costs
        best = np.unravel_index(np.argmin(costs), costs.shape)

        plain = np.exp(np.outer(_PLAIN_SLOPES, _CELLS[cells]))
        cost_without_peak = np.min(count * np.log(np.mean(power / plain, axis=1)) + np.log(plain).sum(axis=1))
        is_sine = np.max(power * inverse[best][cells]) > _LARGEST_EXCESS * levels[best]
        is_at_edge = best[0] in (0, len(CENTRES) - 1)
        if cost_without_peak - costs[best] < _CLEAR_PEAK or is_sine or is_at_edge:
            return None

        # The taper correlates neighbouring lines, so each counts for half.
        posterior = np.exp((costs[best] - costs) / 2).sum(axis=(1, 2))
        centre = np.average(CENTRES, weights=posterior)
        variance = np.average((CENTRES - centre) ** 2, weights=posterior)
        return Peak(float(np.expm1(centre)), variance + _LEAST_STD**2)
