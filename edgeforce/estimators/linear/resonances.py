"""Tracks the frequencies under a load of unknown place, from the peaks of the resonances.

No sensor is redundant under such a load. A fit to the innovations would move the frequencies to wherever the load
looks most like its prior. So each mode's peak is fitted in the spectrum of a long segment (`resonance_peaks.py`),
and a small Kalman filter joins the peaks. Its states are the shift, and a constant offset for each higher mode:

    peak of mode m = shift + offset[m] + noise          offset[0] = 0

The constants marked "empirical" were chosen by trial, and have no derivation.
"""

import numpy as np

from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.estimators.linear.resonance_peaks import CENTRES, HALF_WIDTH, Peak, PeakFitter
from edgeforce.estimators.linear.tracking_state import WINDOW
from edgeforce.estimators.problem import Problem
from edgeforce.estimators.shifting import ringing_modes
from edgeforce.numerics.arrays import Array, Complex

_PERIODS = 80  # of the lowest mode in a segment, so that its lines are about 1 % apart
_FEWEST_WINDOWS = 4  # in a segment; with a whole number, the shift changes only between windows
_MOST_VALUES = 500_000  # samples times sensors in a segment; this bounds the memory and the time of a fit
_MOST_MODES = 4  # the lowest ones; this bounds the time of a fit
_HIGHEST_FREQUENCY = 0.8 * np.pi  # radians per sample; anti-alias filters distort the spectrum above it
_LEAST_PRESENT = 0.9  # fraction of a segment that a sensor must have read, to be used
_MOST_NOISE_GAIN = 5.0  # of a modal filter; a mode that needs more is too like its neighbours (empirical)

_OFFSET_STD = 0.015  # prior of a higher mode's offset: a model's frequencies are not all equally wrong
_FIRST_INFLATION = 2.0  # of a peak's variance, until its real scatter has been learnt (empirical)
_INFLATION_SEGMENTS = 50  # over which that scatter is averaged
_OUTLIER = 4.0  # standard deviations; a peak further off is not used, but counts towards a change
_CUSUM_LIMIT = 8.0  # standard deviations; one peak adds at most 3, so a change needs three peaks
_OFFSET_JUMP = 0.1  # variance that a sudden change adds to an offset, divided by the shift's (empirical)


class ResonanceTracker:
    """Takes at most `room` samples at a time. When `room` is 0, `corrected` must be called."""

    def __init__(self, problem: Problem, prior_variance: float) -> None:
        log_poles, self._shapes = ringing_modes(problem)
        self._problem, self._prior_variance = problem, prior_variance
        self._omega = np.abs(log_poles)  # radians per sample
        dampings = -log_poles.real / self._omega
        sensors = len(self._shapes)
        wanted = _PERIODS * 2 * np.pi / self._omega.min(initial=np.pi)
        length = WINDOW * max(_FEWEST_WINDOWS, int(min(wanted, _MOST_VALUES / sensors) // WINDOW))
        self._segment = np.zeros((length, sensors))
        self._taper = np.hanning(length + 2)[1:-1, None]
        modes = min(_MOST_MODES, int(np.sum(self._omega * np.exp(HALF_WIDTH) < _HIGHEST_FREQUENCY)))
        self._fitters = [PeakFitter(self._omega[mode], dampings[mode], length) for mode in range(modes)]
        self.reset()

    def reset(self) -> None:
        modes = len(self._fitters)
        self._filled = 0
        self._offsets = np.zeros(modes)
        self._covariance = np.diag([self._prior_variance, *[_OFFSET_STD**2] * (modes - 1)])
        """Of the shift, and then of the higher modes' offsets."""
        self._inflation = np.full(modes, _FIRST_INFLATION)
        """The real variance of each mode's peaks, divided by the fitted one."""
        self._recent_errors = np.zeros(modes)
        self._cusums = np.zeros((modes, 2))
        """Page's cumulative sums, for a rise and for a fall."""

    @property
    def room(self) -> int:
        return len(self._segment) - self._filled

    def take(self, samples: Array) -> None:
        self._segment[self._filled : self._filled + len(samples)] = samples
        self._filled += len(samples)

    def corrected(self, shift: float, variance: float) -> tuple[float, float, float]:
        """The Kalman update with a full segment. Returns the shift, its variance, and the size of any sudden change."""
        self._filled, jump = 0, 0.0
        self._covariance[0, 0] = max(variance, self._covariance[0, 0])
        for mode, peak in reversed(self._peaks()):  # the sharper peaks show a change first
            row = np.zeros(len(self._covariance))
            row[[0, mode]] = 1.0
            error = peak.shift - shift - self._offsets[mode]
            noise = peak.variance * self._inflation[mode]
            deviations = np.clip(error / np.sqrt(row @ self._covariance @ row + noise), -_OUTLIER, _OUTLIER)
            self._note_error(mode, error, deviations)
            if self._cusums.max() > _CUSUM_LIMIT:  # the structure has changed
                jump = abs(self._recent_errors[mode])
                self._cusums[:] = 0.0
                self._covariance += jump**2 * np.diag([1.0, *[_OFFSET_JUMP] * (len(row) - 1)])
            elif abs(deviations) == _OUTLIER:
                continue
            cross = self._covariance @ row
            gain = cross / (row @ cross + noise)
            self._covariance -= np.outer(gain, cross)
            self._offsets[1:] += gain[1:] * error
            shift += gain[0] * error
        return shift, float(self._covariance[0, 0]), jump

    def _note_error(self, mode: int, error: float, deviations: float) -> None:
        """Update the running statistics of one mode. `deviations` is `error` in standard deviations."""
        # The likelihood assumes a stationary load. Lorries come as a few hits, which scatter a peak more.
        growth = 1 + (deviations**2 - 1) / _INFLATION_SEGMENTS
        self._inflation[mode] = max(1.0, self._inflation[mode] * growth)
        self._recent_errors[mode] += (error - self._recent_errors[mode]) / 2
        self._cusums[mode] = np.maximum(self._cusums[mode] + np.array([deviations, -deviations]) - 1, 0.0)

    def _peaks(self) -> list[tuple[int, Peak]]:
        """The number and the peak of each mode that shows clearly in the segment."""
        is_read = np.abs(self._segment) < LARGEST_READING
        present = is_read.mean(axis=0) > _LEAST_PRESENT
        if not present.any():
            return []
        readings = np.where(is_read, self._segment, np.nan)[:, present]
        readings = readings * self._problem.sensor_factors[present]
        spectra = np.fft.rfft(np.nan_to_num(readings - np.nanmean(readings, axis=0)) * self._taper, axis=0)
        found = []
        for mode, fitter in enumerate(self._fitters):
            weights = self._modal_filter(mode, present)
            peak = None if weights is None else fitter.peak(spectra[fitter.band] @ weights)
            if peak is not None:
                found.append((mode, peak))
        return found

    def _modal_filter(self, mode: int, present: np.ndarray) -> Complex | None:
        """Weights on the sensors that pass this mode and block its neighbours; None if there are no good ones."""
        near = np.flatnonzero(np.abs(np.log(self._omega / self._omega[mode])) < HALF_WIDTH + CENTRES[-1])
        shape, others = self._shapes[present, mode], self._shapes[present][:, near[near != mode]]
        distinct = shape - others @ np.linalg.lstsq(others, shape)[0]
        if _MOST_NOISE_GAIN * np.linalg.norm(distinct) > np.linalg.norm(shape):
            return distinct.conj()
        return None
