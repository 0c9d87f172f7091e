"""Weighs a live run's passages in a thread of its own, so that no alarm waits for a fit."""

import logging
import threading
from collections import deque

from edgeforce.monitoring.weighing.passages import Passage
from edgeforce.monitoring.weighing.scale import Scale
from edgeforce.recordings.stored.summary_file import Record

log = logging.getLogger(__name__)

_WAITING_VALUES = 1_000_000  # 8 MB: some hundreds of lorries


class LiveWeighing:
    """A passage that finds no room to wait is given as unweighed, and so is one that the run's end overtakes."""

    def __init__(self, scale: Scale) -> None:
        self._scale, self._changed = scale, threading.Condition()
        self._waiting: deque[tuple[Passage, float]] = deque()  # the first is being weighed
        self._weighed: list[Record] = []
        self._is_working = False
        self.passed_over = 0

    def add(self, passage: Passage, time: float) -> None:
        """Never waits for a fit."""
        with self._changed:
            if sum(each.readings.size for each, _ in self._waiting) > _WAITING_VALUES:
                self._pass_over(passage, time)
                return
            self._waiting.append((passage, time))
            if not self._is_working:
                self._is_working = True
                threading.Thread(target=self._work, name="weighing", daemon=True).start()

    def _pass_over(self, passage: Passage, time: float) -> None:
        self._weighed.append(self._scale.unweighed(passage, time))
        self.passed_over += 1

    def _work(self) -> None:
        while True:
            with self._changed:
                if not self._waiting:
                    self._is_working = False
                    return
                job = self._waiting[0]
            try:
                records = self._scale.weigh(*job)
            except Exception:  # one odd passage must not end the monitoring
                log.exception("a passage could not be weighed")
                records = [self._scale.unweighed(*job)]
            with self._changed:
                if self._waiting and self._waiting[0] is job:
                    self._waiting.popleft()
                    self._weighed += records
                self._changed.notify_all()

    def finish(self, seconds: float) -> None:
        """Wait so long for the passages that are left."""
        with self._changed:
            self._changed.wait_for(lambda: not self._waiting, seconds)
            while self._waiting:
                self._pass_over(*self._waiting.popleft())

    def take(self) -> list[Record]:
        """The vehicles since the last call."""
        with self._changed:
            records, self._weighed = self._weighed, []
        return records
