"""Puts one source's samples at their places on the run's timeline.

A lone source's own clock is the timeline. With several, the computer's clock is, and each is resampled to follow
it: then any of them can drop out and come back while the others keep their alignment.
"""

import math
from collections.abc import Iterator

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner, lean_kernel
from edgeforce.numerics.resampler import HALF_WIDTH, Resampler, check_ratio
from edgeforce.runtime.clock import DeviceClock
from edgeforce_drivers.base import BLOCK_SECONDS, Block, StreamInfo

GAP = -2
CLIPPED = -1
"""Two columns after a source's channels. Each is NaN where it applies, so resampling spreads it with the loss."""

_SAME_RATE = 2e-5  # as a share; two crystals that are meant to be alike differ by about this much
_LEAST_HALF_WIDTH = 6  # samples that the shortest resampling filter looks ahead
_LEARNING_SECONDS = 0.25  # of watching a clock before its samples are placed
_STEERING_SECONDS = 0.08  # the shortest time constant with which a timing error is steered away
_MAX_STEERING = 0.005  # as a share of the resampling ratio; frequencies are off by as much meanwhile
_MAX_TIMING_ERROR = 0.02  # seconds; beyond it, start again at the right place
_CLOCK_LOOK_SECONDS = 0.05  # of the blocks in this time, only the least delayed is shown to the clock
_NEAR_A_LIMIT = 0.05  # of the range: resampling makes a jump to a limit ring by so much

_NO_ARRIVAL = (math.inf, 0, 0.0)  # a block's delay, the count of its last sample, and when it arrived

# The rows of `Aligner.limits`, which has a column for each channel.
LOWEST = 0
HIGHEST = 1
_TELLS_LIMIT = 2  # 1 if a clipped sample is given as the limit, 0 if as NaN
LAST_READING = 3


@inner
def clipped_reading(limits: Array, channel: int, side: int) -> float:
    """NaN for the first clipped sample, and the limit for the rest.

    The monitors can then count a peak up to the limit, and whoever reads the log can tell the limit from a reading.
    """
    limit, last = limits[side, channel], limits[LAST_READING, channel]
    return limit if limits[_TELLS_LIMIT, channel] and (last != last or last == limit) else np.nan


@lean_kernel
def _tell_limits(rows: Array, clamped: Array, limits: Array, ringing: float) -> None:
    """`rows` have NaN where a sample is clipped. `clamped` are the same channels with the limit there."""
    for row in range(rows.shape[0]):
        for channel in range(clamped.shape[1]):
            value, lowest, highest = rows[row, channel], limits[LOWEST, channel], limits[HIGHEST, channel]
            near = ringing * (highest - lowest) if highest - lowest < np.inf else 0.0
            if value == value:
                value = min(max(value, lowest), highest)
            elif clamped[row, channel] >= highest - near:
                value = clipped_reading(limits, channel, HIGHEST)
            elif clamped[row, channel] <= lowest + near:
                value = clipped_reading(limits, channel, LOWEST)
            rows[row, channel] = limits[LAST_READING, channel] = value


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
        self.limits: Array = np.empty((4, 0))
        """For each channel: its range, whether it tells its limit, and its last reading. Empty if none has a range."""
        self.load_cells: list[int] = []
        """The channels that are NaN for as long as they are clipped."""
        self._look_at_clock = 0
        self._least_delayed = _NO_ARRIVAL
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
    def _width(self) -> int:
        """Of the rows that are resampled. Channels with limits come twice: as they are clamped, then with NaN."""
        return int(self.limits.shape[1]) + self._channels + 2

    @property
    def _steering_seconds(self) -> float:
        return max(_STEERING_SECONDS, 4 * self.info.block / self.info.rate)

    def settling(self, change: float) -> float:
        """Seconds until a change of `clock_offset` has taken nearly its whole effect."""
        return abs(change) / _MAX_STEERING + 2 * self._steering_seconds

    def opened(self, info: StreamInfo) -> None:
        """The device has been opened, and counts from 0 again."""
        self.info, self.clock = info, DeviceClock(info.rate, self.clock.skew)
        self._next_count, self._look_at_clock = None, 0
        self._least_delayed = _NO_ARRIVAL
        self._index_of_first = None if self._last_seen else 0.0
        limits = [limit or (-math.inf, math.inf) for limit in info.limits]
        described = [(*limit, channel not in self.load_cells, 0.0) for channel, limit in enumerate(limits)]
        self.limits = np.array(described, float).T.copy() if np.isfinite(limits).any() else np.empty((4, 0))
        if self.resamples and self._channels:
            check_ratio(self._ratio)

    def follows_on(self, block: Block, index: int) -> bool:
        """Take a block whose samples go on the timeline as they are, at `index`. If not, `place` must take it."""
        if block.first != self._next_count or index != self._next_index or self._resampler:
            return False
        self._next_count, self._next_index = block.first + len(block.values), index + len(block.values)
        last = self._next_count - 1
        delay = block.arrived - last / self.info.rate
        if delay < self._least_delayed[0]:
            self._least_delayed = delay, last, block.arrived
        if last >= self._look_at_clock:
            self._look_at_clock = last + int(_CLOCK_LOOK_SECONDS * self.info.rate)
            _, count, arrived = self._least_delayed
            self._least_delayed = _NO_ARRIVAL
            self.clock.observe(count, arrived)
            self._last_seen = self.clock.time_of(last), self._index_of(last)
        return True

    def place(self, block: Block) -> Iterator[tuple[int, Array]]:
        """Yield the timeline index and the rows `(samples, channels + 2)` of what this block completes."""
        last = block.first + len(block.values) - 1
        self._least_delayed = _NO_ARRIVAL  # the clock takes its arrivals in order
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
        return self._next_index - len(rows), self._with_limits(rows)

    def _with_limits(self, rows: Array) -> Array:
        if not self.limits.size:
            return rows
        clamped, marked = (part.copy() for part in np.hsplit(rows, [self.limits.shape[1]]))
        _tell_limits(marked, clamped, self.limits, _NEAR_A_LIMIT if self._resampler else 0.0)
        return marked

    def _marked(self, values: Array) -> Array:
        rows = np.zeros((len(values), self._channels + 2))
        rows[:, :GAP] = values
        if not self.limits.size:
            return rows
        clipped = (values <= self.limits[LOWEST]) | (values >= self.limits[HIGHEST])
        if clipped.any():
            rows[:, :GAP][clipped] = rows[clipped.any(axis=1), CLIPPED] = np.nan
        return np.hstack([np.clip(values, self.limits[LOWEST], self.limits[HIGHEST]), rows])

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
            Resampler(self._width, self._ratio, start, self._half_width) if self.resamples else None
        )

    def _steer(self) -> bool:
        """Bend the resampling ratio towards the tracked clock. False if it is too far off for that."""
        if self._origin is None or self._resampler is None:
            return True
        behind = (
            self._next_index - self._index_of(self._stretch_start + self._resampler.position)
        ) / self._rate
        steering = max(-_MAX_STEERING, min(_MAX_STEERING, behind / self._steering_seconds))
        self._resampler.ratio = self._ratio / (1 + self.clock.skew) * (1 + steering)
        return abs(behind) < _MAX_TIMING_ERROR
