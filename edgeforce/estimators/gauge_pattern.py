"""Finds a gauge whose factor has changed, where the load may act anywhere and so explains any one sample.

Over a whole passage or a few gusts, the gauges' amplitudes stand in nearly fixed ratios, whatever the load's size.
The logarithms of the amplitudes, less the pattern that was learnt early in the run, are `d`. Each gauge's residual
is `r = d - median of the others' d`. Page's CUSUM adds up the log-likelihood ratio of a change `c` against none,

    g = max(0, g + c (r - c / 2) / scatter^2),

for each sign of `r`. It decides at `-log(FALSE_ALARM_RATE)`, so that false alarms are at least `1 / FALSE_ALARM_RATE`
windows apart on average if the windows are independent.
"""

import math
from collections import deque

import numpy as np

from edgeforce.estimators.false_alarms import FALSE_ALARM_RATE
from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.estimators.problem import Problem
from edgeforce.estimators.shifting import ringing_modes
from edgeforce.numerics.arrays import Array
from edgeforce.rig.schema import Rig

_PERIODS = 48  # of the lowest mode in a window: some ten seconds on a road bridge, which is a few passages
_FEWEST_SAMPLES = 512
_MOST_SAMPLES = 4096  # a longer window keeps only every so many
_LOUD = 25.0  # a gauge's variance over its noise, from which its amplitude is of use
_CHANGE = math.log(1 / 0.85)  # the least that is looked for; a change of the traffic moves the ratios less
_LEAST_SCATTER = 0.02
_DECISION = -math.log(FALSE_ALARM_RATE)
_WITNESSES = 8  # windows that a decision needs at least, since one odd vehicle can upset any one
_SUSPICION = 2.5 / _WITNESSES * _DECISION  # from the third window on, the band grows and nothing is learnt
_FIRST_LESSONS = 6  # windows that are learnt before any is tested
_MOST_LESSONS = 256  # then the pattern is fixed, so that it cannot follow a slow decay
_SIGMA_PER_MEDIAN_DEVIATION = 1.48


def watched_gauges(rig: Rig) -> list[int]:
    """Under an ambient load, the sensors of strain and displacement, if there are two to compare."""
    gauges = [at for at, sensor in enumerate(rig.sensors) if sensor.kind in ("strain", "displacement")]
    return gauges if len(gauges) > 1 and any(force.kind == "ambient" for force in rig.forces) else []


