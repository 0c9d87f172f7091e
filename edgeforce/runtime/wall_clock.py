"""UTC for each row: the samples' own even pace, set by the computer's clock when the two have parted."""

import threading
from collections import deque

TOLERANCE = 0.1
"""Seconds. Less than this may be a late block, and not the clock."""
_PATIENCE = 10  # looks in a row


class RowClock:
    """The log and the monitor share it, so that a log gives the times that the live run gave."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._settings: deque[tuple[int, float]] = deque(
            maxlen=64
        )  # from this row on, row 0 was at this time
        self._errors: deque[float] = deque(maxlen=_PATIENCE)
        self._lock = threading.Lock()

    @property
    def is_set(self) -> bool:
        return bool(self._settings)

    def start(self, origin: float) -> None:
        """`origin` is the time of row 0, in seconds since 1970. Only the first call counts."""
        with self._lock:
            if not self._settings:
                self._settings.append((0, round(origin, 6)))

    def compare(self, origin: float, next_row: int) -> None:
        """Take `origin` from `next_row` on, if the clock has been off in the same direction for a while."""
        with self._lock:
            self._errors.append(origin - self._settings[-1][1])
            if len(self._errors) == _PATIENCE and (
                min(self._errors) > TOLERANCE or max(self._errors) < -TOLERANCE
            ):
                self._settings.append((next_row, self._settings[-1][1] + min(self._errors, key=abs)))
                self._errors.clear()

    def origin_at(self, row: int) -> float:
        with self._lock:
            return next(
                (time for since, time in reversed(self._settings) if since <= row), self._settings[0][1]
            )

    def time_of(self, row: int) -> float:
        return self.origin_at(row) + row / self._rate
