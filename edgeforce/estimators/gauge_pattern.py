"""Finds a gauge whose factor has changed, where the load may act anywhere and so explains any one sample.

Over a whole passage or a few gusts, the gauges' amplitudes stand in nearly fixed ratios, whatever the load's size.
There is one such pattern below the lowest mode and another at it. Another kind of load may change one of them; a
gauge's factor changes both. The logarithms of the amplitudes, less the pattern that was learnt early in the run, are
the changes `d`. Each gauge's residual is `r = d - median of the others' d`. Page's CUSUM adds up the log-likelihood
ratio of a change `c` against none, for each sign of `r`, from the pattern that speaks least for it:

    evidence = max(0, evidence + c (r - c / 2) / scatter^2)

It decides at `-log(FALSE_ALARM_RATE)`. If the windows are independent, false alarms are then on average at least
`1 / FALSE_ALARM_RATE` windows apart.
"""

import math
from collections import deque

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

_PERIODS = 48  # of the lowest mode in a window: some ten seconds on a road bridge, which is a few passages
_FEWEST_SAMPLES = 512
_MOST_SAMPLES = 4096  # a longer window keeps only every so many
_GRID = 16  # a window's length is a multiple of this, which makes its transform quick
_MOST_MISSING = 0.1  # of a gauge's samples in a window; up to here they are interpolated
# Each band's edges over the lowest frequency, and the variance over a gauge's noise from which it is of use.
_QUASI_STATIC = 0.0, 0.5, 25.0  # heat and creep lie here too, so the load must stand well clear
_RESONANT = 0.7, 1.4, 1.0  # only a small part of the noise lies here
_CHANGE = math.log(1 / 0.85)  # the least that is looked for; a change of the traffic moves the ratios less
_LEAST_SCATTER = 0.02
_DECISION = -math.log(FALSE_ALARM_RATE)
_WITNESSES = 8  # windows that a decision needs at least, since one odd vehicle can upset any one
_LARGEST_STEP = _DECISION / _WITNESSES
_SUSPICION = 2.5 * _LARGEST_STEP  # the band grows from the third window on
_FIRST_LESSONS = 6  # windows that are learnt before any is tested
_MOST_LESSONS = 256  # then the pattern is fixed, so that it cannot follow a slow decay
_SIGMA_PER_MEDIAN_DEVIATION = 1.48


def watched_gauges(rig: Rig) -> list[int]:
    """Under an ambient load, the sensors of strain and displacement, if there are two to compare.

    On a structure that bends more than one way there are none: the pattern changes whenever the load turns.
    """
    if isinstance(rig.structure, Frame) or any(sensor.angle is not None for sensor in rig.sensors):
        return []
    gauges = [at for at, sensor in enumerate(rig.sensors) if KINDS[sensor.kind].sees_steady_load]
    return gauges if len(gauges) > 1 and any(force.is_ambient for force in rig.forces) else []


