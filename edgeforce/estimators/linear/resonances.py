"""Following the frequencies under a load of unknown place, from the resonances' peaks.

No sensor is spare under such a load, so the innovations would pull the frequencies towards whatever makes the load
look like its prior. Here each mode's peak is fitted by Whittle's likelihood, over a load whose spectrum is any power
of the frequency. A small Kalman filter joins the peaks: the shift is the lowest mode's, and each other mode lies off
it by a constant that is learned.
"""

from functools import cache

import numpy as np

from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.estimators.linear.tracking_kernels import WINDOW
from edgeforce.estimators.problem import Problem
from edgeforce.estimators.shifting import ringing_modes
from edgeforce.numerics.arrays import Array, Complex

_PERIODS, _MOST_VALUES, _MOST_MODES = 80, 500_000, 4  # of the lowest mode in a segment; samples times sensors
# Frequencies are natural logarithms of their ratio to the model's.
_STEP, _HALF_WIDTH = 0.004, 0.22
_CELLS = np.arange(-_HALF_WIDTH, _HALF_WIDTH + _STEP / 2, _STEP)
_CENTRES = _CELLS[np.abs(_CELLS) < 0.135]
_DAMPINGS = 0.003 * 2.0 ** np.arange(5)
_SLOPES, _FLOORS = np.array([-12.0, -6.0, -2.0, 2.0, 6.0]), np.array([1e-4, 3e-3, 0.03, 0.2])
_CLEAR_PEAK, _LARGEST_EXCESS = 10.0, 12.0  # log likelihood over no peak; of a line over the fitted spectrum
_MOST_NOISE_GAIN, _LEAST_REST = 5.0, 0.15
_LEAST_ERROR, _MODE_OFFSET, _FIRST_SCATTER = 0.0015, 0.015, 2.0
_FURTHEST, _CHANGE = 4.0, 8.0  # standard deviations


@cache
def _inverse_peaks() -> Array:
    """(centres, dampings, slopes and floors, cells): one over the spectrum of each peak that is tried."""
    centre, damping, slope, floor, cell = np.ix_(_CENTRES, _DAMPINGS, _SLOPES, _FLOORS, _CELLS)
    peak = np.exp(slope * (cell - centre)) / (1 + (np.sinh(cell - centre) / damping) ** 2)
    return (1 / (peak + floor)).astype(np.float32).reshape(len(_CENTRES), len(_DAMPINGS), -1, len(_CELLS))


def _without_a_sine(lines: Complex) -> Complex:
    """`lines` are neighbours in a Hann-tapered spectrum."""
    top, rest = int(np.argmax(np.abs(lines))), lines.copy()
    near = np.arange(max(top - 8, 0), min(top + 9, len(lines)))
    apart = near - top - np.linspace(-1, 1, 101)[:, None]
    sines = (np.sinc(apart) + (np.sinc(apart - 1) + np.sinc(apart + 1)) / 2) * np.exp(-1j * np.pi * apart)
    sines /= np.linalg.norm(sines, axis=1, keepdims=True)
    best = sines[np.argmax(np.abs(sines.conj() @ lines[near]))]
    rest[near] -= best * np.vdot(best, lines[near])
    return rest


