"""What every output but the log shares: when it cannot work it says so, tries again, and holds nothing up."""

import logging
import time
from abc import ABC, abstractmethod
from typing import Any

from edgeforce.runtime.ring import Reader

log = logging.getLogger(__name__)

_FIRST_PAUSE = 0.5  # s before a failed output is tried again; it doubles with each failure
_LONGEST_PAUSE = 5.0  # s, so that an output returns soon after a long outage


class OutputError(Exception):
    """Why an output cannot work for now. The message names the cause and the remedy."""


class OptionalOutput(ABC):
    name: str
    title: str
    """What a message calls it."""
    problem = ""
    _pause = _FIRST_PAUSE

    @abstractmethod
    def serve(self, reader: Reader) -> None:
        """Start, call `working`, and go on until the run has ended. If it raises, it is called again."""

    def run(self, reader: Reader) -> None:
        while True:
            last_try = self.has_ended(reader)
            try:
                return self.serve(reader)
            except OutputError as error:
                self.failing(str(error))
            except Exception as error:  # not even a fault of ours or of a library may stop the logging
                self.failing(getattr(error, "strerror", None) or f"{type(error).__name__}: {error}")
            if last_try:
                return None
            due, self._pause = time.monotonic() + self._pause, min(2 * self._pause, _LONGEST_PAUSE)
            while time.monotonic() < due and not self.has_ended(reader):
                time.sleep(0.05)

    def has_ended(self, reader: Reader) -> bool:
        return reader.ring.closed

    def failing(self, problem: str) -> None:
        if problem != self.problem:
            log.warning("%s is down, and will be tried again; estimation continues: %s", self.title, problem)
        self.problem = problem

    def working(self) -> None:
        if self.problem:
            log.warning("%s works again", self.title)
        self.problem, self._pause = "", _FIRST_PAUSE

    def health(self) -> dict[str, Any]:
        return {"state": "down" if self.problem else "ok", "problem": self.problem}
