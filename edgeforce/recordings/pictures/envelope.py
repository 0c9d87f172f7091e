"""Summaries of a stream that take fixed memory: its extremes over time, and its liveliest stretch."""

import numpy as np
from numpy.typing import NDArray

from edgeforce.numerics.arrays import Array

_BINS = 2000  # along the time axis; about one for each pixel
_WINDOW = 4096  # samples from which a close-up is chosen


class Envelope:
    """The least and greatest value in each of at most 2000 bins, which widen as the record grows."""

    def __init__(self, columns: int) -> None:
        self.samples = 0
        self.width = 1
        """Samples to a bin."""
        self._low = np.full((_BINS, columns), np.nan)
        self._high = self._low.copy()
        self._gaps = np.zeros((_BINS, columns), bool)

    def add(self, block: Array) -> None:
        while self.samples + len(block) > _BINS * self.width:
            self.width *= 2
            for table, join, blank in self._tables():
                table[: _BINS // 2] = join(table[0::2], table[1::2])
                table[_BINS // 2 :] = blank
        bins, starts = np.unique((self.samples + np.arange(len(block))) // self.width, return_index=True)
        for (table, join, _), values in zip(self._tables(), (block, block, np.isnan(block)), strict=True):
            if len(block):
                table[bins] = join(table[bins], join.reduceat(values, starts))
        self.samples += len(block)

    def _tables(self) -> list[tuple[np.ndarray, np.ufunc, float]]:
        return [
            (self._low, np.fmin, np.nan),
            (self._high, np.fmax, np.nan),
            (self._gaps, np.logical_or, False),
        ]

    def finish(self) -> tuple[NDArray[np.int64], Array, Array, NDArray[np.bool_]]:
        """Each bin's first sample, and `(bins, columns)` of its lows, its highs and whether it holds a gap."""
        used = -(-self.samples // self.width)
        return np.arange(used) * self.width, self._low[:used], self._high[:used], self._gaps[:used]


class LiveliestWindow:
    """Keeps the samples round the place where one column strays furthest from its local mean."""

    def __init__(self, column: int) -> None:
        self._column = column
        self._recent: Array | None = None
        self._start = 0  # of `_recent`
        self._swing = -1.0
        self._best: tuple[int, Array, int] | None = None

    def add(self, block: Array) -> None:
        recent = block if self._recent is None else np.concatenate([self._recent, block])
        while len(recent) >= _WINDOW:
            self._consider(recent[:_WINDOW], _WINDOW * 3 // 4)
            recent, self._start = recent[_WINDOW // 2 :], self._start + _WINDOW // 2
        self._recent = recent

    def _consider(self, window: Array, stop: int) -> None:
        """Windows overlap by half, so only the middle of each is searched."""
        values, first = window[:, self._column], _WINDOW // 4 if self._start else 0
        present = np.isfinite(values)
        swings = np.abs(np.where(present, values - values[present].sum() / max(1, present.sum()), 0))[
            first:stop
        ]
        if len(swings) and swings.max() > self._swing:
            self._swing = swings.max()
            self._best = (self._start, window.copy(), first + int(swings.argmax()))

    def finish(self, total: int) -> tuple[int, Array] | None:
        """The first sample's number and a dozen cycles or so; None if the whole record shows as much."""
        if self._recent is not None:
            self._consider(self._recent, _WINDOW)
        if self._best is None:
            return None
        start, window, peak = self._best
        values = np.nan_to_num(window[:, self._column] - np.median(np.nan_to_num(window[:, self._column])))
        # Rice's formula for the mean frequency, in cycles a sample.
        values = values / max(np.abs(values).max(initial=0.0), 1e-300)  # or the squares may overflow
        frequency = np.sqrt(np.sum(np.diff(values) ** 2) / max(np.sum(values**2), 1e-300)) / (2 * np.pi)
        length = int(np.clip(10 / max(frequency, 1e-9), 120, len(window)))
        if total < max(4 * length, 1000):
            return None
        first = int(np.clip(peak - length // 3, 0, len(window) - length))
        return start + first, window[first : first + length]
