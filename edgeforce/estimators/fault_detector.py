"""Fault detection and isolation, on a window of samples at a time.

It answers two questions that the filter cannot answer from one sample:

- Are the model's frequencies wrong? The error band then grows. See `frequency_error`.
- Does one sensor disagree with all the others? It is then isolated: left out until it agrees again.

Under an ambient load any one window fits, so `GaugePattern` asks the second question over many windows.
`WindowSchedule` says when a window is due.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from edgeforce.estimators.frequency_error import PROBE, FrequencyError
from edgeforce.estimators.gauge_pattern import GaugePattern, watched_gauges
from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.estimators.guard_state import (
    UNEXPLAINED_WHEN_HEALTHY,
    channel_of,
    controls_of,
    settings_of,
    state_of,
)
from edgeforce.estimators.shifting import ShiftedProblems
from edgeforce.estimators.status import Status
from edgeforce.estimators.window_filter import WindowFilter, WindowFit
from edgeforce.estimators.window_schedule import SHORTEST_WINDOW, WindowSchedule
from edgeforce.numerics.arrays import Array
from edgeforce.rig.schema import Rig

# A "level" is a window's NIS for each sensor, divided by what is usual. A healthy window's is about 1.
# The limits on it are margins for the model's error, which were set by trial; chance alone stays far below them.
_FAULTY_LEVEL = 2.5  # above this, the detector looks for a faulty sensor...
_FAULTY_UNEXPLAINED = 1.5 * UNEXPLAINED_WHEN_HEALTHY  # ...if the guard confirms that no load is the cause
_LEAST_IMPROVEMENT = 2.0  # leaving out the faulty sensor divides the level by at least this
_LEAST_LEAD = 2.0  # and leaving out any other sensor gives a level at least so many times higher
_RETURN_FACTOR = 1.25  # an isolated sensor agrees again if it raises the level by less than this factor...
_RETURN_MARGIN = 0.3  # ...plus this much
_LEAST_RETURN_LOAD = 0.3  # of the load at which it failed: with no load, even a dead sensor agrees
_MOSTLY_FREQUENCY = 0.5  # of the NIS: if wrong frequencies explain more, no sensor is blamed
_CONFIRMATIONS = 2  # windows in a row that must name the same sensor, so that one event cannot
_MANY_SPIKES = 2  # between two windows: one spike is chance, and a second points to the sensor
_GLITCH_NIS = 30.0  # times the window's median: a larger NIS is a glitch, and counts only as this much
_MOST_MISSING = 0.1  # of a window: a sensor that lacks more is not judged

_MOST_WIDENING = 3.0  # the other sensors suffice if the forces' standard deviation grows by less than this...
_SMALL_STD = 0.1  # ...or stays below this share of their rms
_LARGEST_FREQUENCY_ERROR = 0.2  # of the force: the linearised error holds no further, so rows are flagged too

_MOST_SUSPECTS = 8  # sensors that are tried in one window, since each needs a filter of its own
_MOST_FILTERS = 3 * _MOST_SUSPECTS  # that are kept, which bounds the memory
_MOST_ISOLATIONS = 64  # that are kept for the caller to read
_SHIFT_DIGITS = 3  # a tracked shift is rounded to 0.1 %, so that filters can be used again


@dataclass(frozen=True)
class Isolation:
    """A sensor was left out, or taken back."""

    sample: int
    """Input samples since the estimator was reset."""
    sensor: int
    """Its place in the rig's order, from 0."""
    is_out: bool


