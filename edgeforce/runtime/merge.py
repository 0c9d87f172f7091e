"""Joins the sources' samples into whole blocks, without waiting for ever for any of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array
from edgeforce.rig.schema import Rig
from edgeforce.runtime.acquisition import Acquisition
from edgeforce.runtime.timeline import CLIPPED, GAP


@dataclass(frozen=True)
class Batch:
    values: Array
    """(samples, sensors + forces)."""
    flags: Array
    arrived: Array
    """(samples,): when the last source's part of each sample was in hand."""
    lost: int
    """Samples that some source did not deliver."""


class Merger:
    def __init__(self, rig: Rig, sources: Sequence[Acquisition]) -> None:
        self._sources, self._rate = sources, rig.sample_rate
        self._timeout = rig.realtime.source_timeout
        self._width = len(rig.sensors) + len(rig.forces)
        self._routes = [[np.array(part) for part in zip(*s.connection.routes, strict=True)] for s in sources]
        self.position = 0
        """Timeline index of the next sample."""

    def begin(self) -> None:
        """Start where every source that has come up has samples."""
        self._move_to(max(0, *(source.first_index or 0 for source in self._sources)))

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
        values = np.full((count, self._width), np.nan)
        flags, arrived, absent = np.zeros(count), np.zeros(count), np.zeros(count, dtype=bool)
        for source, (channels, columns, factors) in zip(self._sources, self._routes, strict=True):
            first, rows = source.ring.read(self.position, count)
            overwritten = min(first - self.position, count)
            rows, held = rows[: count - overwritten], slice(overwritten, None)
            values[held, columns] = rows[:, channels] * factors
            gap, clipped = np.isnan(rows[:, GAP - 1]), np.isnan(rows[:, CLIPPED - 1])
            absent[:overwritten] = True
            absent[held] |= gap
            flags[held][clipped & ~gap] = Status.CLIPPED
            np.maximum(arrived[held], rows[:, -1], out=arrived[held])
        self._move_to(self.position + count)
        return Batch(values, flags, arrived, int(np.count_nonzero(absent)))
