"""Reduces any number of records, in fixed memory, to the content of a report."""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from edgeforce.monitoring.counts import (
    added_totals,
    carried_on,
    definition_of,
    fatigue_figures,
    worst_of_sections,
)
from edgeforce.monitoring.cycles import CycleTally
from edgeforce.monitoring.records import utc_text
from edgeforce.monitoring.statistics import joined
from edgeforce.monitoring.weighing.tally import VehicleTally, is_vehicle
from edgeforce.monitoring.wording import new_count_caution
from edgeforce.recordings.stored.summary_file import Record

REPORT_FORMAT = 1  # the version of the JSON layout
MAX_EVENTS = 20_000
"""Limits the size of a report. Beyond this, the smallest events of the commonest kind are counted but not listed."""
MAX_INTERVALS = 10_000
"""Limits the size of a report. Beyond this, neighbouring intervals are joined."""
_MAX_FIGURES = 150_000  # the same limit on intervals times channels, for a rig with many channels
_SHOWN_OF_A_KIND = 6  # waveforms kept for each event name: enough for a page
_LONGEST_OUTAGES = 20  # how many are listed; the others are only counted
_SHORTEST_OUTAGE = 0.5  # s: a shorter gap between two intervals is taken as a correction of the clock


def size_of(event: Mapping[str, Any]) -> float:
    return float(event["duration"] if event["peak"] is None else abs(event["peak"] - event.get("limit", 0.0)))


@dataclass
class _Count:
    definition: dict[str, Any]
    """As its latest record has it."""
    tally: CycleTally = field(default_factory=CycleTally)
    total: dict[str, float] = field(default_factory=added_totals)
    elsewhere: float = 0.0
    """Its damage outside the period."""


