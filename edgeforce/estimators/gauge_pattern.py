"""Finds a gauge whose factor has changed, under a load that may act anywhere and so can explain any one sample.

Over a whole passage or a few gusts, the ratios of the gauges' amplitudes are nearly fixed, whatever the load's size.
These ratios are a "pattern". There is one pattern below the lowest mode, and another at that mode. A different kind
of load may change one pattern; a change of a gauge's factor changes both.

The pattern is learnt early in the run. For each later window, and each gauge:

    d = log amplitude - learnt pattern                          the change
    r = d - median of the other gauges' d                       the residual
    evidence = max(0, evidence + c (r - c / 2) / scatter^2)     Page's CUSUM

The CUSUM adds up the log-likelihood ratio of a change `c` against no change. There is one for each sign of `r`, and
it uses the pattern that gives less evidence. It decides at `-log(FALSE_ALARM_RATE)`. If the windows are independent,
false alarms are then on average at least `1 / FALSE_ALARM_RATE` windows apart.

The constants marked "empirical" were chosen by trial, and have no derivation.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
import scipy.fft

from edgeforce.estimators.false_alarms import FALSE_ALARM_RATE
from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.estimators.problem import Problem
from edgeforce.estimators.shifting import ringing_modes
from edgeforce.numerics.arrays import Array
from edgeforce.rig.frame import Frame
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.schema import Rig


class _Band(NamedTuple):
    """A frequency band, in multiples of the lowest natural frequency."""

    low: float
    high: float
    least_signal_to_noise: float
    """A gauge is used where its variance in the band exceeds this times that of its noise."""


_QUASI_STATIC = _Band(0.0, 0.5, 25.0)  # heat and creep lie here too, so the load must be well above the noise
_RESONANT = _Band(0.7, 1.4, 1.0)  # only a small part of the noise lies here

_PERIODS = 48  # of the lowest mode in a window: about ten seconds on a road bridge, which is a few passages
_FEWEST_SAMPLES = 512  # in a window, however stiff the structure is (empirical)
_MOST_SAMPLES = 4096  # a longer window is decimated; this bounds the time of a test
_GRID = 16  # samples: a window's length is a multiple of this, which makes its transform quick
_MOST_MISSING = 0.1  # fraction of a gauge's samples in a window; shorter gaps are interpolated

_CHANGE = math.log(1 / 0.85)  # the smallest that is looked for; a change of the traffic moves the ratios less
_LEAST_SCATTER = 0.02  # of a log amplitude, so that very regular traffic cannot make the test too sharp
_STANDARD_ERRORS = 6  # of the learnt pattern: a smaller change is not looked for (empirical)
_DECISION = -math.log(FALSE_ALARM_RATE)
_FEWEST_WINDOWS = 8  # for a decision, since one unusual vehicle can upset any single window
_LARGEST_STEP = _DECISION / _FEWEST_WINDOWS  # of the evidence, in one window
_SUSPICION = 2.5 * _LARGEST_STEP  # of the evidence: the error band grows from the third window on
_CLEAR_CULPRIT = 3  # leaving out the faulty gauge must divide the range of the changes by this (empirical)

_FIRST_TRAINING = 6  # windows that are learnt before any is tested
_MOST_TRAINING = 256  # windows; then the pattern is fixed, so that it cannot follow a slow decay
_RELEARN_RATIO = 8  # the pattern is learnt again when its windows have grown by one part in this
_SIGMA_PER_MEDIAN_DEVIATION = 1.48  # for a normal distribution


def watched_gauges(rig: Rig) -> list[int]:
    """Under an ambient load, the sensors of strain and displacement, if there are two to compare.

    On a structure that bends more than one way there are none: the pattern changes whenever the load turns.
    """
    if isinstance(rig.structure, Frame) or any(sensor.angle is not None for sensor in rig.sensors):
        return []
    gauges = [at for at, sensor in enumerate(rig.sensors) if KINDS[sensor.kind].sees_steady_load]
    return gauges if len(gauges) > 1 and any(force.is_ambient for force in rig.forces) else []


class _Pattern:
    """The gauges' logarithmic amplitudes in one band of frequency, without their common size."""

    def __init__(self, band: _Band, stated_noise: Array) -> None:
        self._band = band
        self._stated_noise = stated_noise
        self._training: list[Array] = []
        """The log amplitudes of each window that has been learnt."""
        self.waiting: deque[Array] = deque(maxlen=_MOST_TRAINING)
        """Windows to learn from, once it is clear that no fault began in them."""
        self._usual, self._scatter, self._learnt_from = np.zeros((3, len(stated_noise)))

    def changes(self, powers: Array, frequencies: Array, noise: Array, is_isolated: np.ndarray) -> Array:
        """`d` for each gauge; NaN for one that cannot be tested. `powers` is `(frequencies, gauges)`.

        A usable window is also added to `waiting`.
        """
        inside = (frequencies >= self._band.low) & (frequencies < self._band.high)
        variance = np.sum(powers[inside] - noise, axis=0) / len(powers)
        least = self._band.least_signal_to_noise * self._stated_noise
        amplitudes = np.log(np.maximum(variance, least / 100)) / 2
        is_loud = ~is_isolated & (variance > self._band.least_signal_to_noise * noise)
        if is_loud.sum() > 1 and len(self._training) < _MOST_TRAINING and not is_isolated.any():
            self.waiting.append(np.where(is_loud, amplitudes, np.nan))
        changes = np.where(self._learnt_from >= _FIRST_TRAINING, amplitudes - self._usual, np.nan)
        references = changes[is_loud & np.isfinite(changes)]
        changes -= np.median(references) if len(references) else np.nan
        # A gauge that has fallen silent is tested if it should have been loud.
        return np.where(np.exp(2 * (amplitudes - changes)) > least, changes, np.nan)

    def evidence(self, changes: Array, is_isolated: np.ndarray) -> Array:
        """`(2, gauges)`: the log-likelihood ratios of a rise and a fall; for an isolated gauge, of no change."""
        residuals = _residuals(changes[None], ~is_isolated)[0]
        windows = np.maximum(self._learnt_from, 1)
        # From few windows, neither the scatter nor the pattern is well known.
        variance = np.fmax(self._scatter, _LEAST_SCATTER) ** 2 * (1 + _FIRST_TRAINING / windows)
        change = np.maximum(_CHANGE, _STANDARD_ERRORS * np.sqrt(variance / windows))
        beyond = np.where(
            is_isolated, change / 2 - np.abs(residuals), np.array([residuals, -residuals]) - change / 2
        )
        return change * beyond / variance

    def learn(self) -> None:
        """Estimate the pattern and its scatter by medians. Each window's overall size is taken out first."""
        if len(self.waiting) <= len(self._training) // _RELEARN_RATIO:
            return
        self._training += self.waiting
        self.waiting.clear()
        amplitudes = np.array(self._training)
        self._learnt_from = np.sum(np.isfinite(amplitudes), axis=0)
        seen = self._learnt_from > 0
        amplitudes = amplitudes[:, seen]
        sizes = _median(amplitudes - self._usual[seen], axis=1)
        self._usual[seen] = _median(amplitudes - sizes[:, None], axis=0)
        deviations = np.abs(_residuals(amplitudes - self._usual[seen], np.ones(seen.sum(), bool)))
        self._scatter[seen] = _SIGMA_PER_MEDIAN_DEVIATION * _median(deviations, axis=0)


