"""Joins the sources' samples into whole blocks, without waiting for ever for any of them."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import lean_kernel
from edgeforce.rig.schema import Rig
from edgeforce.runtime.acquisition import Acquisition
from edgeforce.runtime.timeline import CLIPPED, GAP

# The rows of `marks`, which has a column for each sample.
_FLAGS = 0  # its status flags
_ARRIVED = 1  # when its last part arrived
_ABSENT = 2  # 1 if a source lacks it
# The columns of `routes`, which has a row for each channel. See `Connection.routes`.
_FROM_CHANNEL = 0
_TO_COLUMN = 1
_FACTOR = 2

_CLIPPED_FLAG = int(Status.CLIPPED)


@lean_kernel
def _gather(
    ring: Array, start: int, oldest: int, routes: Array, is_first: bool, values: Array, marks: Array
) -> int:
    """Add one source's samples from `start` on. Returns how many samples some source lacks."""
    absent, arrival = 0, ring.shape[1] - 1
    if is_first:
        values[:] = np.nan
        marks[:] = 0.0
    for sample in range(values.shape[0]):
        row, is_held = ring[(start + sample) % ring.shape[0]], start + sample >= oldest
        if not is_held or np.isnan(row[arrival + GAP]):
            marks[_ABSENT, sample] = 1.0
        elif np.isnan(row[arrival + CLIPPED]):
            marks[_FLAGS, sample] = _CLIPPED_FLAG
        if is_held:
            marks[_ARRIVED, sample] = max(marks[_ARRIVED, sample], row[arrival])
            for route in range(routes.shape[0]):
                value = row[int(routes[route, _FROM_CHANNEL])] * routes[route, _FACTOR]
                values[sample, int(routes[route, _TO_COLUMN])] = value
        absent += int(marks[_ABSENT, sample])
    return absent


class Batch(NamedTuple):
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
        self._width = len(rig.sensors) + len(rig.compared) + len(rig.thermometer_names)
        self._routes = [
            (s, np.array(s.connection.routes, dtype=float), s is self._sources[0]) for s in self._sources
        ]
        self._allocate(0)
        self._excused = 0.0
        self.position = 0
        """Timeline index of the next sample."""

    def begin(self) -> None:
        """Start where every source that has come up has samples."""
        self.position = max(0, *(source.first_index or 0 for source in self._sources))
        for source in self._all_sources:
            source.consumed = self.position

    def available(self, now: float) -> int:
        """Samples that are complete, once those of absent sources have been declared a gap."""
        if len(self._sources) == 1:
            waiting = self._sources[0].ring.written - self.position
            if waiting > 0:
                return waiting
        awaited = [source for source in self._sources if self._is_awaited(source, now)]
        if awaited:
            horizon = min(source.ring.written for source in awaited)
            devices = [source for source in awaited if source.connection.speed is None]
            if devices:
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

    def excuse(self, until: float) -> None:
        """The sources were not read until then, so their silence says nothing."""
        self._excused = until

    def _patience(self, source: Acquisition) -> float:
        """Seconds of silence after which a source's samples count as missing."""
        return self._timeout + sum(source.delays().values())

    def _is_awaited(self, source: Acquisition, now: float) -> bool:
        if source.connection.speed is not None:
            return True
        silence = now - max(source.last_delivery[0], self._excused)
        return source.state == "streaming" and silence < self._patience(source)

    def _overdue(self, source: Acquisition, now: float) -> int:
        """The index up to which a silent source should have delivered by now."""
        arrived, index = source.last_delivery
        if source.first_index is None:
            return 0
        return max(source.ring.written, index + int((now - arrived - self._patience(source)) * self._rate))

    def _allocate(self, count: int) -> None:
        """Blocks mostly have one size, so their arrays are used again."""
        self._marks = np.empty((_ABSENT + 1, count))
        self._batch = Batch(np.empty((count, self._width)), self._marks[_FLAGS], self._marks[_ARRIVED], 0)

    def take(self, count: int) -> Batch:
        """The next `count` samples, which must be available. The next call may overwrite them."""
        if len(self._batch.values) != count:
            self._allocate(count)
        values = self._batch.values
        start, self.position = self.position, self.position + count
        for source, routes, is_first in self._routes:
            ring = source.ring
            with ring.lock:
                lost = _gather(
                    ring.rows, start, ring.written - ring.capacity, routes, is_first, values, self._marks
                )
            source.consumed = self.position
        for thermometer in self._thermometers:
            values[:, thermometer.column] = thermometer.celsius(time.perf_counter())
        return self._batch._replace(lost=lost) if lost else self._batch
