"""A whole recording as a few thousand means, in fixed memory: what heat, biases and drift are read from."""

from collections.abc import Iterable, Iterator

import numpy as np

from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.numerics.arrays import Array

_MOST_ROWS = 4096  # means that are kept; beyond that, neighbours are joined in pairs


class SlowMeans:
    def __init__(self, columns: int) -> None:
        self.length, self.samples = 16, 0
        """Samples in each mean, and in all."""
        self._sums = np.zeros((3, _MOST_ROWS, columns))
        """The count, the sum and the sum of squares."""
        self._origin: Array | None = None

    def passing(self, blocks: Iterable[Array]) -> Iterator[Array]:
        """The blocks, noted as they go by."""
        for block in blocks:
            if len(block):
                self.add(block)
            yield block

    def add(self, block: Array) -> None:
        while self.samples + len(block) > self.length * _MOST_ROWS:
            halved = self._sums[:, 0::2] + self._sums[:, 1::2]
            self._sums = np.concatenate([halved, 0 * halved], axis=1)
            self.length = 2 * self.length
        present = np.abs(block) < LARGEST_READING
        if self._origin is None:
            self._origin = np.where(present[0], block[0], 0.0)
        values = np.where(present, block - self._origin, 0.0)
        starts = np.maximum(np.arange(-(self.samples % self.length), len(block), self.length), 0)
        rows = slice(self.samples // self.length, self.samples // self.length + len(starts))
        for sums, terms in zip(self._sums, (present * 1.0, values, values**2), strict=True):
            sums[rows] += np.add.reduceat(terms, starts)
        self.samples += len(block)

    def table(self, most: int = _MOST_ROWS) -> tuple[Array, Array]:
        """The means `(at most so many rows, columns)`, NaN where most is missing; and the variances within each."""
        used = self.samples // self.length
        if not used or self._origin is None:
            return np.empty((0, self._sums.shape[2])), np.empty((0, self._sums.shape[2]))
        joined = -(-used // most)
        count, first, second = (
            self._sums[:, : used // joined * joined].reshape(3, used // joined, joined, -1).sum(axis=2)
        )
        count = np.where(count > joined * self.length / 2, count, np.nan)
        return first / count + self._origin, np.maximum(second / count - (first / count) ** 2, 0.0)
