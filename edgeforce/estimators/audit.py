"""Now and then, and whenever the innovations grow, asks of a window of samples what the filter itself cannot see.

Are the model's frequencies off? One percent costs the force ten, and hardly shows in the size of the innovations.
Does one sensor disagree with all the others? Then it is left out, until it agrees again. Under an ambient
load, `GaugePattern` asks that of the gauges over many windows.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from edgeforce.estimators import guard
from edgeforce.estimators.gauge_pattern import GaugePattern, watched_gauges
from edgeforce.estimators.shifting import ShiftedProblems, tells_frequencies
from edgeforce.estimators.status import Status
from edgeforce.estimators.window_filter import WindowFilter, WindowFit
from edgeforce.numerics.arrays import Array
from edgeforce.rig.schema import Rig

_SHORTEST, _LONGEST, _FIRST = 256, 2048, 128  # samples in a window
_LONGEST_REST, _MOST_RESTING_WINDOWS = 600.0, 512  # seconds between audits that find nothing
_RISE = 1.35  # of the innovations, that calls for an audit
_PROBE, _SHIFT_IN_THE_NOISE, _SIGNIFICANT = 0.002, 0.002, 4.5
_WORST_DOUBT = 0.2  # beyond it, rows are flagged as well
_FAULTY, _SOUND, _STANDS_ALONE = 2.5, 0.3, 2.0
_DISAGREEING = 0.75  # the guard's unexplained part, which is a half where all is as usual
_MOST_SUSPECTS, _MOST_FILTERS = 8, 24
_MOST_WIDENING, _GOOD_ENOUGH = 3.0, 0.1
_CONFIRMATIONS = 2
_MANY_SPIKES = 2  # between two audits


@dataclass(frozen=True)
class Isolation:
    sample: int
    """Input samples since the estimator was reset."""
    sensor: int
    is_out: bool


class Audit:
    """Its decisions fall on fixed samples, so results do not depend on how samples are blocked."""

    def __init__(
        self, rig: Rig, problems: ShiftedProblems, controls: Array, judges_frequencies: bool
    ) -> None:
        """`controls` is the estimator's guard."""
        self._problems, self._guard, self._forces = problems, controls, len(rig.forces)
        self._judges_frequencies = judges_frequencies and all(force.is_located for force in rig.forces)
        self._inputs = len(problems.unshifted.transition[problems.unshifted.force_states])
        self._length = int(np.clip(2 ** np.floor(np.log2(rig.sample_rate)), _SHORTEST, _LONGEST))
        self._longest_rest = int(
            np.clip(_LONGEST_REST * rig.sample_rate / self._length, 4, _MOST_RESTING_WINDOWS)
        )
        self._window = np.zeros((self._length, len(rig.sensors)))
        self._filters: dict[tuple[float, bytes], WindowFilter] = {}
        self._rig_flags = int(controls[guard.LASTING_FLAGS])
        self._pattern = GaugePattern(rig, problems.unshifted) if watched_gauges(rig) else None
        self.may_isolate = True
        self.isolations: deque[Isolation] = deque(maxlen=64)
        self.reset()

    def reset(self) -> None:
        if self._pattern:
            self._pattern.reset()
        self.isolated: list[int] = []
        self._disagreeing: dict[int, float] = {}
        """Each sensor that a window has found at fault, and how lively the structure was when it failed."""
        self.resting = 0
        """Samples until the next window begins."""
        self.samples = 0
        self.shift = 0.0
        """Of the frequencies that the estimator is using, as a share."""
        self.seen_shift = 0.0
        """By how much more they seem to be off."""
        self._filled, self._wanted, self._rest = 0, _FIRST, 0
        self._suspect, self._votes = -1, 0
        self._spikes = 0
        self._load = 1.0
        """The window's mean square force over its prior, if that is more."""
        self._pull = self._information = 0.0
        self._apply(0.0)

    def flag_every_row(self, flags: int) -> None:
        self._rig_flags |= flags

    def note_spike(self) -> None:
        """A sensor that is set aside again and again hides its fault from the guard, so that calls for an audit."""
        self._spikes += 1
        if self._spikes >= _MANY_SPIKES and self.resting:
            self._guard[guard.AUDIT_ABOVE] = -np.inf

    def leaves_out(self, sensors: list[int]) -> bool:
        """These have stepped as no load could make them. True if they will be left out from the next decision on.

        That is so under an ambient load, which would soon pass for the cause. Otherwise the windows will tell.
        """
        if not (self._pattern and self.may_isolate and self._pattern.can_spare(sensors, self.isolated)):
            return False
        self._disagreeing |= dict.fromkeys(sensors, 0.0)
        if self.resting:
            self._guard[guard.AUDIT_ABOVE] = -np.inf
        return True

    @property
    def room(self) -> int:
        """Samples that may be taken before the next decision."""
        room = self.resting or self._wanted - self._filled
        return min(room, self._pattern.room) if self._pattern else room

    def screened(self, samples: Array) -> Array:
        if not self.isolated:
            return samples
        samples = samples.copy()
        samples[:, self.isolated] = np.nan
        return samples

    def took(self, samples: Array) -> None:
        """The estimator has taken these, at most `room`, and may have stopped to ask for an audit."""
        self.samples += len(samples)
        if self._pattern:
            is_due = len(samples) == self._pattern.room
            self._pattern.take(samples)
            if is_due:
                self._apply(self._guard[guard.SEEN_DOUBT])
        if self.resting:
            self.resting -= len(samples)
            if self._guard[guard.EVENT] == guard.AUDIT or not self.resting:
                self.resting, self._guard[guard.EVENT], self._guard[guard.AUDIT_ABOVE] = (
                    0,
                    guard.NO_EVENT,
                    np.inf,
                )
            return
        self._window[self._filled : self._filled + len(samples)] = samples
        self._filled += len(samples)
        if self._filled == self._wanted:
            with np.errstate(all="ignore"):
                is_uneasy = self._examine(self._window[: self._filled])
            if self._wanted < self._length:  # at the start, a growing window gives the first verdict early
                self._wanted *= 2
                self._pull = self._information = 0.0
                return
            self._filled, self._rest = 0, 0 if is_uneasy else min(max(1, 2 * self._rest), self._longest_rest)
            is_watchful = self._disagreeing or self._guard[guard.SEEN_DOUBT] or self._guard[guard.MISFITTING]
            self.resting = self._length * (min(self._rest, 2) if is_watchful else self._rest)
            self._guard[guard.AUDIT_ABOVE] = (
                _RISE * self._guard[guard.SUSTAINED] + 0.05 if self.resting else np.inf
            )

    def _filter(self, present: np.ndarray, probe: float = 0.0) -> WindowFilter:
        shift = round(self.shift, 3) + probe
        key = shift, present.tobytes()
        found = self._filters.pop(key, None) or WindowFilter(self._problems.at(shift), present, self._forces)
        self._filters[key] = found
        if len(self._filters) > _MOST_FILTERS:
            del self._filters[next(iter(self._filters))]
        return found

    def _level(self, fit: WindowFit, present: np.ndarray) -> float:
        """The NIS for each sensor, over what is usual for the rig at this load; a glitch or two do not count."""
        nis = fit.nis / self._load
        return float(
            np.minimum(nis, 30 * np.median(nis)).mean() / present.sum() * self._guard[guard.PER_USUAL_NIS]
        )

    def _examine(self, window: Array) -> bool:
        """True if the next window should be examined at once."""
        problem, spikes, self._spikes = self._problems.unshifted, self._spikes, 0
        readings = np.where(np.abs(window) < guard.LARGEST_READING, window - problem.sensor_offsets, np.nan)
        readings *= problem.sensor_factors
        working = np.isnan(readings).mean(axis=0) < 0.1
        present = working & ~np.isin(np.arange(len(working)), self.isolated)
        if not present.any():
            return False
        fit = self._filter(present)(readings)
        self._load = max(1.0, float(np.mean(fit.forces**2, axis=0).max()))
        level, doubt = self._level(fit, present), self._guard[guard.SEEN_DOUBT]
        if not np.isfinite(level):
            return False
        is_faulty = level > _FAULTY and (
            self._guard[guard.UNEXPLAINED] > _DISAGREEING or spikes >= _MANY_SPIKES
        )
        explained = 0.0
        if self._judges_frequencies or is_faulty:
            explained, seen = self._frequency_error(readings, present, fit)
            doubt = seen if self._judges_frequencies and seen is not None else doubt
        liveliness, suspect = float(np.linalg.norm(fit.forces.std(axis=0))), -1
        if self.may_isolate and is_faulty and explained < 0.5 and len(window) >= _SHORTEST:
            suspect = self._odd_one_out(readings, present, fit, level)
        for sensor, was in self._disagreeing.items() if suspect < 0 else ():
            tried = present | (np.arange(len(present)) == sensor)
            # A sensor that reads too little agrees with the others while all is quiet.
            can_tell = working[sensor] and liveliness > 0.3 * was
            if can_tell and self._level(self._filter(tried)(readings), tried) < 1.25 * level + _SOUND:
                suspect = sensor
        self._votes = self._votes + 1 if suspect == self._suspect else 1
        self._suspect = suspect
        if suspect >= 0 and self._votes >= _CONFIRMATIONS:
            if self._disagreeing.pop(suspect, None) is None:
                self._disagreeing[suspect] = min(liveliness, 1.0)
            self._votes, self._pull, self._information, doubt = 0, 0.0, 0.0, 0.0
        self._apply(doubt)
        return suspect >= 0

    def _apply(self, doubt: float) -> None:
        """Act on the findings. `doubt` is the forces' error from a wrong frequency, as a share."""
        isolated = list(dict.fromkeys([*self._disagreeing, *(self._pattern.faulty if self._pattern else ())]))
        for sensor in sorted(set(isolated) ^ set(self.isolated)):
            self.isolations.append(Isolation(self.samples, sensor, sensor in isolated))
        self.isolated = isolated
        self._guard[guard.GAIN_DOUBT] = self._pattern.uncertainty if self._pattern else 0.0
        is_misfit = doubt > _WORST_DOUBT or (self._pattern and self._pattern.disagrees)
        flags = self._rig_flags | Status.ISOLATED * bool(isolated) | Status.MISFIT * bool(is_misfit)
        self._guard[guard.LASTING_FLAGS], self._guard[guard.SEEN_DOUBT] = flags, doubt

    def _frequency_error(
        self, readings: Array, present: np.ndarray, fit: WindowFit
    ) -> tuple[float, float | None]:
        """The share of the NIS that a shift would explain; and the forces' error from it, if the window tells."""
        own, other = self._filter(present), self._filter(present, _PROBE)(readings)
        errors, slope = (
            fit.innovations - fit.innovations.mean(axis=0),
            (other.innovations - fit.innovations) / _PROBE,
        )
        slope -= slope.mean(axis=0)
        weighted, total = slope @ own.precision, float(fit.nis.sum())
        pull, information = -float(np.vdot(weighted, errors)), float(np.vdot(weighted, slope))
        explained = pull**2 / (information * total + 1e-300)
        middle = slice(len(readings) // 8, -len(readings) // 4)
        forces = fit.forces[middle] - fit.forces[middle].mean(axis=0)
        change = (other.forces[middle] - fit.forces[middle]).std(axis=0) / _PROBE
        size = forces.std(axis=0)
        sensitivity = float(np.linalg.norm(change) / (np.linalg.norm(size) + 1e-300))
        kurtosis = float(np.mean(forces**4, axis=0).sum() / (np.sum(size**4) + 1e-300))
        is_excited = np.any(size > 3 * own.force_std)
        if not (is_excited and tells_frequencies(sensitivity, kurtosis, present.sum() > self._inputs)):
            return explained, None
        spread = max(total / (len(readings) * present.sum()), 0.5)
        self._pull, self._information = (
            self._pull / 2 + pull / spread,
            self._information / 2 + information / spread,
        )
        self.seen_shift = self._pull / self._information
        if abs(self.seen_shift) < _SHIFT_IN_THE_NOISE + _SIGNIFICANT * self._information**-0.5:
            return explained, 0.0
        promised = guard.channels(self._guard)[
            : self._forces, guard.DOUBT
        ].max()  # the band holds so much already
        return explained, float(np.clip((self.seen_shift * sensitivity) ** 2 - promised**2, 0.0, 1.0) ** 0.5)

    def _odd_one_out(self, readings: Array, present: np.ndarray, fit: WindowFit, level: float) -> int:
        """The one sensor without which the others agree, and still suffice; or -1."""
        if present.sum() < self._inputs + 2:
            return -1
        own = self._filter(present)
        blame = np.sum(fit.weighted**2, axis=0) / (np.diag(own.precision) + 1e-300)
        trials = []
        for sensor in np.argsort(-blame)[: min(_MOST_SUSPECTS, present.sum())].tolist():
            others = present & (np.arange(len(present)) != sensor)
            without = self._filter(others)
            trials.append((self._level(without(readings), others), sensor, without.force_std))
        (best, sensor, std), (second, *_) = sorted(trials, key=lambda trial: trial[0])[:2]
        suffice = np.all(std < np.maximum(_MOST_WIDENING * own.force_std, _GOOD_ENOUGH))
        agree = best < min(_FAULTY, level / 2) and second > _STANDS_ALONE * best
        return sensor if suffice and agree else -1
