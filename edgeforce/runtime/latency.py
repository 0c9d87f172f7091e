"""Latencies in a histogram of fixed size."""

from array import array
from bisect import bisect_left

import numpy as np

_SMALLEST = 1e-6  # seconds: the upper edge of the first bin
_BINS_PER_DECADE = 100  # so a percentile is at most 2.3 % too high
_LAST_BIN = 9 * _BINS_PER_DECADE  # holds 1000 s, and all that is longer
_UPPER_EDGES = array("d", (_SMALLEST * 10 ** (place / _BINS_PER_DECADE) for place in range(_LAST_BIN)))


class LatencyHistogram:
    def __init__(self, budget: float) -> None:
        self._budget = budget
        self._counts = array("q", bytes(8 * (_LAST_BIN + 1)))
        self.longest = 0.0
        self.misses = 0

    def add(self, seconds: float) -> None:
        self._counts[bisect_left(_UPPER_EDGES, seconds)] += 1
        if seconds > self.longest:
            self.longest = seconds
        if seconds > self._budget:
            self.misses += 1

    def percentile(self, percent: float) -> float:
        """Seconds that this share of the latencies did not exceed."""
        running = np.frombuffer(self._counts, np.int64).cumsum()
        place = int(np.searchsorted(running, running[-1] * percent / 100))
        return min(self.longest, _SMALLEST * 10 ** (place / _BINS_PER_DECADE))

    def milliseconds(self) -> dict[str, float]:
        figures = {"p50": self.percentile(50), "p99": self.percentile(99), "max": self.longest}
        return {name: round(1000 * seconds, 4) for name, seconds in figures.items()}