class _Pattern:
    """The gauges' logarithmic amplitudes in one band of frequency, but for a common size."""

    def __init__(self, band: tuple[float, float, float], stated_noise: Array) -> None:
        self._low, self._high, self._loud = band
        self._stated_noise = stated_noise
        self._lessons: list[Array] = []
        self.waiting: deque[Array] = deque(maxlen=_MOST_LESSONS)
        """Windows to learn from, once it is clear that no fault began in them."""
        self._usual, self._scatter, self._learnt_from = np.zeros((3, len(stated_noise)))

    def changes(self, powers: Array, frequencies: Array, noise: Array, is_out: np.ndarray) -> Array:
        """`(gauges,)`, NaN for one that cannot be judged. `powers` are `(frequencies, gauges)`."""
        inside = (frequencies >= self._low) & (frequencies < self._high)
        variance = np.sum(powers[inside] - noise, axis=0) / len(powers)
        least = self._loud * self._stated_noise
        amplitudes = np.log(np.maximum(variance, least / 100)) / 2
        is_loud = ~is_out & (variance > self._loud * noise)
        if is_loud.sum() > 1 and len(self._lessons) < _MOST_LESSONS and not is_out.any():
            self.waiting.append(np.where(is_loud, amplitudes, np.nan))
        changes = np.where(self._learnt_from >= _FIRST_LESSONS, amplitudes - self._usual, np.nan)
        references = changes[is_loud & np.isfinite(changes)]
        changes -= np.median(references) if len(references) else np.nan
        # A gauge that has fallen silent is judged by how loud it should have been.
        return np.where(np.exp(2 * (amplitudes - changes)) > least, changes, np.nan)

    def evidence(self, changes: Array, is_out: np.ndarray) -> Array:
        """`(2, gauges)`: the log-likelihood ratios of a rise and a fall; for a gauge that is out, of its return."""
        residuals, lessons = _residuals(changes[None], ~is_out)[0], np.maximum(self._learnt_from, 1)
        # From few lessons, neither the scatter nor the pattern is well known.
        variance = np.fmax(self._scatter, _LEAST_SCATTER) ** 2 * (1 + _FIRST_LESSONS / lessons)
        change = np.maximum(_CHANGE, 6 * np.sqrt(variance / lessons))
        beyond = np.where(
            is_out, change / 2 - np.abs(residuals), np.array([residuals, -residuals]) - change / 2
        )
        return change * beyond / variance

    def learn(self) -> None:
        """The pattern and its scatter, by medians. A window's own size is taken out first."""
        if len(self.waiting) <= len(self._lessons) // 8:  # so few would change little
            return
        self._lessons += self.waiting
        self.waiting.clear()
        lessons = np.array(self._lessons)
        self._learnt_from = np.sum(np.isfinite(lessons), axis=0)
        seen = self._learnt_from > 0
        lessons = lessons[:, seen]
        sizes = _median(lessons - self._usual[seen], axis=1)
        self._usual[seen] = _median(lessons - sizes[:, None], axis=0)
        deviations = np.abs(_residuals(lessons - self._usual[seen], np.ones(seen.sum(), bool)))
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
        """Of the results, as a share, while the pattern seems to have changed and no one gauge is blamed."""
        self.disagrees = False
        """Whether it is certain that the pattern has changed, and still no one gauge is blamed."""
        self.room = len(self._window) * self._stride
        """Samples that may be taken before the next decision."""
        self._patterns = [_Pattern(band, self._noise) for band in (_QUASI_STATIC, _RESONANT)]
        self._latest: deque[Array] = deque(maxlen=_WITNESSES)
        self._evidence = np.zeros((2, len(self._gauges)))

    def can_spare(self, sensors: list[int], isolated: list[int]) -> bool:
        """Whether at least half of the gauges remain without these."""
        return 2 * len(set(self._gauges) - {*sensors, *isolated}) >= len(self._gauges)

    def take(self, samples: Array) -> None:
        """At most `room` samples of all the sensors, as recorded."""
        taken = len(self._window) * self._stride - self.room
        kept, first = samples[-taken % self._stride :: self._stride], -(-taken // self._stride)
        self._window[first : first + len(kept)] = kept.take(self._gauges, axis=1)
        self.room -= len(samples)
        if self.room:
            return
        window = _without_gaps(self._window)
        window -= _median(window[::_GRID], axis=0)
        # The window ends where it is stillest, so that a passage is rarely cut. The rest begins the next.
        half = len(window) // 2
        ends = np.arange(half // _GRID + 1, len(window) // _GRID) * _GRID
        end = int(ends[np.argmin(np.fmax(window[ends] ** 2, 0.0) @ (1 / self._noise))])
        self._window[: len(window) - end] = self._window[end:].copy()
        self.room = end * self._stride
        self._judge(window[:end])

    def _judge(self, window: Array) -> None:
        powers = scipy.fft.dct(window, norm="ortho", axis=0)[2:] ** 2  # without the mean and the trend
        frequencies = np.arange(2, len(window)) * np.pi / (len(window) * self._stride * self._lowest)
        noise = np.fmax(self._noise, powers[-len(powers) // 4 :].mean(axis=0))
        is_out = np.array([gauge in self.faulty for gauge in self._gauges])
        changes = np.array([each.changes(powers, frequencies, noise, is_out) for each in self._patterns])
        if np.isfinite(changes).sum(axis=1).max() > 1:
            ratios = [each.evidence(own, is_out) for each, own in zip(self._patterns, changes, strict=True)]
            self._latest.append(_median(changes, axis=0))
            # Either pattern can show that a factor is right; only both can show that it is wrong.
            steps = np.where(is_out, np.fmax(*ratios), np.fmin(*ratios))
            self._weigh(np.nan_to_num(steps).clip(-_LARGEST_STEP, _LARGEST_STEP), is_out)
        if self._evidence.max() < _LARGEST_STEP / 2:
            for pattern in self._patterns:
                pattern.learn()

    def _weigh(self, steps: Array, is_out: np.ndarray) -> None:
        self._evidence = np.clip(self._evidence + steps, 0.0, _DECISION)
        is_decided = np.isclose(self._evidence.max(axis=0), _DECISION)
        for gauge in np.flatnonzero(is_decided & is_out):
            self.faulty.remove(self._gauges[gauge])
            self._evidence[:, gauge] = 0.0
        self.uncertainty = 0.0
        if self._evidence[:, ~is_out].max() > _SUSPICION:
            self._blame(is_decided, is_out)
        self.disagrees = bool(self.uncertainty and (self.disagrees or is_decided[~is_out].any()))

    def _blame(self, is_decided: np.ndarray, is_out: np.ndarray) -> None:
        """Name the gauge without which the others agree. Until there is one, the band owns the change."""
        for pattern in self._patterns:
            pattern.waiting.clear()
        witnesses = round(self._evidence[:, ~is_out].max() / _LARGEST_STEP)
        changes = _median(np.array(self._latest)[-witnesses:], axis=0)
        gauges = np.flatnonzero(~is_out & np.isfinite(changes))
        spread = float(np.ptp(changes[gauges])) if len(gauges) else 0.0
        self.uncertainty = spread / 2
        if len(gauges) > 2:
            rest = [np.ptp(np.delete(changes[gauges], at)) for at in range(len(gauges))]
            odd = gauges[np.argmin(rest)]
            if is_decided[odd] and min(rest) < spread / 3:
                self.faulty.append(self._gauges[odd])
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
    """`(windows, gauges)`: each less the median of the other trusted ones."""
    is_other = is_trusted & ~np.eye(len(is_trusted), dtype=bool)
    return changes - _median(np.where(is_other, changes[:, None, :], np.nan), axis=2)
