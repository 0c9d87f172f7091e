"""Events: each time that a signal passes its limit, with the waveform around its peak."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from edgeforce.errors import InputError
from edgeforce.estimators.status import status_words
from edgeforce.monitoring import limits
from edgeforce.monitoring.channels import Monitored, column_of
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.rounding import significant
from edgeforce.recordings.stored.summary_file import Record, Waveform
from edgeforce.rig.monitoring import EventSettings

MAX_WAVEFORM_VALUES = 2_000_000
_DEFAULT_SECONDS, _DEFAULT_SAMPLES = (0.5, 1.0), 4096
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
class Scene:
    """What the watchers share."""

    channels: Sequence[Monitored]
    rate: float
    time_of: Callable[[int], float]
    recent: Callable[[int, int], tuple[int, Array]]
    """From a first sample and a count, to the first that is held and the rows from there, as float32."""


def waveform_samples(settings: EventSettings | None, rate: float, columns: int) -> tuple[int, int]:
    """How many are kept before and after the peak."""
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
    """Follows one signal. An event is finished when its alarm is off and its waveform is whole."""

    def __init__(
        self, scene: Scene, name: str, settings: EventSettings | None = None, sensor: str = ""
    ) -> None:
        """Without `settings` the signal is 1 while a flag is raised, and otherwise 0."""
        self._scene, self.name, self.sensor = scene, name, sensor
        self.before, self.after = waveform_samples(settings, scene.rate, len(scene.channels) + 1)
        self.column = column_of(settings.channel, scene.channels, f"[[event]] {name!r}") if settings else None
        self._limits = limits.Limits(0.5, -math.inf, 0.0, 0, round(scene.rate))
        self.place_columns: dict[str, int] = {}
        """Where the row holds the place of a located hit."""
        if settings:
            above = math.inf if settings.above is None else settings.above
            below = -math.inf if settings.below is None else settings.below
            times = (round(seconds * scene.rate) for seconds in (settings.confirm, settings.hold))
            self._limits = limits.Limits(float(above), float(below), float(settings.margin), *times)
            names = [channel.name for channel in scene.channels]
            wanted = {key: f"{settings.channel}_{key}" for key in ("at", "at_std")}
            self.place_columns = {key: names.index(name) for key, name in wanted.items() if name in names}
        self.is_hit = False
        self._state = limits.new_state()
        self._times: dict[int, float] = {}  # of the start and the peak, by the clock as it stood then
        self._waveform: tuple[int, int, Array] | None = None  # the peak, the first sample and the rows
        self._ended: list[tuple[int, dict[str, Any]]] = []  # peaks whose waveform is not yet whole

    @classmethod
    def for_hits(cls, scene: Scene, force: str) -> "Watcher":
        """An event, but no alarm, for each located hit: the signal is 0 between hits and never 0 in one."""
        watcher = cls(
            scene,
            force,
            EventSettings.model_construct(name=force, channel=force, above=0.0, below=0.0, hold=0.0),
        )
        watcher.is_hit = True
        return watcher

    @classmethod
    def for_loss(cls, scene: Scene, name: str, sensor: str) -> "Watcher":
        """The signal is 1 while the sensor does not work. A source loses many at once, so no waveform is kept."""
        watcher = cls(scene, name, sensor=sensor)
        watcher.before = watcher.after = 0
        watcher._limits = watcher._limits._replace(confirm=max(1, round(_LOST_SECONDS * scene.rate)))
        return watcher

    @property
    def is_idle(self) -> bool:
        return self._state[limits.PHASE] == limits.QUIET and not self._ended

    @property
    def alarm(self) -> Alarm | None:
        is_on = self._state[limits.PHASE] == limits.ALARM
        return self._alarm(True, int(self._state[limits.START])) if is_on else None

    def _alarm(self, is_on: bool, sample: int) -> Alarm:
        if self.column is None:
            return Alarm(self.name, is_on, sample, math.nan, sensor=self.sensor)
        return Alarm(
            self.name, is_on, sample, float(self._state[limits.PEAK]), self._scene.channels[self.column].unit
        )

    def push(self, signal: Array, status: Array, first: int) -> tuple[list[Alarm], list[tuple[int, Record]]]:
        """The changes of the alarm, and the events that are finished, each with the sample that finished it."""
        state, end = self._state, first + len(signal)
        alarms, finished = [], []
        while len(signal):
            was_on = state[limits.PHASE] == limits.ALARM
            taken = limits.scan(signal, status, first, self._limits, state)
            signal, status, first = signal[taken:], status[taken:], first + taken
            if was_on or state[limits.PHASE] != limits.QUIET:
                self._keep_the_peak(first)
            if was_on and state[limits.PHASE] != limits.ALARM:
                alarms.append(self._alarm(False, first - 1))
                peak = int(state[limits.PEAK_AT])
                if peak + self.after < first:
                    finished.append((first - 1, self._record(peak, self._body(), first)))
                else:
                    self._ended.append((peak, self._body()))
            elif not was_on and (alarm := self.alarm):
                alarms.append(alarm)
        while self._ended and self._ended[0][0] + self.after < end:
            peak, body = self._ended.pop(0)
            finished.append((peak + self.after, self._record(peak, body, end)))
        return alarms, finished

    def _keep_the_peak(self, now: int) -> None:
        """A long event outlives the recent rows, and perhaps a step of the clock."""
        start, peak = int(self._state[limits.START]), int(self._state[limits.PEAK_AT])
        self._times = {at: self._times.get(at, self._scene.time_of(at)) for at in (start, peak)}
        if peak + self.after < now:
            self._waveform = peak, *self._rows_around(peak, now)

    def _rows_around(self, peak: int, now: int) -> tuple[int, Array]:
        if self._waveform and self._waveform[0] == peak:
            return self._waveform[1:]
        return self._scene.recent(peak - self.before, min(now, peak + self.after + 1) - peak + self.before)

    def _body(self) -> dict[str, Any]:
        state, rate = self._state.tolist(), self._scene.rate
        body = {
            "name": self.name,
            "time": self._times[int(state[limits.PEAK_AT])],
            "start": self._times[int(state[limits.START])],
            "duration": (state[limits.LAST_OUTSIDE] - state[limits.START] + 1) / rate,
            "flags": status_words(int(state[limits.FLAGS_OUTSIDE])),
        }
        if self.column is None:
            return body | {"peak": None} | ({"sensor": self.sensor} if self.sensor else {})
        channel = self._scene.channels[self.column]
        limit = self._limits.above if state[limits.PEAK] > self._limits.above else self._limits.below
        return (
            body
            | {
                "channel": channel.name,
                "unit": channel.unit,
                "peak": state[limits.PEAK],
                "impulse": state[limits.SUM_OUTSIDE] / rate,
            }
            | ({} if self.is_hit else {"limit": limit})
        )

    def _record(self, peak: int, body: dict[str, Any], now: int) -> Record:
        first, rows = self._rows_around(peak, now)
        at_peak = {key: float(rows[peak - first, column]) for key, column in self.place_columns.items()}
        place = {key: significant(value, 6) for key, value in at_peak.items() if math.isfinite(value)}
        names = [*(channel.name for channel in self._scene.channels), "status"]
        return Record("event", body | place, Waveform(names, self._scene.rate, peak - first, rows))

    def unfinished(self, now: int) -> list[Record]:
        """What would be recorded if the samples ended here."""
        still_on = (
            [(int(self._state[limits.PEAK_AT]), self._body() | {"unfinished": True})] if self.alarm else []
        )
        return [self._record(peak, body, now) for peak, body in self._ended + still_on]

    def cut_short(self, now: int) -> list[Alarm]:
        """Forget what `unfinished` gives."""
        alarms = [self._alarm(False, now - 1)] if self.alarm else []
        self._state[:], self._ended, self._waveform, self._times = 0.0, [], None, {}
        return alarms
