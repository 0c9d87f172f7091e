"""A preallocated ring of rows between threads. The writer never waits; a reader that is overtaken counts it."""

import threading
import time
from collections.abc import Callable

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array

MAX_BYTES = 512_000_000


class Ring:
    """Rows are addressed by their index since the start; the last `capacity` of them are held."""

    def __init__(self, capacity: int, columns: int) -> None:
        if capacity * columns * 8 > MAX_BYTES:
            raise InputError(
                f"a buffer of {capacity} samples by {columns} columns is over {MAX_BYTES // 10**6} MB; "
                "lower sample_rate, or [realtime] max_backlog and source_timeout"
            )
        self.capacity = capacity
        self.written = 0
        self.closed = False
        self.longest_rest = 0.02
        """Seconds that a reader may sleep without looking how full it is."""
        self._rows = np.full((capacity, columns), np.nan)  # touches every page now, and not during the run
        self._lock = threading.Lock()
        self._changed, self._waiters = threading.Condition(self._lock), 0

    def write(self, rows: Array) -> None:
        with self._lock:
            at = self.written % self.capacity
            if (end := at + len(rows)) <= self.capacity:
                self._rows[at:end] = rows
            else:
                kept = rows[-self.capacity :]
                self._rows[np.arange(end - len(kept), end) % self.capacity] = kept
            self.written += len(rows)
            if self._waiters:
                self._changed.notify_all()

    def write_with(self, kernel: Callable[..., None], samples: Array, *more: object) -> None:
        """Let `kernel(rows, at, samples, *more)` write a row for each sample, from the place `at` on."""
        with self._lock:
            kernel(self._rows, self.written, samples, *more)
            self.written += len(samples)
            if self._waiters:
                self._changed.notify_all()

    def read_with(self, kernel: Callable[..., int], start: int, *more: object) -> int:
        """Call `kernel(rows, start, oldest, *more)`, with no copy made. The row `index` is at `index % capacity`."""
        with self._lock:
            return kernel(self._rows, start, self.written - self.capacity, *more)

    def repeat(self, row: Array, count: int) -> None:
        self.write(np.broadcast_to(row, (count, len(row))))

    def read(self, start: int, limit: int) -> tuple[int, Array]:
        """A copy of up to `limit` rows from `start`, or from the oldest that is still held, and its index."""
        with self._lock:
            first = max(start, self.written - self.capacity)
            at, count = first % self.capacity, max(0, min(limit, self.written - first))
            if at + count <= self.capacity:
                return first, self._rows[at : at + count].copy()
            return first, np.concatenate([self._rows[at:], self._rows[: at + count - self.capacity]])

    def wait(self, index: int, timeout: float) -> None:
        """Until the row `index` is written, or the ring is closed."""
        with self._changed:
            self._waiters += 1
            try:
                self._changed.wait_for(lambda: self.written > index or self.closed, timeout)
            finally:
                self._waiters -= 1

    def wait_for_lull(self) -> None:
        """Until just after the next write: slow work that starts then is least likely to hold up the writer."""
        self.wait(self.written, 0.02)

    def close(self) -> None:
        with self._changed:
            self.closed = True
            self._changed.notify_all()


class Reader:
    """One consumer's place in a ring."""

    def __init__(self, ring: Ring) -> None:
        self.ring = ring
        self.position = 0
        self.lost = 0

    @property
    def waiting(self) -> int:
        return self.ring.written - self.position

    @property
    def finished(self) -> bool:
        return self.ring.closed and not self.waiting

    def rest_until(self, moment: float) -> None:
        """Until a lull after this `time.monotonic`; sooner if the ring fills or closes.

        It polls, because being woken by each block would compete with the estimator.
        """
        ring = self.ring
        while (
            (left := moment - time.monotonic()) > 0 and not ring.closed and self.waiting < ring.capacity // 4
        ):
            time.sleep(min(left, ring.longest_rest))
        if self.waiting < ring.capacity // 4:
            ring.wait_for_lull()

    def take(self, limit: int) -> tuple[int, Array]:
        first, rows = self.ring.read(self.position, limit)
        self.lost += first - self.position
        self.position = first + len(rows)
        return first, rows
