"""Joins the sources' samples into whole blocks, without waiting for ever for any of them."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import lean_kernel
from edgeforce.rig.schema import Rig
from edgeforce.runtime.acquisition import Acquisition
from edgeforce.runtime.timeline import CLIPPED, GAP

_FLAGS, _ARRIVED, _ABSENT = range(3)
_CLIPPED_FLAG = int(Status.CLIPPED)


@lean_kernel
def _gather(rows: Array, overwritten: int, routes: Array, values: Array, marks: Array) -> int:
    """Add one source's `rows`, which begin `overwritten` samples late. Returns how many samples some source lacks."""
    absent, arrival = 0, rows.shape[1] - 1
    for sample in range(values.shape[0]):
        row = sample - overwritten
        if row < 0 or np.isnan(rows[row, arrival + GAP]):
            marks[_ABSENT, sample] = 1.0
        elif np.isnan(rows[row, arrival + CLIPPED]):
            marks[_FLAGS, sample] = _CLIPPED_FLAG
        if row >= 0:
            marks[_ARRIVED, sample] = max(marks[_ARRIVED, sample], rows[row, arrival])
            for route in range(routes.shape[0]):
                values[sample, int(routes[route, 1])] = rows[row, int(routes[route, 0])] * routes[route, 2]
        absent += int(marks[_ABSENT, sample])
    return absent


@dataclass(frozen=True)
class Batch:
    values: Array
    """(samples, sensors + forces + thermometers)."""
    flags: Array
    arrived: Array
    """(samples,): when the last source's part of each sample was in hand."""
    lost: int
    """Samples that some source did not deliver."""


class Merger:
    def __init__(self, rig: Rig, sources: Sequence[Acquisition]) -> None:
        self._all_sources, self._rate = sources, rig.sample_rate
        self._sources = [source for source in sources if source.is_timed]
        self._thermometers = [each for source in sources for each in source.connection.thermometers]
        self._timeout = rig.realtime.source_timeout
        self._width = len(rig.sensors) + len(rig.forces) + len(rig.thermometer_names)
        self._routes = [np.array(source.connection.routes, dtype=float) for source in self._sources]
        self.position = 0
        """Timeline index of the next sample."""
        _gather(np.empty((0, 3)), 0, self._routes[0], np.empty((0, 1)), np.empty((3, 0)))  # compiles now

    def begin(self) -> None:
        """Start where every source that has come up has samples."""
        self._move_to(max(0, *(source.first_index or 0 for source in self._sources)))
        for source in self._all_sources:
            source.consumed = self.position

    def _move_to(self, position: int) -> None:
        self.position = position
        for source in self._sources:
            source.consumed = position

    def available(self, now: float) -> int:
        """Samples that are complete, once those of absent sources have been declared a gap."""
        awaited = [source for source in self._sources if self._is_awaited(source, now)]
        if awaited:
            horizon = min(source.ring.written for source in awaited)
            if devices := [source for source in awaited if source.connection.speed is None]:
                # A device that talks but lags ever further must not hold the others back.
                patience = max(
                    self._patience(source) + 2 * abs(source.connection.settings.time_offset)
                    for source in devices
                )
                horizon = max(
                    horizon, max(source.ring.written for source in awaited) - round(patience * self._rate)
                )
        else:
            # With every source gone, the gap grows by the computer's clock, so that outputs can say so.
            horizon = max(self._overdue(source, now) for source in self._sources)
        for source in self._sources:
            source.pad_to(horizon, now)
        return max(0, horizon - self.position)

    def _patience(self, source: Acquisition) -> float:
        return self._timeout + sum(source.delays().values())

    def _is_awaited(self, source: Acquisition, now: float) -> bool:
        if source.connection.speed is not None:
            return True
        return source.state == "streaming" and now - source.last_delivery[0] < self._patience(source)

    def _overdue(self, source: Acquisition, now: float) -> int:
        arrived, index = source.last_delivery
        if source.first_index is None:
            return 0
        return max(source.ring.written, index + int((now - arrived - self._patience(source)) * self._rate))

    def take(self, count: int) -> Batch:
        """The next `count` samples, which must be available."""
        values, marks = np.empty((count, self._width)), np.zeros((3, count))
        values.fill(np.nan)
        lost = 0
        for source, routes in zip(self._sources, self._routes, strict=True):
            first, rows = source.ring.read(self.position, count)
            lost = _gather(rows, min(first - self.position, count), routes, values, marks)
        for thermometer in self._thermometers:
            values[:, thermometer.column] = thermometer.celsius(time.perf_counter())
        self._move_to(self.position + count)
        return Batch(values, marks[_FLAGS], marks[_ARRIVED], lost)
