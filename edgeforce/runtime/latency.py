"""Latencies in a histogram of fixed size."""

import math

import numpy as np

_SMALLEST = 1e-6
_BINS_PER_DECADE = 100  # so a percentile is at most 2.3 % too high
_DECADES = 9


class LatencyHistogram:
    def __init__(self, budget: float) -> None:
        self._budget = budget
        self._counts = np.zeros(_BINS_PER_DECADE * _DECADES + 1, dtype=np.int64)
        self.longest = 0.0
        self.misses = 0

    def add(self, seconds: float) -> None:
        place = math.ceil(_BINS_PER_DECADE * math.log10(max(seconds / _SMALLEST, 1.0)))
        self._counts[min(place, len(self._counts) - 1)] += 1
        self.longest = max(self.longest, seconds)
        self.misses += seconds > self._budget

    def percentile(self, percent: float) -> float:
        """Seconds that this share of the latencies did not exceed."""
        running = np.cumsum(self._counts)
        place = int(np.searchsorted(running, running[-1] * percent / 100))
        return min(self.longest, _SMALLEST * 10 ** (place / _BINS_PER_DECADE))

    def milliseconds(self) -> dict[str, float]:
        figures = {"p50": self.percentile(50), "p99": self.percentile(99), "max": self.longest}
        return {name: round(1000 * seconds, 4) for name, seconds in figures.items()}