class Digest:
    def __init__(self, origin: float, is_utc: bool) -> None:
        """`origin` is the start, on the records' clock."""
        self.origin, self.is_utc = origin, is_utc
        self.intervals: list[dict[str, Any]] = []
        self._joining = 1  # how many stored intervals make one of `self.intervals`
        self._fatigue: list[_Count] = []
        self.cautions: list[str] = []
        """One for each count that took the place of another."""
        self._outages: list[tuple[float, float]] = []
        self._outage_count = 0
        self.event_counts = Counter[str]()
        self._events: dict[str, list[tuple[float, int, dict[str, Any]]]] = defaultdict(list)
        self._largest: dict[str, list[tuple[float, int, Record]]] = defaultdict(list)
        self._added = 0
        self._vehicles = VehicleTally()

    def add(self, record: Record) -> None:
        if record.kind == "event":
            self._add_event(record)
        else:
            self._add_interval(record.body)

    def _add_event(self, record: Record) -> None:
        name, rank = record.body["name"], (size_of(record.body), -self._added)
        self.event_counts[name] += 1
        self._added += 1
        heapq.heappush(self._events[name], (*rank, record.body))
        if self._added > MAX_EVENTS:
            heapq.heappop(max(self._events.values(), key=len))
        if is_vehicle(record.body):
            self._vehicles.add(record.body)
            return
        keep = heapq.heappush if len(self._largest[name]) < _SHOWN_OF_A_KIND else heapq.heappushpop
        keep(self._largest[name], (*rank, record))

    def _add_counts(self, body: Mapping[str, Any]) -> dict[int, float]:
        """Returns the damage that each count gains, by its index."""
        found = carried_on(body["fatigue"], [count.definition for count in self._fatigue])
        ended = [count for index, count in enumerate(self._fatigue) if index not in found]
        damage = {}
        for entry, index in zip(body["fatigue"], found, strict=True):
            if index is None:
                index = len(self._fatigue)
                self._fatigue.append(_Count({}))
                reasons = (new_count_caution(entry, c.definition, c.total["damage"]) for c in reversed(ended))
                self.cautions += [reason for reason in reasons if reason][:1]
            count = self._fatigue[index]
            count.definition |= definition_of(entry)
            count.tally.add(CycleTally.from_plain(entry))
            # An earlier release did not store the time that it left out.
            count.total = added_totals(
                count.total, {"blind_seconds": body["seconds"] - entry["seconds"]} | entry
            )
            damage[index] = entry["damage"]
        return damage

    def counts(self) -> list[dict[str, Any]]:
        """The `definition` and `total` of each."""
        return [{"definition": count.definition, "total": count.total} for count in self._fatigue]

    def add_unrecorded(self, definition: Mapping[str, Any], total: Mapping[str, float]) -> None:
        """Add to a count what no record holds. It is in no interval and no histogram."""
        (index,) = carried_on([definition], [count.definition for count in self._fatigue])
        if index is None:
            self._fatigue.append(_Count(dict(definition)))
        count = self._fatigue[-1 if index is None else index]
        count.total = added_totals(count.total, total)

    def note_whole_damage(self, definition: Mapping[str, Any], damage: float) -> None:
        """A count has this much in all, of which the records here are a part."""
        (index,) = carried_on([definition], [count.definition for count in self._fatigue])
        if index is not None:
            self._fatigue[index].elsewhere = max(0.0, damage - self._fatigue[index].total["damage"])

    def _add_interval(self, body: Mapping[str, Any]) -> None:
        damage = self._add_counts(body)
        outage = body["first"] - self.intervals[-1]["end"] if self.intervals else 0.0
        if outage > _SHORTEST_OUTAGE:
            self._outage_count += 1
            self._outages = heapq.nlargest(
                _LONGEST_OUTAGES, [*self._outages, (outage, self.intervals[-1]["end"])]
            )
        self._append({key: value for key, value in body.items() if key != "fatigue"} | {"damage": damage})
        while len(self.intervals) > min(MAX_INTERVALS, _MAX_FIGURES // len(body["channels"])):
            self._joining *= 2
            earlier, self.intervals = self.intervals, []
            for interval in earlier:
                self._append(interval)

    def _append(self, interval: dict[str, Any]) -> None:
        """A restart leaves two records of one interval."""

        def number(of: Mapping[str, Any]) -> int:
            return int(round(of["time"] / of["interval"]) // self._joining)

        if self.intervals and number(self.intervals[-1]) == number(interval):
            last = self.intervals[-1]
            damage = Counter(last["damage"])
            damage.update(interval["damage"])
            self.intervals[-1] = joined(last, interval) | {"damage": dict(damage)}
        else:
            self.intervals.append(interval)

    def when(self, time: float, key: str = "time") -> dict[str, Any]:
        """A time of the records' clock, as the report gives it."""
        utc = {"utc" if key == "time" else f"{key}_utc": utc_text(time)} if self.is_utc else {}
        return {key: round(time - self.origin, 6), **utc}

    def _event(self, body: Mapping[str, Any]) -> dict[str, Any]:
        return {**body, **self.when(body["time"]), "start": round(body["start"] - self.origin, 6)}

    def largest_events(self) -> list[Record]:
        """The largest of each kind, then the second largest of each, and so on."""
        ranked = [item for kind in self._largest.values() for item in enumerate(sorted(kind, reverse=True))]
        return [
            replace(record, body=self._event(record.body))
            for _, (*_, record) in sorted(ranked, key=lambda item: item[0])
        ]

    def _fatigue_tables(self) -> list[dict[str, Any]]:
        tables = []
        for count in self._fatigue:
            tally = count.tally
            cells = tally.cells()
            range_width, mean_width = tally.widths
            # In a part of a record, a cycle that began earlier can take back its provisional half.
            histogram = {
                "range_width": range_width,
                "mean_width": mean_width,
                "cells": cells[cells[:, 2] > 0].tolist(),
            }
            figures = fatigue_figures(count.definition, count.total, count.elsewhere)
            tables.append(figures | {"histogram": histogram})
        return worst_of_sections(tables)

    def report(self) -> dict[str, Any]:
        """Plain data; docs/reference/report-json.md describes it."""
        whole = self.intervals[0]
        for interval in self.intervals[1:]:
            whole = joined(whole, interval)
        first, end = min(i["first"] for i in self.intervals), max(i["end"] for i in self.intervals)
        events = sorted(
            (item for kind in self._events.values() for item in kind), key=lambda item: item[2]["time"]
        )
        return {
            "format": REPORT_FORMAT,
            "start": utc_text(self.origin) if self.is_utc else None,
            **self.when(first, "from"),
            **self.when(end, "to"),
            "uptime": {
                "seconds": whole["seconds"],
                "share": float(np.clip(whole["seconds"] / max(end - first, 1e-9), 0, 1)),
                "outages": self._outage_count,
                "longest_outages": [self.when(time) | {"seconds": length} for length, time in self._outages],
            },
            "samples": whole["samples"],
            "flags": whole["flags"],
            "channels": whole["channels"],
            "fatigue": self._fatigue_tables(),
            "event_counts": dict(self.event_counts),
            "events": [self._event(body) for _, _, body in events],
            **({"vehicles": self._vehicles.figures()} if self._vehicles.count else {}),
            "statistics": [self._interval(interval) for interval in self.intervals],
        }

    def _interval(self, interval: Mapping[str, Any]) -> dict[str, Any]:
        length = interval["interval"] * self._joining
        aligned = math.floor(interval["time"] / length + 1e-6) * length
        times = self.when(aligned) | {"time": round(interval["first"] - self.origin, 6), "interval": length}
        damage = Counter[str]()
        for index, added in interval["damage"].items():
            damage[self._fatigue[index].definition["name"]] += added
        kept = {key: interval[key] for key in ("seconds", "samples", "flags", "channels")}
        return times | kept | {"damage": dict(damage)}
