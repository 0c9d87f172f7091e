"""The monitor of a live run. It has a thread of its own, which waits for no disk and no network."""

import logging
import math
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from edgeforce.monitoring.counts import added_totals, carried_on, fatigue_figures, worst_of_sections
from edgeforce.monitoring.events import Alarm
from edgeforce.monitoring.records import utc_text, with_utc
from edgeforce.monitoring.weighing.tally import is_vehicle
from edgeforce.monitoring.wording import fatigue_cautions
from edgeforce.recordings.stored.summary_file import Record
from edgeforce.runtime.live_weighing import LiveWeighing
from edgeforce.runtime.ring import Reader
from edgeforce.runtime.stream import EstimateStream
from edgeforce.runtime.wall_clock import TOLERANCE

log = logging.getLogger(__name__)

_RECENT_EVENTS = 10  # that the status shows
_PAUSE_WITH_EVENTS = 0.02  # seconds between looks at new rows, so that an alarm comes quickly
_USUAL_PAUSE = 0.2  # the same for a rig with no [[event]]
_LAST_WEIGHING = 3.0  # seconds that the end of a run waits for the vehicles that are left
_WAITING_RECORDS = 5000  # that may wait for the disk; bounds the memory while it is full or slow
_WAITING_WAVEFORM_BYTES = 8_000_000  # the same for the waveforms of events
_CLOCK_SETTLES = 0.4  # seconds; a source's first blocks say little about its clock


@dataclass(frozen=True)
class Checkpoint:
    """What a summary must store in one step."""

    records: list[Record]
    unfinished: list[Record]
    fatigue: list[dict[str, Any]]
    lost_records: int
    """In this run, because too many were waiting."""


def _keeps_statistics(stream: EstimateStream) -> bool:
    """Any table that a report or a broker would draw on implies `[statistics]`."""
    rig = stream.rig
    has_tables = rig.statistics or rig.fatigue or rig.events or rig.mqtt
    return bool(has_tables or rig.weighs_vehicles or rig.log.keep == "summary")


