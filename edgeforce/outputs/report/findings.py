"""All that a report's page draws on."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from edgeforce import __version__
from edgeforce.monitoring.cycles import CycleTally
from edgeforce.monitoring.digest import Digest
from edgeforce.monitoring.fatigue import Fatigue
from edgeforce.monitoring.monitor import Monitor
from edgeforce.monitoring.wording import fatigue_cautions, is_much_blind
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.pictures.envelope import Envelope
from edgeforce.recordings.stored.summary_file import Record, Waveform

FEW_INTERVALS = 60  # fewer give too coarse a trend, so the trend is drawn from the samples
_WAVEFORMS = 12  # of events, which keeps the page short
_CURVE_POINTS = 400  # more than the chart has pixels for


@dataclass(frozen=True)
class Trend:
    """`(points,)` each. Times are seconds from the start."""

    time: Array
    low: Array
    high: Array
    mean: Array | None = None


class _DamageHistory:
    """One count's damage against time, at no more than `_CURVE_POINTS` even steps."""

    def __init__(self, fatigue: Fatigue) -> None:
        self._counter, self._closed, self._values_in = fatigue.new_counter(), CycleTally(), fatigue.values_in
        self._samples, self._step = 0, 1
        self._points: list[tuple[float, float]] = []
        self._last_time = 0.0

    def add(self, values: Array, times: Array) -> None:
        while len(times):
            count = min(len(times), -self._samples % self._step + 1)
            self._counter.push(self._values_in(values[:count]), self._closed)
            self._samples, self._last_time = self._samples + count, times[count - 1]
            values, times = values[count:], times[count:]
            if (self._samples - 1) % self._step == 0:
                self._points.append(self._now())
            if len(self._points) > _CURVE_POINTS:
                self._points, self._step = self._points[::2], 2 * self._step

    def _now(self) -> tuple[float, float]:
        residue = self._counter.count(self._counter.residue(), CycleTally())
        return self._last_time, self._closed.damage + residue.damage

    def points(self) -> Array:
        """`(2, points)`: time and damage."""
        return np.transpose([*self._points, self._now()])


class Overview:
    """Every channel's extremes, and the damage, against time: for a record with too few intervals to show them."""

    def __init__(self, monitor: Monitor, digest: Digest) -> None:
        self._monitor, self._digest = monitor, digest
        self._envelope = Envelope(len(monitor.channels) + 1)
        self._curves = {fatigue.definition["name"]: _DamageHistory(fatigue) for fatigue in monitor.fatigue}
        monitor.on_counted = self._add

    def _add(self, first: int, values: Array) -> None:
        if len(self._digest.intervals) < FEW_INTERVALS:
            times = (
                self._monitor.time_of(first)
                - self._digest.origin
                + np.arange(len(values)) / self._monitor.rate
            )
            self._envelope.add(np.column_stack([values, times]))
            for curve in self._curves.values():
                curve.add(values, times)

    def damage_curves(self) -> dict[str, Array]:
        return {name: curve.points() for name, curve in self._curves.items()}

    def trends(self) -> dict[str, Trend]:
        _, low, high, _ = self._envelope.finish()
        return {
            c.name: Trend(low[:, -1], low[:, at], high[:, at]) for at, c in enumerate(self._monitor.channels)
        }


def interval_trend(intervals: list[dict[str, Any]], name: str) -> Trend:
    blank = dict.fromkeys(("min", "max", "mean"))
    figures = [interval["channels"].get(name, blank) for interval in intervals]
    low, high, mean = (np.array([each[key] for each in figures], dtype=float) for key in blank)
    return Trend(
        np.array([interval["time"] + interval["seconds"] / 2 for interval in intervals]), low, high, mean
    )


@dataclass(frozen=True)
class Findings:
    figures: dict[str, Any]
    """The report as JSON."""
    origin: float | None
    """UTC of the start, in seconds since 1970."""
    sensors: list[str]
    loads: list[str]
    """The forces and virtual channels."""
    largest_events: list[tuple[dict[str, Any], Waveform | None]]
    trends: Mapping[str, Trend]
    damage_curves: Mapping[str, Array]
    """Both where they are finer than the statistics."""

    @classmethod
    def of(
        cls,
        digest: Digest,
        title: str,
        counted_from: str,
        document: Mapping[str, Any],
        waveform_of: Callable[[Record], Waveform | None],
        overview: Overview | None = None,
        *,
        cautions: Iterable[str] = (),
        more: Mapping[str, Any] | None = None,
    ) -> "Findings":
        """The caller's `cautions` come first. `more` are further figures, which may replace the digest's."""
        figures: dict[str, Any] = digest.report() | {
            "recording": title,
            "counted_from": counted_from,
            "edgeforce_version": __version__,
            **(more or {}),
        }
        channels = figures["channels"]
        sensors = [sensor["name"] for sensor in document["sensor"]]
        sensors = [f"sensors/{name}" if f"sensors/{name}" in channels else name for name in sensors]
        loads = [table["name"] for key in ("force", "virtual") for table in document.get(key, ())]
        sensors, loads = ([name for name in names if name in channels] for names in (sensors, loads))
        figures["sensors"] = {
            name: {"available": channels[name]["samples"] / figures["samples"]} for name in sensors
        }
        figures["cautions"] = [*cautions, *digest.cautions, *_cautions(figures, loads)]
        largest = [(record.body, waveform_of(record)) for record in digest.largest_events()[:_WAVEFORMS]]
        is_fine = overview and len(digest.intervals) < FEW_INTERVALS
        trends, curves = (overview.trends(), overview.damage_curves()) if overview and is_fine else ({}, {})
        return cls(
            figures, digest.origin if figures["start"] else None, sensors, loads, largest, trends, curves
        )

    def trend(self, name: str) -> Trend:
        return self.trends.get(name) or interval_trend(self.figures["statistics"], name)

    def damage_curve(self, name: str) -> Array:
        """`(2, points)`: seconds from the start, and that count's damage since the period began."""
        if name in self.damage_curves:
            return self.damage_curves[name]
        intervals = self.figures["statistics"]
        time = [intervals[0]["time"], *(interval["time"] + interval["seconds"] for interval in intervals)]
        return np.array([time, np.cumsum([0.0, *(each["damage"].get(name, 0.0) for each in intervals)])])


def _cautions(figures: Mapping[str, Any], loads: Sequence[str]) -> Iterator[str]:
    """What a reader must know before trusting the figures."""
    yield from fatigue_cautions(figures["fatigue"])
    others = [name for name in loads if all(count["channel"] != name for count in figures["fatigue"])]
    shares = {name: 1 - figures["channels"][name]["samples"] / figures["samples"] for name in others}
    blind = [name for name in others if is_much_blind(shares[name], figures["uptime"]["seconds"])]
    if blind:
        flags = ", ".join(sorted(figures["flags"], key=figures["flags"].get, reverse=True)) or "none"
        yield (
            f"{100 * max(shares.values()):.0f} % of the samples are not counted as load (flags: {flags}), "
            f"so the extremes of {', '.join(map(repr, blind))} may be too low."
        )
    left_out = sum(figures["event_counts"].values()) - len(figures["events"])
    if left_out:
        yield f"The {left_out} smallest events are counted but not listed; --from and --to show more."