class GaugePattern:
    """Its decisions fall on fixed samples, so results do not depend on how samples are blocked."""

    def __init__(self, rig: Rig, problem: Problem) -> None:
        self._gauges = watched_gauges(rig)
        sensors = [rig.sensors[at] for at in self._gauges]
        self._noise = np.array([((sensor.noise or 0.0) / sensor.scale) ** 2 for sensor in sensors])
        lowest = max(ringing_modes(problem)[0].imag.min(initial=np.pi), 1e-4)  # radians a sample
        length = max(round(_PERIODS * 2 * np.pi / lowest), _FEWEST_SAMPLES)
        self._stride = math.ceil(length / _MOST_SAMPLES)
        self._window = np.zeros((length // self._stride, len(sensors)))
        self.reset()

    def reset(self) -> None:
        self.faulty: list[int] = []
        """The gauges to leave out, by their places among the rig's sensors."""
        self.uncertainty = 0.0
        """Of the results, as a share, while the pattern seems to have changed and no one gauge is blamed."""
        self.room = len(self._window) * self._stride
        """Samples that may be taken before the next decision."""
        self._lessons: list[Array] = []
        self._untested: deque[Array] = deque(maxlen=_MOST_LESSONS)
        self._latest: deque[Array] = deque(maxlen=_WITNESSES)
        self._pattern, self._scatter, self._learnt_from = np.zeros((3, len(self._gauges)))
        self._evidence = np.zeros((2, len(self._gauges)))

    def take(self, samples: Array) -> None:
        """At most `room` samples of all the sensors, as recorded."""
        taken = len(self._window) * self._stride - self.room
        kept, first = samples[-taken % self._stride :: self._stride], -(-taken // self._stride)
        self._window[first : first + len(kept)] = kept[:, self._gauges]
        self.room -= len(samples)
        if self.room:
            return
        window = np.where(np.abs(self._window) < LARGEST_READING, self._window, np.nan)
        is_working = np.isnan(window).mean(axis=0) < 0.1
        window[:, ~is_working] = 0.0
        window -= np.nanmedian(window, axis=0)
        # The window ends where it is stillest, so that a passage is rarely cut. The rest begins the next.
        half = len(window) // 2
        end = half + int(np.argmin(np.nansum(window[half:] ** 2 / self._noise, axis=1)))
        self._window[: len(window) - end] = self._window[end:].copy()
        self.room = end * self._stride
        self._judge(window[:end], is_working)

    def _judge(self, window: Array, is_working: np.ndarray) -> None:
        noise = np.fmax(self._noise, np.nanmean(np.diff(window, 2, axis=0) ** 2, axis=0) / 6)
        variance = np.nanvar(window, axis=0)
        amplitudes = np.log(np.maximum(variance - noise, self._noise)) / 2
        is_out = np.isin(self._gauges, self.faulty)
        is_loud = is_working & ~is_out & (variance > _LOUD * noise)
        is_known = is_working & (self._learnt_from >= _FIRST_LESSONS)
        if (is_loud & is_known).any():
            changes = amplitudes - self._pattern
            changes -= np.median(changes[is_loud & is_known])
            # A gauge that has fallen silent is judged by how loud it should have been.
            should_be_loud = np.exp(2 * (amplitudes - changes)) > _LOUD * self._noise
            self._test(np.where(is_known & should_be_loud, changes, np.nan), is_out)
        if is_loud.sum() > 1 and len(self._lessons) < _MOST_LESSONS and not self.faulty:
            self._untested.append(np.where(is_loud, amplitudes, np.nan))
            if self._evidence.max() < _DECISION / _WITNESSES / 2:  # this may be the start of a fault
                self._learn()

    def _learn(self) -> None:
        """The pattern and its scatter, by medians. A window's own size is taken out first."""
        self._lessons += self._untested
        self._untested.clear()
        lessons = np.array(self._lessons)
        self._learnt_from = np.sum(np.isfinite(lessons), axis=0)
        seen = self._learnt_from > 0
        lessons = lessons[:, seen]
        sizes = np.nanmedian(lessons - self._pattern[seen], axis=1, keepdims=True)
        self._pattern[seen] = np.nanmedian(lessons - sizes, axis=0)
        deviations = np.abs(_residuals(lessons - self._pattern[seen], np.ones(seen.sum(), bool)))
        self._scatter[seen] = _SIGMA_PER_MEDIAN_DEVIATION * np.nanmedian(deviations, axis=0)

    def _test(self, changes: Array, is_out: np.ndarray) -> None:
        if np.sum(np.isfinite(changes)) < 2 or not np.isfinite(changes[~is_out]).any():
            return
        self._latest.append(changes)
        residuals, lessons = _residuals(changes[None], ~is_out)[0], np.maximum(self._learnt_from, 1)
        # From few lessons, neither the scatter nor the pattern is well known.
        variance = np.maximum(self._scatter, _LEAST_SCATTER) ** 2 * (1 + _FIRST_LESSONS / lessons)
        change = np.maximum(_CHANGE, 6 * np.sqrt(variance / lessons))
        beyond = np.where(is_out, change / 2 - np.abs(residuals), [residuals, -residuals] - change / 2)
        steps = np.clip(change * beyond / variance, -_DECISION / _WITNESSES, _DECISION / _WITNESSES)
        self._evidence = np.clip(self._evidence + np.nan_to_num(steps), 0.0, 1.001 * _DECISION)
        is_decided = self._evidence.max(axis=0) > 0.999 * _DECISION
        for gauge in np.flatnonzero(is_decided & is_out):
            self.faulty.remove(self._gauges[gauge])
            self._evidence[:, gauge] = 0.0
        self.uncertainty = 0.0
        if self._evidence[:, ~is_out].max() > _SUSPICION:
            self._blame(is_decided & ~is_out, is_out)

    def _blame(self, is_decided: np.ndarray, is_out: np.ndarray) -> None:
        """Name the gauge without which the others agree. Until there is one, the band owns the change."""
        self._untested.clear()
        witnesses = round(self._evidence[:, ~is_out].max() / _DECISION * _WITNESSES)
        latest = np.array(self._latest)[-witnesses:]
        gauges = np.flatnonzero(~is_out & np.isfinite(latest).any(axis=0))
        if len(gauges) < 2:
            return
        changes = np.nanmedian(latest[:, gauges], axis=0)
        spread = float(np.ptp(changes))
        self.uncertainty = spread / 2
        if len(gauges) > 2:
            rest = [np.ptp(np.delete(changes, at)) for at in range(len(gauges))]
            odd = gauges[np.argmin(rest)]
            if is_decided[odd] and min(rest) < spread / 3:
                self.faulty.append(self._gauges[odd])
                self._evidence[:], self.uncertainty = 0.0, 0.0


def _residuals(changes: Array, is_trusted: np.ndarray) -> Array:
    """`(windows, gauges)`: each less the median of the other trusted ones; NaN where there are none."""
    is_other = is_trusted & ~np.eye(len(is_trusted), dtype=bool)
    others = np.sort(np.where(is_other, changes[:, None, :], np.nan), axis=2)  # NaN goes last
    counts = np.sum(np.isfinite(others), axis=2, keepdims=True)
    middle = np.take_along_axis(others, np.concatenate([(counts - 1) // 2, counts // 2], axis=2), axis=2)
    return changes - middle.mean(axis=2)
