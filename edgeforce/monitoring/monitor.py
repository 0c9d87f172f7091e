"""From rows to records of statistics, fatigue and events. Live runs and recordings both come this way."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgeforce.analysis.inspection.sensor_watch import CLIPPED, SensorWatch, States
from edgeforce.estimators.status import Status
from edgeforce.monitoring.channels import LARGEST_VALUE, Monitored
from edgeforce.monitoring.counts import carried_on
from edgeforce.monitoring.events import Alarm, WatchContext, Watcher
from edgeforce.monitoring.round_section import counts_of
from edgeforce.monitoring.statistics import IntervalStatistics
from edgeforce.monitoring.weighing.scale import Scale
from edgeforce.monitoring.weighing.watcher import VehicleWatcher
from edgeforce.monitoring.wording import new_count_caution
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import lean_kernel
from edgeforce.numerics.fields import Fields, length_of, viewer
from edgeforce.recordings.stored.log_format import CLOCK_STEP
from edgeforce.recordings.stored.summary_file import Record
from edgeforce.rig.monitoring import CHANGED_EVENT, ISOLATED_EVENT, MonitoringTables, StatisticsSettings

_PIECE = 4096  # rows taken at once; the ring of recent rows has this much spare room
_TIME_ROUNDING = 5e-7  # s: half of the microsecond to which a log's times are rounded
_NOT_ZERO = 1e-300  # replaces a force of exactly 0 during a hit, which would end the hit's event


class _Conversion(Fields):
    """One row for each channel: how its column becomes a value in its unit."""

    offset: float
    scale: float
    unknown_under: int
    """The status flags under which the channel has no value."""
    sensor_group: int
    """Which group of sensors it depends on."""


_conversion_at = viewer(_Conversion)


class _Anchor(NamedTuple):
    """A sample whose time is known. The times of the others follow from the rate."""

    sample: int
    time: float


class _IntervalStart(NamedTuple):
    number: int
    """The interval's start on the clock, divided by its length."""
    time: float
    """Of its first sample."""


class _Isolation(NamedTuple):
    """From this sample on, the sensor is left out, or is used again."""

    sample: int
    sensor: str
    is_out: bool


@lean_kernel
def _convert(rows: Array, conversions: Array, first: int, recent: Array) -> None:
    """Write each channel in its unit into the ring `recent`."""
    at = first % recent.shape[0]
    for row in range(rows.shape[0]):
        for column in range(conversions.shape[0]):
            channel = _conversion_at(conversions[column], 0)
            value = (rows[row, column] - channel.offset) * channel.scale
            recent[at, column] = value if abs(value) < LARGEST_VALUE else np.nan
        recent[at, -1] = rows[row, -1]
        at = at + 1 if at + 1 < recent.shape[0] else 0


@lean_kernel
def _keep_known(
    rows: Array, readings: Array, is_blind: NDArray[np.bool_], conversions: Array, known: Array
) -> None:
    """Write each channel in its unit, with NaN where it is not known. `readings` replace the sensors' columns.

    `is_blind` is `(groups of sensors, samples)`: true where no sensor of the group works.
    """
    for row in range(rows.shape[0]):
        flags = int(rows[row, -1])
        for column in range(conversions.shape[0]):
            channel = _conversion_at(conversions[column], 0)
            if column < readings.shape[1]:
                value = readings[row, column]
            else:
                value = np.nan if is_blind[channel.sensor_group, row] else rows[row, column]
            value = (value - channel.offset) * channel.scale
            is_known = abs(value) < LARGEST_VALUE and not flags & channel.unknown_under
            known[row, column] = value if is_known else np.nan


def _conversions(channels: Sequence[Monitored], groups: Sequence[int]) -> Array:
    table = np.zeros((len(channels), length_of(_Conversion)))
    for row, channel, group in zip(table, channels, groups, strict=True):
        conversion = _conversion_at(row, 0)
        conversion.offset, conversion.scale = channel.offset, channel.scale
        conversion.unknown_under, conversion.sensor_group = channel.unknown_under, group
    return table


