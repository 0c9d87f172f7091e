"""A preallocated ring of rows between threads. The writer never waits; a reader that is overtaken counts it."""

import threading
import time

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
        self._rows = np.full((capacity, columns), np.nan)  # touches every page now, and not during the run
        self._changed = threading.Condition(threading.Lock())

    def write(self, rows: Array) -> None:
        kept = rows[-self.capacity :]
        with self._changed:
            self.written += len(rows)
            at = (self.written - len(kept)) % self.capacity
            before_wrap = min(len(kept), self.capacity - at)
            self._rows[at : at + before_wrap] = kept[:before_wrap]
            if before_wrap < len(kept):
                self._rows[: len(kept) - before_wrap] = kept[before_wrap:]
            self._changed.notify_all()

    def repeat(self, row: Array, count: int) -> None:
        self.write(np.broadcast_to(row, (count, len(row))))

    def read(self, start: int, limit: int) -> tuple[int, Array]:
        """A copy of up to `limit` rows from `start`, or from the oldest that is still held, and its index."""
        with self._changed:
            first = max(start, self.written - self.capacity)
            at, count = first % self.capacity, max(0, min(limit, self.written - first))
            if at + count <= self.capacity:
                return first, self._rows[at : at + count].copy()
            return first, np.concatenate([self._rows[at:], self._rows[: at + count - self.capacity]])

    def wait(self, index: int, timeout: float) -> None:
        """Until the row `index` is written, or the ring is closed."""
        with self._changed:
            self._changed.wait_for(lambda: self.written > index or self.closed, timeout)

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
            time.sleep(min(left, 0.02))
        if self.waiting < ring.capacity // 4:
            ring.wait_for_lull()

    def take(self, limit: int) -> tuple[int, Array]:
        first, rows = self.ring.read(self.position, limit)
        self.lost += first - self.position
        self.position = first + len(rows)
        return first, rows
