"""Puts one source's samples at their places on the run's timeline.

A lone source's own clock is the timeline. With several, the computer's clock is, and each is resampled to follow
it: then any of them can drop out and come back while the others keep their alignment.
"""

import math
from collections.abc import Iterator

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.resampler import HALF_WIDTH, Resampler
from edgeforce.runtime.clock import DeviceClock
from edgeforce_drivers.base import BLOCK_SECONDS, Block, StreamInfo

GAP, CLIPPED = -2, -1
"""Two columns after a source's channels. Each is NaN where it applies, so resampling spreads it with the loss."""

_SAME_RATE = 2e-5
_LEAST_HALF_WIDTH = 6
_LEARNING_SECONDS = 0.25  # of watching a clock before its samples are placed
_STEERING_SECONDS = 0.08
_MAX_STEERING = 0.005
_MAX_SLIP_SECONDS = 0.02  # beyond it, start again at the right place


class Aligner:
    """`origin` is the computer's time at the timeline's index 0, or None to keep to the source's own clock."""

    def __init__(
        self,
        rate: float,
        channels: int,
        time_offset: float,
        origin: float | None,
        block_seconds: float = BLOCK_SECONDS,
    ) -> None:
        self._rate, self._channels, self._time_offset, self._origin = rate, channels, time_offset, origin
        # A rig that asks for short blocks is after latency, and gets a short resampling filter too.
        self._half_width = round(
            np.clip(HALF_WIDTH * block_seconds / BLOCK_SECONDS, _LEAST_HALF_WIDTH, HALF_WIDTH)
        )
        self.info = StreamInfo(rate)
        self.clock = DeviceClock(rate)
        self.clock_offset = 0.0
        """Seconds by which the samples have been found late, besides `time_offset`."""
        self.limits: Array = np.empty((2, 0))
        """Each channel's lowest and highest reading; empty if they have none."""
        self._look_at_clock = 0
        self._resampler: Resampler | None = None
        self._next_count: int | None = None  # None between unbroken stretches
        self._next_index = 0
        self._stretch_start = 0
        self._index_of_first: float | None = 0.0  # on the source's own clock; None until known again
        self._last_seen: tuple[float, float] | None = None  # the computer's time and the index

    @property
    def resamples(self) -> bool:
        return self._origin is not None or abs(self.info.rate / self._rate - 1) > _SAME_RATE

    @property
    def look_ahead(self) -> float:
        """Seconds that resampling holds samples back."""
        return self._resampler.reach / self.info.rate if self._resampler else 0.0

    @property
    def _ratio(self) -> float:
        return self.info.rate / self._rate if self.resamples else 1.0

    @property
    def _patience(self) -> float:
        return max(_STEERING_SECONDS, 4 * self.info.block / self.info.rate)

    def settling(self, change: float) -> float:
        """Seconds until a change of `clock_offset` has taken nearly its whole effect."""
        return abs(change) / _MAX_STEERING + 2 * self._patience

    def opened(self, info: StreamInfo) -> None:
        """The device has been opened, and counts from 0 again."""
        self.info, self.clock = info, DeviceClock(info.rate, self.clock.skew)
        self._next_count, self._look_at_clock = None, 0
        self._index_of_first = None if self._last_seen else 0.0
        limits = [limit or (-math.inf, math.inf) for limit in info.limits]
        self.limits = np.array(limits, float).T.copy() if np.isfinite(limits).any() else np.empty((2, 0))
        if (
            self.resamples and self._channels
        ):  # refuses an impossible ratio, and compiles, before samples wait
            Resampler(self._channels + 2, self._ratio).push(np.zeros((1, self._channels + 2)))

    def follows_on(self, block: Block, index: int) -> bool:
        """Take a block whose samples go on the timeline as they are, at `index`. If not, `place` must take it."""
        if block.first != self._next_count or index != self._next_index or self._resampler:
            return False
        self._next_count, self._next_index = block.first + len(block.values), index + len(block.values)
        if (
            last := self._next_count - 1
        ) >= self._look_at_clock:  # short blocks say no more about it than long ones
            self._look_at_clock = last + int(BLOCK_SECONDS * self.info.rate)
            self.clock.observe(last, block.arrived)
            self._last_seen = self.clock.time_of(last), self._index_of(last)
        return True

    def place(self, block: Block) -> Iterator[tuple[int, Array]]:
        """Yield the timeline index and the rows `(samples, channels + 2)` of what this block completes."""
        last = block.first + len(block.values) - 1
        self.clock.observe(last, block.arrived)
        if self._origin is not None and last < _LEARNING_SECONDS * self.info.rate:
            return
        rows = self._marked(block.values)
        if self._next_count is not None:
            lost = block.first - self._next_count
            if not (0 <= lost <= self.info.rate and self._steer()):
                yield from self.flush()
            elif lost:
                missing = np.full((lost, rows.shape[1]), np.nan)
                missing[:, CLIPPED] = 0.0
                rows = np.vstack([missing, rows])
        if self._next_count is None:
            self._begin_stretch(block.first)
        self._next_count = last + 1
        self._last_seen = self.clock.time_of(last), self._index_of(last)
        yield self._numbered(self._resampler.push(rows) if self._resampler else rows)

    def flush(self) -> Iterator[tuple[int, Array]]:
        """End the unbroken stretch, yielding what resampling still held."""
        if self._resampler and self._next_count is not None:
            yield self._numbered(self._resampler.finish())
        self._next_count = None

    def _numbered(self, rows: Array) -> tuple[int, Array]:
        self._next_index += len(rows)
        return self._next_index - len(rows), rows

    def _marked(self, values: Array) -> Array:
        rows = np.zeros((len(values), self._channels + 2))
        rows[:, :GAP] = values
        if self.limits.size:
            clipped = (values <= self.limits[0]) | (values >= self.limits[1])
            if clipped.any():
                rows[:, :GAP][clipped] = rows[clipped.any(axis=1), CLIPPED] = np.nan
        return rows

    def _index_of(self, count: float) -> float:
        if self._origin is not None:
            late = self.info.delay + self._time_offset + self.clock_offset
            return (self.clock.time_of(count) - late - self._origin) * self._rate
        if self._index_of_first is None:
            assert self._last_seen is not None
            # The count began again, so only the computer's clock can say how long the gap was.
            time, index = self._last_seen
            self._index_of_first = max(
                round(index + (self.clock.time_of(0) - time) * self._rate), self._next_index + 1
            )
        return self._index_of_first + count / self._ratio

    def _begin_stretch(self, first: int) -> None:
        index = self._index_of(first)
        self._stretch_start, self._next_index = first, math.ceil(index - 1e-9)
        start = max(0.0, self._next_index - index) * self._ratio
        self._resampler = (
            Resampler(self._channels + 2, self._ratio, start, self._half_width) if self.resamples else None
        )

    def _steer(self) -> bool:
        """Bend the resampling ratio towards the tracked clock. False if it is too far off for that."""
        if self._origin is None or self._resampler is None:
            return True
        behind = (
            self._next_index - self._index_of(self._stretch_start + self._resampler.position)
        ) / self._rate
        steering = max(-_MAX_STEERING, min(_MAX_STEERING, behind / self._patience))
        self._resampler.ratio = self._ratio / (1 + self.clock.skew) * (1 + steering)
        return abs(behind) < _MAX_SLIP_SECONDS
