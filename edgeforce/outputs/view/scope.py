"""Recent results, thinned for display in fixed memory. Each point keeps the lowest and highest of its samples."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.rounding import significant

SPANS = (1, 10, 100, 3600, 86400, 604800)
"""Seconds that a viewer can choose to see."""
_POINTS = 600  # in a plot: about one for each pixel
_SPECTRUM_SEGMENT = 2048  # samples in one FFT: about one frequency line for each pixel
_SPECTRUM_SAMPLES = 4 * _SPECTRUM_SEGMENT  # the latest ones; averaging several segments steadies the spectrum


@dataclass(frozen=True)
class Trace:
    """One plot. The numbers are places in a row."""

    name: str
    unit: str
    is_force: bool
    value: int
    std: int | None = None
    measured: int | None = None
    offset: float = 0.0
    scale: float = 1.0
    """A sensor shows its response, `(recorded - offset) * scale`."""

    def curves(self, rows: Array) -> dict[str, tuple[Array, Array]]:
        """The lower and upper edge of each thing that the plot draws."""
        value = (rows[:, self.value] - self.offset) * self.scale
        curves = {"value": (value, value)}
        if self.std is not None:
            curves["band"] = value - 2 * rows[:, self.std], value + 2 * rows[:, self.std]
        if self.measured is not None:
            curves["measured"] = rows[:, self.measured], rows[:, self.measured]
        return curves


class _Envelope:
    """The largest value of each column in each of the last `points` buckets of `size` samples."""

    def __init__(self, span: float, rate: float, columns: int) -> None:
        self.size = math.ceil(span * rate / _POINTS)
        self.largest = np.full((max(2, math.ceil(span * rate / self.size)), columns), np.nan)
        self.newest = -1

    def add(self, first: int, values: Array) -> None:
        buckets = (first + np.arange(len(values))) // self.size
        starts = np.flatnonzero(np.diff(buckets, prepend=-1))
        fresh = np.fmax.reduceat(values, starts)[-len(self.largest) :]
        shift, self.newest = min(int(buckets[-1]) - self.newest, len(self.largest)), int(buckets[-1])
        if shift:
            self.largest[:-shift] = self.largest[shift:]
            self.largest[-shift:] = np.nan
        np.fmax(self.largest[-len(fresh) :], fresh, out=self.largest[-len(fresh) :])


class Scope:
    def __init__(self, traces: list[Trace], rate: float, width: int) -> None:
        self._traces, self._rate = traces, rate
        self._curve_names = [list(trace.curves(np.empty((0, width)))) for trace in traces]
        columns = 2 * sum(map(len, self._curve_names)) + 1
        self._envelopes = {span: _Envelope(span, rate, columns) for span in SPANS}
        self._forces = [trace for trace in traces if trace.is_force]
        self._recent = np.empty((0, len(self._forces)))
        self._next = 0

    def add(self, first: int, rows: Array) -> None:
        """`rows` start at the sample `first`, and end with the status."""
        edges = [
            edge
            for trace in self._traces
            for low, high in trace.curves(rows).values()
            for edge in (-low, high)
        ]
        values = np.column_stack([*edges, rows[:, -1] > 0])
        for envelope in self._envelopes.values():
            envelope.add(first, values)
        unbroken = self._recent if first == self._next else self._recent[:0]
        self._recent = np.vstack([unbroken, rows[:, [force.value for force in self._forces]]])[
            -_SPECTRUM_SAMPLES:
        ]
        self._next = first + len(rows)

    def picture(self, span: int) -> dict[str, Any]:
        """All that the page plots, as plain data. A missing value is None."""
        envelope = self._envelopes[span]
        buckets = envelope.newest + 1 - np.arange(len(envelope.largest), 0, -1)
        columns = iter(envelope.largest.T)
        plots = [
            {"name": trace.name, "unit": trace.unit}
            | {name: [_listed(-next(columns)), _listed(next(columns))] for name in names}
            for trace, names in zip(self._traces, self._curve_names, strict=True)
        ]
        return {
            "time": np.round(buckets * envelope.size / self._rate, 6).tolist(),
            "plots": plots,
            "flagged": (next(columns) > 0).tolist(),
            "spectrum": self._spectrum(),
        }

    def _spectrum(self) -> dict[str, Any]:
        """Amplitudes in N, from overlapping Hann windows. Those with a missing value are left out."""
        length = min(_SPECTRUM_SEGMENT, len(self._recent))
        starts = range(len(self._recent) - length, -1, -max(1, length // 2))
        segments = [self._recent[start : start + length] for start in starts]
        segments = [
            segment - segment.mean(axis=0)
            for segment in segments
            if length >= 16 and np.isfinite(segment).all()
        ]
        frequencies: Array = np.empty(0)
        amplitudes = np.empty((0, len(self._forces)))
        if segments:
            window = np.hanning(length)[:, None]
            power = np.mean(np.abs(np.fft.rfft(np.array(segments) * window, axis=1)) ** 2, axis=0)
            frequencies = np.fft.rfftfreq(length, 1 / self._rate)[1:]
            amplitudes = np.maximum(2 * np.sqrt(power[1:]) / window.sum(), 1e-12)
        return {
            "frequency": _listed(frequencies),
            "forces": [
                {"name": force.name, "amplitude": _listed(column)}
                for force, column in zip(self._forces, amplitudes.T, strict=True)
            ],
        }


def _listed(values: Array) -> list[float | None]:
    return [significant(value, 6) if math.isfinite(value) else None for value in values.tolist()]