class ResonanceTracker:
    """Takes at most `room` samples at a time. When there is none left, `corrected` must be called."""

    def __init__(self, problem: Problem, first_variance: float) -> None:
        turns, self._shapes = ringing_modes(problem)
        self._problem, self._omega, self._first_variance = problem, np.abs(turns), first_variance
        self._dampings = np.maximum(-turns.real / self._omega, _DAMPINGS[0])
        sensors, wanted = len(self._shapes), _PERIODS * 2 * np.pi / self._omega.min(initial=np.pi)
        length = WINDOW * max(4, int(min(wanted, _MOST_VALUES / sensors) // WINDOW))
        self._segment, self._taper = np.zeros((length, sensors)), np.hanning(length + 2)[1:-1, None]
        modes = min(_MOST_MODES, np.count_nonzero(self._omega * np.exp(_HALF_WIDTH) < 0.8 * np.pi))
        self._lines, self._cells, self._costs = [], [], []
        logs = np.log(2 * np.pi * np.arange(1, length // 2) / length)
        for omega, damping in zip(self._omega[:modes], self._dampings, strict=False):
            lines = np.flatnonzero(np.abs(logs - np.log(omega)) < _HALF_WIDTH)
            cells = np.round((logs[lines] - np.log(omega) + _HALF_WIDTH) / _STEP).astype(int)
            counts = np.bincount(cells, minlength=len(_CELLS))
            prior = np.log(_DAMPINGS / damping)[:, None] ** 2 / 0.5
            self._lines.append(lines + 1)
            self._cells.append(cells)
            self._costs.append(np.array([prior - np.log(each) @ counts for each in _inverse_peaks()]))
        self.reset()

    def reset(self) -> None:
        modes = len(self._lines)
        self._filled, self._offsets, self._recent = 0, np.zeros(modes), np.zeros(modes)
        self._scatter, self._runs = np.full(modes, _FIRST_SCATTER), np.zeros((modes, 2))
        # The first state is the shift, and the others are the higher modes' offsets from it.
        self._covariance = np.diag([self._first_variance, *[_MODE_OFFSET**2] * (modes - 1)])

    @property
    def room(self) -> int:
        return len(self._segment) - self._filled

    def take(self, samples: Array) -> None:
        self._segment[self._filled : self._filled + len(samples)] = samples
        self._filled += len(samples)

    def corrected(self, shift: float, variance: float) -> tuple[float, float, float]:
        """After a full segment: the shift, as a share; its variance; and the size of any sudden change."""
        self._filled, jump = 0, 0.0
        self._covariance[0, 0] = max(variance, self._covariance[0, 0])
        for mode, seen, noise in reversed(self._peaks()):  # the sharper peaks show a change first
            row = np.zeros(len(self._covariance))
            row[[0, mode]] = 1.0
            error = seen - shift - self._offsets[mode]
            noise *= self._scatter[mode]
            deviations = np.clip(error / np.sqrt(row @ self._covariance @ row + noise), -_FURTHEST, _FURTHEST)
            # Lorries come as a few hits, which scatter a peak more than the steady load of the likelihood.
            self._scatter[mode] = max(1.0, self._scatter[mode] * (1 + (deviations**2 - 1) / 50))
            self._recent[mode] += (error - self._recent[mode]) / 2
            self._runs[mode] = np.maximum(self._runs[mode] + np.array([deviations, -deviations]) - 1, 0.0)
            if self._runs.max() > _CHANGE:  # Page's cumulative sum: the structure has changed
                jump, self._runs[:] = abs(self._recent[mode]), 0.0
                self._covariance += jump**2 * np.diag([1.0, *[0.1] * (len(row) - 1)])
            elif abs(deviations) == _FURTHEST:
                continue
            spread = self._covariance @ row
            gain = spread / (row @ spread + noise)
            self._covariance -= np.outer(gain, spread)
            self._offsets[1:] += gain[1:] * error
            shift += gain[0] * error
        return shift, float(self._covariance[0, 0]), jump

    def _peaks(self) -> list[tuple[int, float, float]]:
        """For each mode that shows clearly: its number, its shift and that shift's variance."""
        is_read = np.abs(self._segment) < LARGEST_READING
        present = is_read.mean(axis=0) > 0.9
        if not present.any():
            return []
        readings = (
            np.where(is_read, self._segment, np.nan)[:, present] * self._problem.sensor_factors[present]
        )
        spectra = np.fft.rfft(np.nan_to_num(readings - np.nanmean(readings, axis=0)) * self._taper, axis=0)
        found = []
        for mode, lines in enumerate(self._lines):
            weights = self._modal_filter(mode, present)
            if weights is not None and (peak := self._peak(mode, spectra[lines] @ weights)):
                found.append((mode, *peak))
        return found

    def _modal_filter(self, mode: int, present: np.ndarray) -> Complex | None:
        """Weights on the sensors that pass this mode and not its neighbours, if there are any such."""
        near = np.flatnonzero(np.abs(np.log(self._omega / self._omega[mode])) < _HALF_WIDTH + _CENTRES[-1])
        own, others = self._shapes[present, mode], self._shapes[present][:, near[near != mode]]
        apart = own - others @ np.linalg.lstsq(others, own)[0]
        return apart.conj() if _MOST_NOISE_GAIN * np.linalg.norm(apart) > np.linalg.norm(own) else None

    def _peak(self, mode: int, lines: Complex) -> tuple[float, float] | None:
        """A machine's hum is no resonance: the peak must outlast the removal of the best steady sine."""
        total = np.linalg.norm(lines)
        if len(lines) < 16 or not 0 < total < np.inf:
            return None
        rest = _without_a_sine(lines)
        if np.linalg.norm(rest) < _LEAST_REST * total or not self._fit(mode, rest):
            return None
        return self._fit(mode, lines)

    def _fit(self, mode: int, lines: Complex) -> tuple[float, float] | None:
        power = np.abs(lines) ** 2
        cells, power, peaks = self._cells[mode], power / power.mean(), _inverse_peaks()
        summed = np.bincount(cells, power, len(_CELLS)).astype(np.float32)
        levels = (peaks.reshape(-1, len(_CELLS)) @ summed).reshape(peaks.shape[:3]).astype(float) / len(power)
        costs = len(power) * np.log(levels) + self._costs[mode]
        best = np.unravel_index(np.argmin(costs), costs.shape)
        plain = np.exp(np.outer(np.arange(-30, 13, 2), _CELLS[cells]))
        no_peak = np.min(len(power) * np.log(np.mean(power / plain, axis=1)) + np.log(plain).sum(axis=1))
        is_sine = np.max(power * peaks[best][cells]) > _LARGEST_EXCESS * levels[best]
        if no_peak - costs[best] < _CLEAR_PEAK or is_sine or best[0] in (0, len(_CENTRES) - 1):
            return None
        # The taper ties neighbouring lines together, so each counts for half.
        chances = np.exp((costs[best] - costs) / 2).sum(axis=(1, 2))
        centre = np.average(_CENTRES, weights=chances)
        return float(np.expm1(centre)), np.average(
            (_CENTRES - centre) ** 2, weights=chances
        ) + _LEAST_ERROR**2
