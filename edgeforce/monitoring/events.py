"""Events: each time that a signal passes its limit, with the waveform around its peak."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from edgeforce.errors import InputError
from edgeforce.estimators.status import status_words
from edgeforce.monitoring import limits
from edgeforce.monitoring.channels import Monitored, column_of
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.fields import length_of
from edgeforce.numerics.rounding import significant
from edgeforce.recordings.stored.summary_file import Record, Waveform
from edgeforce.rig.monitoring import EventSettings

MAX_WAVEFORM_VALUES = 2_000_000  # of one event, in all channels: 8 MB as float32
_DEFAULT_SECONDS = (0.5, 1.0)  # before and after the peak; the ring-down needs the longer part
# Before the peak at most, and twice this after it, so that a fast rig's events stay small.
_DEFAULT_SAMPLES = 4096
_LOST_SECONDS = 1.0  # a shorter gap is a few lost packets, and is only flagged


@dataclass(frozen=True)
class Alarm:
    """An alarm has come on, or gone off."""

    name: str
    is_on: bool
    sample: int
    value: float
    """The peak so far; NaN for a built-in event."""
    unit: str = ""
    sensor: str = ""

    @property
    def label(self) -> str:
        return f"{self.name}: {self.sensor}" if self.sensor else self.name


@dataclass(frozen=True)
class WatchContext:
    """What the watchers share."""

    channels: Sequence[Monitored]
    rate: float
    time_of: Callable[[int], float]
    recent: Callable[[int, int], tuple[int, Array]]
    """From a first sample and a count, to the first that is held and the rows from there, as float32."""


class _Ended(NamedTuple):
    """An event whose alarm is off, and which waits for the rest of its waveform."""

    peak: int
    body: dict[str, Any]


class _PeakRows(NamedTuple):
    """The waveform around a peak. `peak` and `first` are sample indices."""

    peak: int
    first: int
    rows: Array


def waveform_samples(settings: EventSettings | None, rate: float, columns: int) -> tuple[int, int]:
    """How many samples are kept before and after the peak."""
    most = min(_DEFAULT_SAMPLES, MAX_WAVEFORM_VALUES // (4 * columns))
    given = (settings.before, settings.after) if settings else (None, None)
    before, after = (
        round(min(default * rate, 2 * default * most) if seconds is None else seconds * rate)
        for seconds, default in zip(given, _DEFAULT_SECONDS, strict=True)
    )
    if settings and (before + after) * columns > MAX_WAVEFORM_VALUES:
        raise InputError(
            f"[[event]] {settings.name!r}: its waveform would have over {MAX_WAVEFORM_VALUES} values; keep "
            f"`before` + `after` under {MAX_WAVEFORM_VALUES / columns / rate:.3g} s"
        )
    return before, after


class Watcher:
    """Follows one signal. An event is finished when its alarm is off and its waveform is complete."""

    def __init__(
        self, context: WatchContext, name: str, settings: EventSettings | None = None, sensor: str = ""
    ) -> None:
        """Without `settings` the signal is 1 while a flag is raised, and otherwise 0."""
        self._context, self.name, self.sensor = context, name, sensor
        self.before, self.after = waveform_samples(settings, context.rate, len(context.channels) + 1)
        self.column = (
            column_of(settings.channel, context.channels, f"[[event]] {name!r}") if settings else None
        )
        self._limits = limits.Limits(
            above=0.5, below=-math.inf, hysteresis=0.0, confirm=0, hold=round(context.rate)
        )
        self.place_columns: dict[str, int] = {}
        """Where the row holds the place of a located hit."""
        if settings:
            above = math.inf if settings.above is None else settings.above
            below = -math.inf if settings.below is None else settings.below
            times = (round(seconds * context.rate) for seconds in (settings.confirm, settings.hold))
            self._limits = limits.Limits(float(above), float(below), float(settings.margin), *times)
            names = [channel.name for channel in context.channels]
            wanted = {key: f"{settings.channel}_{key}" for key in ("at", "at_std")}
            self.place_columns = {key: names.index(name) for key, name in wanted.items() if name in names}
        self.is_hit = False
        self._memory = np.zeros(length_of(limits.Excursion))
        self._state = limits.excursion_at(self._memory, 0)
        self._times: dict[int, float] = {}  # of the start and the peak, by the clock as it stood then
        self._waveform: _PeakRows | None = None
        self._ended: list[_Ended] = []

    @classmethod
    def for_hits(cls, context: WatchContext, force: str) -> "Watcher":
        """An event, but no alarm, for each located hit: the signal is 0 between hits and never 0 in one."""
        watcher = cls(
            context,
            force,
            EventSettings.model_construct(name=force, channel=force, above=0.0, below=0.0, hold=0.0),
        )
        watcher.is_hit = True
        return watcher

    @classmethod
    def for_loss(cls, context: WatchContext, name: str, sensor: str) -> "Watcher":
        """The signal is 1 while the sensor does not work. A source loses many at once, so no waveform is kept."""
        watcher = cls(context, name, sensor=sensor)
        watcher.before = watcher.after = 0
        watcher._limits = watcher._limits._replace(confirm=max(1, round(_LOST_SECONDS * context.rate)))
        return watcher

    @property
    def is_idle(self) -> bool:
        return self._state.phase == limits.QUIET and not self._ended

    @property
    def alarm(self) -> Alarm | None:
        is_on = self._state.phase == limits.ALARM
        return self._alarm(True, self._state.start) if is_on else None

    def _alarm(self, is_on: bool, sample: int) -> Alarm:
        if self.column is None:
            return Alarm(self.name, is_on, sample, math.nan, sensor=self.sensor)
        return Alarm(self.name, is_on, sample, self._state.peak, self._context.channels[self.column].unit)

    def push(self, signal: Array, status: Array, first: int) -> tuple[list[Alarm], list[tuple[int, Record]]]:
        """The changes of the alarm, and the events that are finished, each with the sample that finished it."""
        state, end = self._state, first + len(signal)
        alarms, finished = [], []
        while len(signal):
            was_on = state.phase == limits.ALARM
            taken = limits.scan(signal, status, first, self._limits, self._memory)
            signal, status, first = signal[taken:], status[taken:], first + taken
            if was_on or state.phase != limits.QUIET:
                self._save_peak(first)
            if was_on and state.phase != limits.ALARM:
                alarms.append(self._alarm(False, first - 1))
                peak = state.peak_at
                if peak + self.after < first:
                    finished.append((first - 1, self._record(peak, self._body(), first)))
                else:
                    self._ended.append(_Ended(peak, self._body()))
            elif not was_on and state.phase == limits.ALARM:
                alarms.append(self._alarm(True, state.start))
        while self._ended and self._ended[0].peak + self.after < end:
            peak, body = self._ended.pop(0)
            finished.append((peak + self.after, self._record(peak, body, end)))
        return alarms, finished

    def _save_peak(self, now: int) -> None:
        """Save the peak's time and waveform now. In a long event, the rows may be lost or the clock may jump."""
        start, peak = self._state.start, self._state.peak_at
        self._times = {at: self._times.get(at, self._context.time_of(at)) for at in (start, peak)}
        if peak + self.after < now:
            self._waveform = _PeakRows(peak, *self._rows_around(peak, now))

    def _rows_around(self, peak: int, now: int) -> tuple[int, Array]:
        if self._waveform and self._waveform.peak == peak:
            return self._waveform.first, self._waveform.rows
        return self._context.recent(peak - self.before, min(now, peak + self.after + 1) - peak + self.before)

    def _body(self) -> dict[str, Any]:
        state, rate = self._state, self._context.rate
        body = {
            "name": self.name,
            "time": self._times[state.peak_at],
            "start": self._times[state.start],
            "duration": (state.last_outside - state.start + 1) / rate,
            "flags": status_words(state.flags),
        }
        if self.column is None:
            return body | {"peak": None} | ({"sensor": self.sensor} if self.sensor else {})
        channel = self._context.channels[self.column]
        limit = self._limits.above if state.peak > self._limits.above else self._limits.below
        body |= {
            "channel": channel.name,
            "unit": channel.unit,
            "peak": state.peak,
            "impulse": state.total / rate,
        }
        return body if self.is_hit else body | {"limit": limit}

    def _record(self, peak: int, body: dict[str, Any], now: int) -> Record:
        first, rows = self._rows_around(peak, now)
        at_peak = {key: float(rows[peak - first, column]) for key, column in self.place_columns.items()}
        place = {key: significant(value, 6) for key, value in at_peak.items() if math.isfinite(value)}
        names = [*(channel.name for channel in self._context.channels), "status"]
        return Record("event", body | place, Waveform(names, self._context.rate, peak - first, rows))

    def unfinished(self, now: int) -> list[Record]:
        """What would be recorded if the samples ended here."""
        events = list(self._ended)
        if self.alarm:
            events.append(_Ended(self._state.peak_at, self._body() | {"unfinished": True}))
        return [self._record(peak, body, now) for peak, body in events]

    def cut_short(self, now: int) -> list[Alarm]:
        """Forget what `unfinished` gives."""
        alarms = [self._alarm(False, now - 1)] if self.alarm else []
        self._memory[:] = 0.0
        self._ended, self._waveform, self._times = [], None, {}
        return alarms
