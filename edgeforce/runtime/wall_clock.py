"""UTC for each row: the samples' own even pace, set by the computer's clock when the two have parted."""

import logging
import threading
from collections import deque

from edgeforce.monitoring.records import utc_text
from edgeforce.monitoring.wording import duration_text
from edgeforce.recordings.stored.dating import EARLIEST_DATE
from edgeforce.recordings.stored.log_format import CLOCK_STEP

log = logging.getLogger(__name__)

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
        self.steps = 0
        """How often the computer's clock has jumped."""
        self._latest_step = ""

    @property
    def is_set(self) -> bool:
        return bool(self._settings)

    def start(self, origin: float) -> None:
        """`origin` is the time of row 0, in seconds since 1970. Only the first call counts."""
        with self._lock:
            if not self._settings:
                self._settings.append((0, round(origin, 6)))
                for caution in self._cautions():
                    log.warning("%s", caution)

    def compare(self, origin: float, next_row: int) -> None:
        """Take `origin` from `next_row` on, if the clock has been off in the same direction for a while."""
        with self._lock:
            self._errors.append(origin - self._settings[-1][1])
            if len(self._errors) == _PATIENCE and (
                min(self._errors) > TOLERANCE or max(self._errors) < -TOLERANCE
            ):
                step = min(self._errors, key=abs)
                self._settings.append((next_row, self._settings[-1][1] + step))
                self._errors.clear()
                if abs(step) > CLOCK_STEP:
                    self._note_step(step, self._settings[-1][1] + next_row / self._rate)

    def _note_step(self, step: float, now: float) -> None:
        self.steps += 1
        self._latest_step = (
            f"The computer's clock stepped {'forward' if step > 0 else 'back'} by {duration_text(abs(step))}, "
            f"to {utc_text(now)[:19]}Z. The dates on one side of that step are wrong; the damage is not affected."
        )
        log.warning("%s", self._latest_step)

    def _cautions(self) -> list[str]:
        cautions = [self._latest_step] if self.steps else []
        if self._settings and (origin := self._settings[-1][1]) < EARLIEST_DATE:
            cautions.append(
                f"The computer's clock is in {utc_text(origin)[:4]}, so dates are wrong. "
                "Give it network time, or a clock with a battery."
            )
        return cautions

    def cautions(self) -> list[str]:
        with self._lock:
            return self._cautions()

    def origin_at(self, row: int) -> float:
        with self._lock:
            return next(
                (time for since, time in reversed(self._settings) if since <= row), self._settings[0][1]
            )

    def time_of(self, row: int) -> float:
        return self.origin_at(row) + row / self._rate
