"""A preallocated ring of rows between threads. The writer never waits; a reader that is overtaken counts it."""

import threading
import time

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array

MAX_BYTES = 512_000_000  # of one ring; more would not suit a small computer
_POLL_SECONDS = 0.02  # how long a reader sleeps, unless the ring is known to fill slowly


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
        self.longest_rest = _POLL_SECONDS
        """Seconds that a reader may sleep without looking how full it is."""
        self.rows = np.full((capacity, columns), np.nan)  # touches every page now, and not during the run
        """The row `index` is at `index % capacity`. A kernel may use them in place, while its caller holds `lock`."""
        self.lock = threading.Lock()
        self.closing = threading.Event()
        """Set with `closed`, to wake the readers that rest."""
        self._changed, self._waiters = threading.Condition(self.lock), 0

    def write(self, rows: Array) -> None:
        with self.lock:
            at = self.written % self.capacity
            end = at + len(rows)
            if end <= self.capacity:
                self.rows[at:end] = rows
            else:
                kept = rows[-self.capacity :]
                self.rows[np.arange(end - len(kept), end) % self.capacity] = kept
            self.written += len(rows)
            if self._waiters:
                self._changed.notify_all()

    def repeat(self, row: Array, count: int) -> None:
        self.write(np.broadcast_to(row, (count, len(row))))

    def read(self, start: int, limit: int) -> tuple[int, Array]:
        """A copy of up to `limit` rows from `start`, or from the oldest that is still held, and its index."""
        with self.lock:
            first = max(start, self.written - self.capacity)
            at, count = first % self.capacity, max(0, min(limit, self.written - first))
            if at + count <= self.capacity:
                return first, self.rows[at : at + count].copy()
            return first, np.concatenate([self.rows[at:], self.rows[: at + count - self.capacity]])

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
        self.wait(self.written, _POLL_SECONDS)

    def close(self) -> None:
        with self._changed:
            self.closed = True
            self.closing.set()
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
        while not ring.closed and self.waiting < ring.capacity // 4:
            left = moment - time.monotonic()
            if left <= 0:
                break
            ring.closing.wait(min(left, ring.longest_rest))
        if self.waiting < ring.capacity // 4:
            ring.wait_for_lull()

    def take(self, limit: int) -> tuple[int, Array]:
        first, rows = self.ring.read(self.position, limit)
        self.lost += first - self.position
        self.position = first + len(rows)
        return first, rows