class LiveMonitor:
    def __init__(self, stream: EstimateStream, time_of: Callable[[int], float]) -> None:
        self._stream, self._time_of, self._rate = stream, time_of, stream.rig.sample_rate
        self._monitor, self._lock = stream.monitor(), threading.Lock()
        self.channels = self._monitor.channels
        self.keeps_statistics = _keeps_statistics(stream)
        self._pause = _PAUSE_WITH_EVENTS if stream.rig.events else _USUAL_PAUSE
        self._waiting: deque[Record] = deque()
        self._waiting_bytes = 0
        self.lost_records = self.lost_waveforms = self._lost_samples = 0
        self.event_counts = Counter({table.name: 0 for table in stream.rig.events})
        self._recent: deque[dict[str, Any]] = deque(maxlen=_RECENT_EVENTS)
        self._recent_vehicles: deque[dict[str, Any]] = deque(maxlen=_RECENT_EVENTS)  # they would crowd it
        self._weighing: LiveWeighing | None = None
        vehicles = self._monitor.vehicles
        if vehicles:
            self._weighing = LiveWeighing(vehicles.scale)
            vehicles.hand_over, self.event_counts[vehicles.scale.name] = self._weighing.add, 0
        self._fatigue: list[dict[str, Any]] = []
        self._fatigue_due = 0.0
        self.alarms: list[Alarm] = []
        """Those that are on. The list is replaced, never changed."""
        self._followers: list[deque[Alarm]] = []
        self.finished = threading.Event()
        self.should_store = threading.Event()
        """Set when records pile up, and at the end."""

    def follow_alarms(self) -> deque[Alarm]:
        """A queue that gets each alarm as it comes on or goes off, and drops the oldest."""
        self._followers.append(deque(maxlen=256))
        return self._followers[-1]

    def run(self, reader: Reader) -> None:
        ring = reader.ring
        try:
            while not (ring.written or ring.closed):
                ring.wait(0, 0.1)
            due = time.monotonic() + _CLOCK_SETTLES
            while not reader.finished:
                reader.rest_until(due)
                due, until = time.monotonic() + self._pause, ring.written
                while reader.position < until:
                    self.take(*reader.take(2048))
            self.end()
        finally:
            self.finished.set()
            self.should_store.set()

    def end(self) -> None:
        """There are no more rows."""
        with self._lock:
            self._monitor.interrupt()
            self._fatigue_due = 0.0
            self._collect()
        if self._weighing:
            self._weighing.finish(_LAST_WEIGHING)
            with self._lock:
                self._collect()

    def take(self, first: int, rows: np.ndarray) -> None:
        """`(samples, columns)` of the stream, from the index `first`."""
        monitor, now, isolations = self._monitor, self._time_of(first), self._stream.isolations
        with self._lock:
            missed = first - monitor.position
            if missed:
                log.warning("the monitors fell behind, and passed over %d samples", missed)
                self._lost_samples += missed
                monitor.interrupt(missed)
            if not first or missed or abs(now - monitor.time_of(first)) > TOLERANCE / 2:
                monitor.set_clock(now)
            monitor.note_isolations(isolations.popleft() for _ in range(len(isolations)))
            monitor.push(rows)
            self._collect()

    def _collect(self) -> None:
        monitor = self._monitor
        for record in monitor.records + (self._weighing.take() if self._weighing else []):
            if record.kind == "event":
                self.event_counts[record.body["name"]] += 1
                (self._recent_vehicles if is_vehicle(record.body) else self._recent).append(
                    with_utc(record.body)
                )
            if record.kind == "event" or self.keeps_statistics:
                self._keep(record)
        self.alarms = monitor.alarms
        for alarm in monitor.alarm_changes:
            self._announce(alarm)
        monitor.records.clear()
        monitor.alarm_changes.clear()
        if monitor.fatigue and time.monotonic() >= self._fatigue_due:
            self._fatigue_due = time.monotonic() + 1.0
            self._fatigue = worst_of_sections(
                fatigue_figures(count["definition"], count["total"]) for count in monitor.save()
            )

    def _announce(self, alarm: Alarm) -> None:
        for follower in self._followers:
            follower.append(alarm)
        value = (
            ""
            if math.isnan(alarm.value)
            else f", {'at' if alarm.is_on else 'peak'} {alarm.value:.4g} {alarm.unit}"
        )
        words = "alarm %r is on near %.2f s%s" if alarm.is_on else "alarm %r is off near %.2f s%s"
        level = logging.WARNING if alarm.is_on else logging.INFO
        log.log(level, words, alarm.label, alarm.sample / self._rate, value.rstrip())

    def _keep(self, record: Record) -> None:
        if len(self._waiting) >= _WAITING_RECORDS:
            self.lost_records += 1
            return
        if record.waveform and self._waiting_bytes > _WAITING_WAVEFORM_BYTES:
            record, self.lost_waveforms = replace(record, waveform=None), self.lost_waveforms + 1
        self._waiting.append(record)
        if self._waiting_bytes > _WAITING_WAVEFORM_BYTES / 4 or len(self._waiting) > _WAITING_RECORDS / 4:
            self.should_store.set()
        self._waiting_bytes += record.waveform.rows.nbytes if record.waveform else 0

    @property
    def has_events(self) -> bool:
        return bool(self._waiting or self.alarms)

    @property
    def waiting_records(self) -> int:
        return len(self._waiting)

    def checkpoint(self) -> Checkpoint:
        """Its records go on waiting until they are reported as `stored`."""
        with self._lock:
            self.should_store.clear()
            unfinished = [r for r in self._monitor.unfinished() if r.kind == "event" or self.keeps_statistics]
            return Checkpoint(list(self._waiting), unfinished, self._monitor.save(), self.lost_records)

    def stored(self, count: int) -> None:
        """So many of the oldest records need wait no longer."""
        with self._lock:
            for _ in range(count):
                record = self._waiting.popleft()
                self._waiting_bytes -= record.waveform.rows.nbytes if record.waveform else 0

    def restore(self, fatigue: Sequence[Mapping[str, Any]]) -> None:
        """Add the counts of earlier runs, also to the totals in the records that wait."""
        definitions = [count["definition"] for count in fatigue]
        with self._lock:
            self._monitor.new_counts.clear()
            self._monitor.restore(fatigue)
            for entries in (
                record.body["fatigue"] for record in self._waiting if record.kind == "statistics"
            ):
                for entry, index in zip(entries, carried_on(entries, definitions), strict=True):
                    if index is not None:
                        entry["total"] = added_totals(entry["total"], fatigue[index]["total"])
        for caution in self._monitor.new_counts:
            log.warning("%s", caution)

    def health(self) -> dict[str, Any]:
        alarms = [
            {"name": alarm.name, "since": utc_text(self._time_of(alarm.sample))}
            | ({"sensor": alarm.sensor} if alarm.sensor else {})
            | ({} if math.isnan(alarm.value) else {"peak": alarm.value, "unit": alarm.unit})
            for alarm in self.alarms
        ]
        unmonitored = [
            f"The monitors fell behind and passed over {self._lost_samples} samples, whose damage is missing."
        ] * bool(self._lost_samples)
        if self._weighing and self._weighing.passed_over:
            unmonitored.append(
                f"The weighing fell behind, and left {self._weighing.passed_over} passages unweighed."
            )
        return {
            "alarms": alarms,
            "events": [*self._recent.copy(), *self._recent_vehicles.copy()],
            "event_counts": dict(self.event_counts),
            "fatigue": self._fatigue,
            "cautions": [*self._monitor.new_counts, *fatigue_cautions(self._fatigue), *unmonitored],
            "unmonitored_samples": self._lost_samples,
        }