class FaultDetector:
    """Its decisions fall on fixed samples, so results do not depend on how samples are blocked."""

    def __init__(self, rig: Rig, problems: ShiftedProblems, guard: Array, judges_frequencies: bool) -> None:
        """`judges_frequencies` is False where a tracker does that."""
        problem = problems.unshifted
        self._problems = problems
        self._controls = controls_of(guard)
        self._state = state_of(guard)
        self._settings = settings_of(guard)
        self._force_channels = [channel_of(guard, force) for force in range(len(rig.forces))]
        self._judges_frequencies = judges_frequencies and all(force.is_located for force in rig.forces)
        self._unknown_loads = len(problem.transition[problem.force_states])
        self._schedule = WindowSchedule(rig.sample_rate, problem.observation.shape, guard)
        self._filters: dict[tuple[float, bytes], WindowFilter] = {}
        self._rig_flags = self._controls.lasting_flags
        self._pattern = GaugePattern(rig, problem) if watched_gauges(rig) else None
        self._frequency = FrequencyError()
        self.may_isolate = True
        self.isolations: deque[Isolation] = deque(maxlen=_MOST_ISOLATIONS)
        self.reset()

    def reset(self) -> None:
        self._schedule.reset()
        self._frequency.forget()
        if self._pattern:
            self._pattern.reset()
        self.isolated: list[int] = []
        self.shift = 0.0
        """The relative shift of the frequencies that the estimator is using."""
        self.room = self._room()
        """Samples that may be taken before the next decision."""
        self._faulty: dict[int, float] = {}
        """Each sensor that the windows have found faulty, and the relative rms of the load when it failed."""
        self._suspect: int | None = None
        self._confirmations = 0
        self._spikes = 0
        self._load_level = 1.0
        """The window's mean square force, divided by its prior variance, and at least 1."""
        self._apply(0.0)

    def flag_every_row(self, flags: int) -> None:
        self._rig_flags |= flags

    def note_spike(self) -> None:
        """A sensor that is set aside again and again hides its fault from the guard, so that calls for a window."""
        self._spikes += 1
        if self._spikes >= _MANY_SPIKES:
            self._schedule.ask_for_window()

    def leaves_out(self, sensors: list[int]) -> bool:
        """These sensors have stepped as no load could make them. True if the next decision will isolate them.

        That is so under an ambient load, which would soon pass for the cause. Otherwise the windows will tell.
        """
        if not (self._pattern and self.may_isolate and self._pattern.can_spare(sensors, self.isolated)):
            return False
        self._faulty |= dict.fromkeys(sensors, 0.0)
        self._schedule.ask_for_window(is_urgent=True)
        return True

    def screened(self, samples: Array) -> Array:
        """A copy in which the isolated sensors are missing."""
        samples = samples.copy()
        samples[:, self.isolated] = np.nan
        return samples

    def took(self, samples: Array) -> None:
        """The estimator has taken these samples, at most `room`. It may have stopped with FAULT_CHECK."""
        window = self._schedule.take(samples)
        if self._pattern:
            is_due = len(samples) == self._pattern.room
            self._pattern.take(samples)
            if is_due:
                self._apply(self._controls.frequency_error)
        if window is not None:
            with np.errstate(all="ignore"):
                has_suspect = self._examine(window)
            if self._schedule.is_growing:  # the next window holds these samples too
                self._frequency.forget()
            is_watchful = bool(self._faulty or self._controls.frequency_error or self._state.is_misfit)
            self._schedule.plan_next(has_suspect, is_watchful)
        # The same as `_room`, but `Estimator.step` cannot afford that call for every sample.
        self.room = self._room() if self._pattern else self._schedule.room

    def _room(self) -> int:
        return min(self._schedule.room, self._pattern.room) if self._pattern else self._schedule.room

    def _filter(self, present: np.ndarray, probe: float = 0.0) -> WindowFilter:
        shift = round(self.shift, _SHIFT_DIGITS) + probe
        key = shift, present.tobytes()
        found = self._filters.pop(key, None)
        if found is None:
            found = WindowFilter(self._problems.at(shift), present, len(self._force_channels))
        self._filters[key] = found  # last, as the most recently used
        if len(self._filters) > _MOST_FILTERS:
            del self._filters[next(iter(self._filters))]
        return found

    def _fit(self, readings: Array, present: np.ndarray, probe: float = 0.0) -> WindowFit:
        self._schedule.note_fit(len(readings))
        return self._filter(present, probe)(readings)

    def _level(self, fit: WindowFit, present: np.ndarray) -> float:
        nis = fit.nis / self._load_level
        without_glitches = np.minimum(nis, _GLITCH_NIS * np.median(nis))
        return float(without_glitches.mean() / present.sum() * self._settings.per_usual_nis)

    def _examine(self, window: Array) -> bool:
        """Decide from `(samples, sensors)` as recorded. True if a sensor is a suspect, to leave or to return."""
        problem = self._problems.unshifted
        has_spikes = self._spikes >= _MANY_SPIKES
        self._spikes = 0
        readings = np.where(np.abs(window) < LARGEST_READING, window - problem.sensor_offsets, np.nan)
        readings *= problem.sensor_factors
        working = np.isnan(readings).mean(axis=0) < _MOST_MISSING
        present = working.copy()
        present[self.isolated] = False
        if not present.any():
            return False
        fit = self._fit(readings, present)
        self._load_level = max(1.0, float(np.mean(fit.forces**2, axis=0).max()))
        level = self._level(fit, present)
        if not np.isfinite(level):
            return False

        is_unexplained = self._state.sustained_unexplained > _FAULTY_UNEXPLAINED
        has_fault = level > _FAULTY_LEVEL and (is_unexplained or has_spikes)
        frequency_error = self._controls.frequency_error
        if self._judges_frequencies or has_fault:
            share, error = self._weigh_frequencies(readings, present, fit)
            has_fault = has_fault and share < _MOSTLY_FREQUENCY
            if self._judges_frequencies and error is not None:
                frequency_error = error

        load = float(np.linalg.norm(fit.forces.std(axis=0)))
        suspect = None
        if has_fault and self.may_isolate and len(window) >= SHORTEST_WINDOW:
            suspect = self._faulty_sensor(readings, present, fit, level)
        if suspect is None:
            candidates = [
                sensor
                for sensor, load_then in self._faulty.items()
                if working[sensor] and load > _LEAST_RETURN_LOAD * load_then
            ]
            suspect = self._recovered_sensor(readings, present, candidates, level)

        self._confirmations = self._confirmations + 1 if suspect == self._suspect else 1
        self._suspect = suspect
        if suspect is not None and self._confirmations >= _CONFIRMATIONS:
            if suspect in self._faulty:
                del self._faulty[suspect]
            else:
                self._faulty[suspect] = min(load, 1.0)
            self._confirmations = 0
            self._frequency.forget()  # it was judged with the wrong sensors
            frequency_error = 0.0
        self._apply(frequency_error)
        return suspect is not None

    def _weigh_frequencies(
        self, readings: Array, present: np.ndarray, fit: WindowFit
    ) -> tuple[float, float | None]:
        """The share of the NIS that wrong frequencies explain; and the forces' relative error, if the window tells."""
        share, error = self._frequency.update(
            self._filter(present),
            fit,
            self._fit(readings, present, PROBE),
            sensors=int(present.sum()),
            unknown_loads=self._unknown_loads,
        )
        if error is None:
            return share, None
        in_band_already = max(channel.relative_variance for channel in self._force_channels)
        return share, float(np.sqrt(np.clip(error**2 - in_band_already, 0.0, 1.0)))

    def _faulty_sensor(
        self, readings: Array, present: np.ndarray, fit: WindowFit, level: float
    ) -> int | None:
        """The one sensor without which the others agree, and still give the forces."""
        if (
            present.sum() < self._unknown_loads + 2
        ):  # the others need a redundant one, to show that they agree
            return None
        with_all = self._filter(present)
        # The fall of the NIS if this sensor's innovations were free: sum (S^-1 e)_i^2 / (S^-1)_ii.
        blame = np.sum(fit.weighted**2, axis=0) / (np.diag(with_all.precision) + 1e-300)
        trials = []
        for sensor in np.argsort(-blame)[: min(_MOST_SUSPECTS, present.sum())].tolist():
            others = present.copy()
            others[sensor] = False
            level_without = self._level(self._fit(readings, others), others)
            trials.append((level_without, sensor, self._filter(others).force_std))
        trials.sort(key=lambda trial: trial[0])
        best_level, sensor, force_std = trials[0]
        others_agree = best_level < min(_FAULTY_LEVEL, level / _LEAST_IMPROVEMENT)
        stands_alone = trials[1][0] > _LEAST_LEAD * best_level
        others_suffice = np.all(force_std < np.maximum(_MOST_WIDENING * with_all.force_std, _SMALL_STD))
        return sensor if others_agree and stands_alone and others_suffice else None

    def _recovered_sensor(
        self, readings: Array, present: np.ndarray, candidates: list[int], level: float
    ) -> int | None:
        """The last of the isolated `candidates` that agrees with the others again."""
        for sensor in reversed(candidates):
            with_it = present.copy()
            with_it[sensor] = True
            if self._level(self._fit(readings, with_it), with_it) < _RETURN_FACTOR * level + _RETURN_MARGIN:
                return sensor
        return None

    def _apply(self, frequency_error: float) -> None:
        """Pass the findings to the guard, and record each change of the isolated sensors."""
        pattern = self._pattern
        isolated = list(dict.fromkeys([*self._faulty, *(pattern.faulty if pattern else ())]))
        for sensor in sorted(set(isolated) ^ set(self.isolated)):
            self.isolations.append(Isolation(self._schedule.samples, sensor, sensor in isolated))
        self.isolated = isolated
        flags = self._rig_flags
        if isolated:
            flags |= Status.ISOLATED
        if frequency_error > _LARGEST_FREQUENCY_ERROR or (pattern and pattern.disagrees):
            flags |= Status.MISFIT
        self._controls.lasting_flags = flags
        self._controls.frequency_error = frequency_error
        self._controls.gain_error = pattern.uncertainty if pattern else 0.0
