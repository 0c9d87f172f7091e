"""From a device's wrapping counter to a count of samples, judged alike after a second and after a year."""

import math
from typing import Generic, NamedTuple, TypeVar

from edgeforce_drivers.base import StreamError

Record = TypeVar("Record")

_SLACK_SECONDS = 0.5  # allowed for delays in the link, when judging whether a jump is a real gap
_FASTEST_CLOCK = 1.05  # a device's clock may run this much faster than the computer's
_BACKLOG_MEMORY = 60.0  # s; a longer one would take a slow clock for an ever greater backlog
_MOST_DAMAGED = 5  # so many bad counter values mean a restart or a corrupt stream


class Numbered(NamedTuple, Generic[Record]):
    number: int
    arrived: float
    record: Record


class _Jump(NamedTuple, Generic[Record]):
    """A record whose counter did not follow the one before. The next record shows whether it is real."""

    serial: int
    arrived: float
    record: Record


class SampleCounter(Generic[Record]):
    """The device's counter rises by `step` a sample. Counts start from 0.

    A jump is believed only if the next record carries on from it, and there was time to lose so many.
    """

    def __init__(self, rate: float, modulus: int, step: int = 1) -> None:
        self._rate, self._modulus, self._step = rate, modulus, step
        self._last: int | None = None
        self._count, self._arrived = 0, 0.0
        self._backlog = 0.0  # seconds of samples that the device has taken and not yet delivered
        self._unconfirmed: _Jump[Record] | None = None
        self._damaged = 0

    def count(self, serial: int, arrived: float, record: Record) -> list[Numbered[Record]]:
        """The records that this one confirms: itself, none while it is uncertain, or also the one before it."""
        if self._last is None:
            self._last, self._arrived = serial, arrived
            return [Numbered(0, arrived, record)]
        confirmed, unconfirmed, self._unconfirmed = [], self._unconfirmed, None
        if unconfirmed:
            if 0 < self._ahead(unconfirmed.serial) < self._ahead(serial):
                confirmed.append(self._accept(*unconfirmed))
            elif self._damaged + 1 < _MOST_DAMAGED:
                self._damaged += 1
            else:
                raise self._broken(unconfirmed.serial)
        if self._ahead(serial) == self._step:
            confirmed.append(self._accept(serial, arrived, record))
        else:
            self._unconfirmed = _Jump(serial, arrived, record)
        return confirmed

    def _ahead(self, serial: int) -> int:
        return (serial - (self._last or 0)) % self._modulus

    def _accept(self, serial: int, arrived: float, record: Record) -> Numbered[Record]:
        steps, remainder = divmod(self._ahead(serial), self._step)
        waited, seconds = arrived - self._arrived, steps / self._rate
        if remainder or (steps > 1 and seconds > self._backlog + _FASTEST_CLOCK * waited + _SLACK_SECONDS):
            raise self._broken(serial)
        self._backlog = max(0.0, self._backlog * math.exp(-waited / _BACKLOG_MEMORY) + waited - seconds)
        self._last, self._arrived, self._damaged = serial, arrived, 0
        self._count += steps
        return Numbered(self._count, arrived, record)

    def _broken(self, serial: int) -> StreamError:
        return StreamError(
            f"the sample counter went from {self._last} to {serial}: the device restarted, or the stream is corrupt"
        )