class GaugePattern:
    """Its decisions fall on fixed samples, so results do not depend on how samples are blocked."""

    def __init__(self, rig: Rig, problem: Problem) -> None:
        self._gauges = watched_gauges(rig)
        sensors = [rig.sensors[at] for at in self._gauges]
        self._noise = np.array([((sensor.noise or 0.0) / sensor.scale) ** 2 for sensor in sensors])
        self._lowest = max(ringing_modes(problem)[0].imag.min(initial=np.pi), 1e-4)  # radians a sample
        length = max(round(_PERIODS * 2 * np.pi / self._lowest), _FEWEST_SAMPLES)
        self._stride = math.ceil(length / _MOST_SAMPLES)
        self._window = np.zeros((length // self._stride, len(sensors)))
        self.reset()

    def reset(self) -> None:
        self.faulty: list[int] = []
        """The gauges to leave out, by their places among the rig's sensors."""
        self.uncertainty = 0.0
        """The relative error of the results while the pattern seems changed and no gauge is identified."""
        self.disagrees = False
        """Whether it is certain that the pattern has changed, and still no gauge is identified."""
        self.room = len(self._window) * self._stride
        """Samples that may be taken before the next decision."""
        self._patterns = [_Pattern(band, self._noise) for band in (_QUASI_STATIC, _RESONANT)]
        self._latest: deque[Array] = deque(maxlen=_FEWEST_WINDOWS)
        """The changes `d` of the latest windows."""
        self._evidence = np.zeros((2, len(self._gauges)))
        """The CUSUMs for a rise and for a fall."""

    def can_spare(self, sensors: list[int], isolated: list[int]) -> bool:
        """Whether at least half of the gauges remain without these."""
        return 2 * len(set(self._gauges) - {*sensors, *isolated}) >= len(self._gauges)

    def take(self, samples: Array) -> None:
        """At most `room` samples of all the sensors, as recorded."""
        taken = len(self._window) * self._stride - self.room
        kept = samples[-taken % self._stride :: self._stride]
        first = math.ceil(taken / self._stride)
        self._window[first : first + len(kept)] = kept.take(self._gauges, axis=1)
        self.room -= len(samples)
        if self.room:
            return
        window = _without_gaps(self._window)
        window -= _median(window[::_GRID], axis=0)
        # The window ends where it is quietest, so that a passage is rarely cut. The rest begins the next.
        half = len(window) // 2
        ends = np.arange(half // _GRID + 1, len(window) // _GRID) * _GRID
        end = int(ends[np.argmin(np.fmax(window[ends] ** 2, 0.0) @ (1 / self._noise))])
        self._window[: len(window) - end] = self._window[end:].copy()
        self.room = end * self._stride
        self._test_window(window[:end])

    def _test_window(self, window: Array) -> None:
        powers = scipy.fft.dct(window, norm="ortho", axis=0)[2:] ** 2  # without the mean and the trend
        # In multiples of the lowest natural frequency. The highest quarter holds only noise.
        frequencies = np.arange(2, len(window)) * np.pi / (len(window) * self._stride * self._lowest)
        noise = np.fmax(self._noise, powers[-len(powers) // 4 :].mean(axis=0))
        is_isolated = np.array([gauge in self.faulty for gauge in self._gauges])
        changes = np.array([each.changes(powers, frequencies, noise, is_isolated) for each in self._patterns])
        if np.isfinite(changes).sum(axis=1).max() > 1:
            ratios = [
                each.evidence(change, is_isolated)
                for each, change in zip(self._patterns, changes, strict=True)
            ]
            self._latest.append(_median(changes, axis=0))
            # Either pattern can show that a factor is right; only both can show that it is wrong.
            steps = np.where(is_isolated, np.fmax(*ratios), np.fmin(*ratios))
            self._add_evidence(np.nan_to_num(steps).clip(-_LARGEST_STEP, _LARGEST_STEP), is_isolated)
        if self._evidence.max() < _LARGEST_STEP / 2:
            for pattern in self._patterns:
                pattern.learn()

    def _add_evidence(self, steps: Array, is_isolated: np.ndarray) -> None:
        self._evidence = np.clip(self._evidence + steps, 0.0, _DECISION)
        is_decided = np.isclose(self._evidence.max(axis=0), _DECISION)
        for gauge in np.flatnonzero(is_decided & is_isolated):
            self.faulty.remove(self._gauges[gauge])
            self._evidence[:, gauge] = 0.0
        self.uncertainty = 0.0
        if self._evidence[:, ~is_isolated].max() > _SUSPICION:
            self._find_culprit(is_decided, is_isolated)
        self.disagrees = bool(self.uncertainty and (self.disagrees or is_decided[~is_isolated].any()))

    def _find_culprit(self, is_decided: np.ndarray, is_isolated: np.ndarray) -> None:
        """Isolate the gauge without which the others agree. Until there is one, the error band covers the change."""
        for pattern in self._patterns:
            pattern.waiting.clear()
        windows = round(self._evidence[:, ~is_isolated].max() / _LARGEST_STEP)
        changes = _median(np.array(self._latest)[-windows:], axis=0)
        gauges = np.flatnonzero(~is_isolated & np.isfinite(changes))
        extent = float(np.ptp(changes[gauges])) if len(gauges) else 0.0
        self.uncertainty = extent / 2
        if len(gauges) > 2:
            rest = [np.ptp(np.delete(changes[gauges], at)) for at in range(len(gauges))]
            culprit = gauges[np.argmin(rest)]
            if is_decided[culprit] and min(rest) < extent / _CLEAR_CULPRIT:
                self.faulty.append(self._gauges[culprit])
                self._evidence[:], self.uncertainty = 0.0, 0.0


def _without_gaps(window: Array) -> Array:
    """A copy, in which a gauge with long gaps is all NaN."""
    window, is_read = window.copy(), np.abs(window) < LARGEST_READING
    if is_read.all():
        return window
    for gauge in np.flatnonzero(~is_read.all(axis=0)):
        read = np.flatnonzero(is_read[:, gauge])
        is_working = len(read) > (1 - _MOST_MISSING) * len(window)
        window[:, gauge] = np.interp(range(len(window)), read, window[read, gauge]) if is_working else np.nan
    return window


def _median(values: Array, axis: int) -> Array:
    """Of those that are not NaN; NaN if there are none. NumPy's own is slow on small arrays, and warns."""
    ordered, counts = np.sort(values, axis), np.sum(~np.isnan(values), axis, keepdims=True)
    middle = np.concatenate([(counts - 1) // 2, counts // 2], axis)
    return np.take_along_axis(ordered, middle, axis).mean(axis)


def _residuals(changes: Array, is_trusted: np.ndarray) -> Array:
    """`(windows, gauges)`: each change minus the median of the other trusted ones."""
    is_other = is_trusted & ~np.eye(len(is_trusted), dtype=bool)
    return changes - _median(np.where(is_other, changes[:, None, :], np.nan), axis=2)