class Monitor:
    """Works in fixed memory, and does no I/O. The records do not depend on how the rows are divided into blocks.

    Times are seconds on the clock that `set_clock` gives: since 1970, where there is a wall clock.
    """

    def __init__(
        self, tables: MonitoringTables, channels: Sequence[Monitored], rate: float, scale: Scale | None = None
    ) -> None:
        """With a `scale`, each vehicle is an event too."""
        self.channels, self.rate = channels, rate
        self._interval = (tables.statistics or StatisticsSettings()).interval
        sensors = sum(channel.role == "sensor" for channel in channels)
        self._sensor_watch = SensorWatch(sensors, rate)
        self._groups = list({(), *(channel.sensor_columns for channel in channels[sensors:])})
        groups = [0] * sensors + [
            self._groups.index(channel.sensor_columns) for channel in channels[sensors:]
        ]
        self._conversions = _conversions(channels, groups)
        self._statistics = IntervalStatistics(channels)
        self.fatigue = [count for table in tables.fatigue for count in counts_of(table, channels, rate)]
        self._context = WatchContext(channels, rate, self.time_of, self._recent_rows)
        self._watchers = [Watcher(self._context, settings.name, settings) for settings in tables.events]
        watched = {settings.channel for settings in tables.events}
        self._watchers += [
            Watcher.for_hits(self._context, c.name) for c in channels if c.is_hit and c.name not in watched
        ]
        self._watchers.append(Watcher(self._context, CHANGED_EVENT))
        self._lost_watchers = [
            Watcher.for_loss(self._context, tables.lost_event, c.name.removeprefix("sensors/"))
            for c in channels
            if c.is_measured
        ]
        self.vehicles = VehicleWatcher(scale, channels, rate, self.time_of) if scale else None
        self._recent = np.full(
            (max(w.before + w.after for w in self._watchers) + _PIECE + 1, len(channels) + 1),
            np.nan,
            np.float32,
        )
        self.position = self._unbroken_from = 0
        """Index of the next sample."""
        self._anchor = _Anchor(0, 0.0)
        self._began = _IntervalStart(0, 0.0)
        self._isolations: deque[_Isolation] = deque()
        self._isolated: dict[str, bool] = {}
        self.on_counted: Callable[[int, Array], None] | None = None
        """Is given each first sample, and the values that the statistics count."""
        self.new_counts: list[str] = []
        """A caution for each count that `restore` could not continue, because its table had changed."""
        self.records: list[Record] = []
        self.alarm_changes: list[Alarm] = []
        """The caller empties both lists."""

    def time_of(self, sample: float) -> float:
        return self._anchor.time + (sample - self._anchor.sample) / self.rate

    def set_clock(self, time: float) -> None:
        """The next sample is at `time`."""
        jump = abs(time - self.time_of(self.position))
        if self._statistics.samples and jump > min(CLOCK_STEP, self._interval / 2):
            self._end_interval()
        self._anchor = _Anchor(self.position, time)

    def note_isolations(self, changes: Iterable[tuple[int, str, bool]]) -> None:
        """Before their rows: a sample, a sensor, and whether it is left out from there on."""
        self._isolations.extend(_Isolation(*change) for change in changes)

    def push(self, rows: Array) -> None:
        """`(samples, channels + 1)`, ending with the status."""
        while len(rows):
            if not self._statistics.samples:
                now = self.time_of(self.position)
                number = math.floor(now / self._interval)
                if self._first_sample_of(number + 1) <= self.position:  # within rounding of the next interval
                    number += 1
                self._began = _IntervalStart(number, now)
            count = min(
                len(rows), _PIECE, max(0, self._first_sample_of(self._began.number + 1) - self.position)
            )
            self._change_isolations()
            if self._isolations:
                count = min(count, self._isolations[0].sample - self.position)
            self._take(np.ascontiguousarray(rows[:count]))
            rows = rows[count:]
            if self.position >= self._first_sample_of(self._began.number + 1):
                self._end_interval()

    def _first_sample_of(self, interval: int) -> int:
        seconds = interval * self._interval - self._anchor.time - _TIME_ROUNDING
        return self._anchor.sample + math.ceil(seconds * self.rate)

    def _change_isolations(self) -> None:
        while self._isolations and self._isolations[0].sample <= self.position:
            _, sensor, is_out = self._isolations.popleft()
            self._watch_isolation(sensor)
            self._isolated[sensor] = is_out

    def _watch_isolation(self, sensor: str) -> None:
        if sensor not in self._isolated:
            self._isolated[sensor] = False
            self._watchers.append(Watcher(self._context, ISOLATED_EVENT, sensor=sensor))

    def _known(self, rows: Array) -> tuple[States, Array]:
        """The sensors' states, and `(samples, channels)` of the values that count."""
        states, readings = self._sensor_watch.review(rows)
        is_blind = np.array([states[:, group].all(axis=1) & bool(group) for group in self._groups])
        known = np.empty((len(rows), len(self.channels)))
        _keep_known(rows, readings, is_blind, self._conversions, known)
        return states, known

    def _signals(self, rows: Array, known: Array) -> Iterator[tuple[Watcher, Array]]:
        """What each watcher of a channel or a flag follows. A watcher with nothing to do is skipped."""
        flags = rows[:, -1].astype(np.uint16)
        raised = int(np.bitwise_or.reduce(flags))
        if raised & Status.ISOLATED and not self._isolated:
            self._watch_isolation("")  # a recording does not say which sensor it was
        for watcher in self._watchers:
            if watcher.column is not None:
                signal = known[:, watcher.column].copy()
                if watcher.is_hit:
                    is_placed = ~np.isnan(rows[:, watcher.place_columns["at"]])
                    signal = np.where(is_placed, np.where(signal == 0, _NOT_ZERO, signal), 0.0)
                yield watcher, signal
                continue
            flag = int(Status.CHANGED if watcher.name == CHANGED_EVENT else Status.ISOLATED)
            if raised & flag or not watcher.is_idle:
                yield (
                    watcher,
                    (flags & flag > 0) * float(not watcher.sensor or self._isolated[watcher.sensor]),
                )

    @property
    def _all_watchers(self) -> list[Watcher]:
        return self._watchers + self._lost_watchers

    def _take(self, rows: Array) -> None:
        first, status = self.position, rows[:, -1].copy()
        _convert(rows, self._conversions, first, self._recent)
        states, known = self._known(rows)
        self.position += len(rows)
        self._statistics.push(known, status)
        for fatigue in self.fatigue:
            fatigue.push(rows, fatigue.values_in(known), states)
        if self.on_counted:
            self.on_counted(first, known)
        is_lost = np.isnan(rows[:, : len(self._lost_watchers)])
        is_lost[:, : states.shape[1]] = (states > 0) & (states & CLIPPED == 0)
        is_any_lost = is_lost.any()
        losses = [
            (watcher, signal.astype(float))
            for watcher, signal in zip(self._lost_watchers, is_lost.T, strict=True)
            if not watcher.is_idle or (is_any_lost and signal.any())
        ]
        alarms, finished = [], []
        for watcher, signal in (*self._signals(rows, known), *losses):
            changes, events = watcher.push(signal, status, first)
            alarms += [] if watcher.is_hit else changes
            finished += events
        if self.vehicles:
            finished += self.vehicles.push(rows, states, first, self._unbroken_from)
        self.alarm_changes += sorted(alarms, key=lambda alarm: alarm.sample)
        self.records += [
            record for _, record in sorted(finished, key=lambda due: (due[0], due[1].body["time"]))
        ]

    def _recent_rows(self, first: int, count: int) -> tuple[int, Array]:
        held = max(first, self._unbroken_from)
        return held, self._recent.take(np.arange(held, first + count) % len(self._recent), axis=0)

    def _interval_record(self, fatigue: list[dict[str, Any]]) -> Record:
        number, first = self._began
        times = {"time": number * self._interval, "interval": self._interval, "first": first}
        times |= {"end": self.time_of(self.position), "seconds": self._statistics.samples / self.rate}
        return Record("statistics", times | self._statistics.figures() | {"fatigue": fatigue})

    def _end_interval(self) -> None:
        if self._statistics.samples:
            entries = [fatigue.end_interval() for fatigue in self.fatigue]
            self.records.append(self._interval_record(entries))
            self._statistics.clear()

    def interrupt(self, missed: int = 0) -> None:
        """The rows end here, or `missed` of them are absent. Only the fatigue's residue carries over."""
        self.records += self._unfinished_events()
        if self.vehicles:
            self.records += self.vehicles.cut_short(self._unbroken_from)
        for watcher in self._all_watchers:
            ended = watcher.cut_short(self.position)
            self.alarm_changes += [] if watcher.is_hit else ended
        self._end_interval()
        self.position = self._unbroken_from = self.position + missed

    def _unfinished_events(self) -> list[Record]:
        events = [record for watcher in self._all_watchers for record in watcher.unfinished(self.position)]
        return sorted(events, key=lambda record: record.body["time"])

    def unfinished(self) -> list[Record]:
        """The records that `interrupt` would add now: what a power cut must not lose."""
        entries = [fatigue.entry() for fatigue in self.fatigue]
        return self._unfinished_events() + (
            [self._interval_record(entries)] if self._statistics.samples else []
        )

    @property
    def alarms(self) -> list[Alarm]:
        """The alarms that are on."""
        alarms = (watcher.alarm for watcher in self._all_watchers if not watcher.is_hit)
        return [alarm for alarm in alarms if alarm]

    def save(self) -> list[dict[str, Any]]:
        """Each fatigue count as it stands after the `unfinished` records."""
        return [fatigue.save() for fatigue in self.fatigue]

    def restore(self, saved: Iterable[Mapping[str, Any]]) -> None:
        """Continue the counts of earlier runs, the latest first."""
        counts = list(saved)
        found = carried_on([each.definition for each in self.fatigue], [c["definition"] for c in counts])
        ended = [count for index, count in enumerate(counts) if index not in found]
        for fatigue, index in zip(self.fatigue, found, strict=True):
            if index is not None:
                fatigue.restore(counts[index], is_first=not self.position)
                continue
            reasons = (
                new_count_caution(fatigue.definition, c["definition"], c["total"]["damage"]) for c in ended
            )
            self.new_counts += [reason for reason in reasons if reason][:1]
