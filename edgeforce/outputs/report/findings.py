"""All that a report's page draws on."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from edgeforce import __version__
from edgeforce.monitoring.digest import Digest
from edgeforce.monitoring.monitor import Monitor
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.envelope import Envelope
from edgeforce.recordings.summary_file import Record, Waveform

_FEW_INTERVALS = 60
_WAVEFORMS = 12
_MUCH_LEFT_OUT = 0.02


@dataclass(frozen=True)
class Trend:
    """`(points,)` each. Times are seconds from the start."""

    time: Array
    low: Array
    high: Array
    mean: Array | None = None


class Overview:
    """The extremes of every channel against time, for a record with too few intervals to show a trend."""

    def __init__(self, monitor: Monitor, digest: Digest) -> None:
        self._monitor, self._digest = monitor, digest
        self._envelope = Envelope(len(monitor.channels) + 1)
        monitor.on_counted = self._add

    def _add(self, first: int, values: Array) -> None:
        if len(self._digest.intervals) < _FEW_INTERVALS:
            times = (
                self._monitor.time_of(first)
                - self._digest.origin
                + np.arange(len(values)) / self._monitor.rate
            )
            self._envelope.add(np.column_stack([values, times]))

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
    """Where they are finer than the statistics."""

    @classmethod
    def of(
        cls,
        digest: Digest,
        title: str,
        counted_from: str,
        document: Mapping[str, Any],
        waveform_of: Callable[[Record], Waveform | None],
        overview: Overview | None = None,
    ) -> "Findings":
        figures: dict[str, Any] = digest.report() | {
            "recording": title,
            "counted_from": counted_from,
            "edgeforce_version": __version__,
        }
        channels = figures["channels"]
        sensors = [sensor["name"] for sensor in document["sensor"]]
        sensors = [f"sensors/{name}" if f"sensors/{name}" in channels else name for name in sensors]
        loads = [table["name"] for key in ("force", "virtual") for table in document.get(key, ())]
        sensors, loads = ([name for name in names if name in channels] for names in (sensors, loads))
        figures["sensors"] = {
            name: {"available": channels[name]["samples"] / figures["samples"]} for name in sensors
        }
        largest = [(record.body, waveform_of(record)) for record in digest.largest_events()[:_WAVEFORMS]]
        trends = overview.trends() if overview and len(digest.intervals) < _FEW_INTERVALS else {}
        return cls(figures, digest.origin if figures["start"] else None, sensors, loads, largest, trends)

    def trend(self, name: str) -> Trend:
        return self.trends.get(name) or interval_trend(self.figures["statistics"], name)

    def cautions(self) -> Iterator[str]:
        """What a reader must know before trusting the figures."""
        figures = self.figures
        counted = min(
            (figures["channels"][name]["samples"] for name in self.loads), default=figures["samples"]
        )
        if (share := 1 - counted / figures["samples"]) > _MUCH_LEFT_OUT:
            flags = ", ".join(sorted(figures["flags"], key=figures["flags"].get, reverse=True)) or "none"
            yield (
                f"{share:.0%} of the samples are not counted as load (flags: {flags}), "
                "so damage and extremes may be too low"
            )
        if left_out := sum(figures["event_counts"].values()) - len(figures["events"]):
            yield f"the {left_out} smallest events are counted but not listed; --from and --to show more"
