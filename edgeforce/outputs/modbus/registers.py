"""The register map, and its contents. docs/reference/modbus.md specifies them."""

import math
import time
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edgeforce.estimators.status import Status
from edgeforce.monitoring.channels import NO_ESTIMATE
from edgeforce.numerics.arrays import Array
from edgeforce.rig.monitoring import CHANGED_EVENT, ISOLATED_EVENT
from edgeforce.rig.schema import Rig
from edgeforce.runtime.columns import Column

MAP_VERSION = 1  # in register 0
STALE = 0x8000
"""In the status registers."""
FIRST_VALUE = 16  # the address of the first channel; the addresses below it hold the status
_BUCKETS = 20  # the peak window moves in this many steps, so its memory is fixed
_HEAD = (
    (0, "uint16", f"version of this map: {MAP_VERSION}"),
    (1, "uint16", "heartbeat: changes with each new result"),
    (2, "uint16", f"status flags of the newest result; {STALE} if it is stale"),
    (3, "uint16", "status flags within the peak window"),
    (4, "uint32", "index of the newest result's sample; it wraps at 2^32"),
    (6, "uint32", "its age [ms]"),
    (8, "uint16", "alarms that are on"),
    (9, "uint16", "alarms that have come on since the start"),
)
_ALARM_BITS = 10  # the address of the first register of alarm bits
_LOST_BIT = 64  # register 14: beyond the bits of the most events that a rig may have
_CAUTION_BIT = 80  # register 15


@dataclass(frozen=True)
class RegisterMap:
    rig: Rig
    columns: Sequence[Column]

    @property
    def alarm_bits(self) -> dict[str, int]:
        names = [CHANGED_EVENT, ISOLATED_EVENT, *(table.name for table in self.rig.events)]
        return {name: bit for bit, name in enumerate(names)} | {self.rig.lost_event: _LOST_BIT}

    @property
    def values(self) -> list[tuple[Column, bool]]:
        """Each float's column, and whether it is that column's peak. A peak follows the standard deviation."""
        values, forces = [], {f"{c.channel.name}_std": c for c in self.columns if c.role == "force"}
        for column in self.columns:
            values.append((column, False))
            force = forces.get(column.channel.name)
            if force:
                values.append((force, True))
        return values

    def described(self) -> list[dict[str, object]]:
        """A row for each entry, with its address from 0."""
        assert self.rig.modbus
        rows = list(_HEAD)
        bits = {bit: f"alarm: {name}" for name, bit in self.alarm_bits.items()}
        bits[_CAUTION_BIT] = "there is a caution; read it in the live view or the journal"
        rows += [(_ALARM_BITS + bit // 16, f"bit {bit % 16}", holds) for bit, holds in bits.items()]
        peak = f": peak over {self.rig.modbus.peak_window:g} s"
        rows += [
            (FIRST_VALUE + 2 * at, "float32", column.channel.heading + peak * is_peak)
            for at, (column, is_peak) in enumerate(self.values)
        ]
        return [{"address": address, "type": kind, "holds": holds} for address, kind, holds in rows]


class _Bucket(NamedTuple):
    """One step of the peak window."""

    number: int
    extremes: Array
    """The maximum of each force, and then the maximum of each force's negative."""
    flags: int


class Registers:
    """One thread adds rows and reads. Staleness is judged at each read, so it shows whatever has hung."""

    def __init__(self, layout: RegisterMap) -> None:
        settings, rate = layout.rig.modbus, layout.rig.sample_rate
        assert settings
        self._word_step = 1 if settings.word_order == "big" else -1
        self._alarm_bits = layout.alarm_bits
        self._columns = [column.index for column, _ in layout.values]
        self._peak_places = [at for at, (_, is_peak) in enumerate(layout.values) if is_peak]
        self._peak_columns = [self._columns[at] for at in self._peak_places]
        self._window = max(1, round(settings.peak_window * rate))
        self._bucket = math.ceil(self._window / _BUCKETS)
        self._buckets: deque[_Bucket] = deque(maxlen=2 * _BUCKETS + 2)
        self._stale_after = max(1.0, 3 / rate, 3 * layout.rig.realtime.block)
        self._newest = np.full(len(self._columns), np.nan)
        self._sample = self._status = self._heartbeat = self.alarms_raised = 0
        self._arrived = -math.inf
        self.has_cautions = False
        self.blind_columns: list[int] = []
        """The places in a row of the estimates whose own sensors are all out."""
        self.size = FIRST_VALUE + 2 * len(self._columns)

    def add(self, first: int, rows: Array) -> None:
        flags = rows[:, -1].astype(int)
        # A stuck sensor is left out, and so is also missing, unless all the sensors are stuck.
        are_all_stuck = flags & int(Status.STUCK | Status.MISSING) == Status.STUCK
        is_known = (flags & int(NO_ESTIMATE) == 0) & ~are_all_stuck
        forces = np.where(is_known[:, None], rows[:, self._peak_columns], np.nan)
        numbers = (first + np.arange(len(rows))) // self._bucket
        starts = np.flatnonzero(np.diff(numbers, prepend=-1))
        extremes = np.fmax.reduceat(np.hstack([forces, -forces]), starts)
        for number, extreme, raised in zip(
            numbers[starts], extremes, np.bitwise_or.reduceat(flags, starts), strict=True
        ):
            if self._buckets and self._buckets[-1].number == number:
                _, earlier, earlier_flags = self._buckets.pop()
                extreme, raised = np.fmax(extreme, earlier), raised | earlier_flags
            self._buckets.append(_Bucket(number, extreme, int(raised)))
        self._newest = np.where(is_known[-1], rows[-1, self._columns], np.nan)
        self._sample, self._status = first + len(rows) - 1, int(flags[-1])
        self._heartbeat, self._arrived = self._heartbeat % 65535 + 1, time.monotonic()

    def read(self, alarms: Iterable[str]) -> list[int]:
        """All of them. `alarms` are the names of those that are on."""
        age, values, flags = time.monotonic() - self._arrived, self._newest.copy(), STALE
        if age > self._stale_after:
            values[:] = np.nan
        else:
            oldest = (self._sample + 1 - self._window) // self._bucket
            window = [bucket for bucket in self._buckets if bucket.number >= oldest]
            highest, deepest = np.split(np.fmax.reduce([bucket.extremes for bucket in window]), 2)
            values[self._peak_places] = np.where(highest >= deepest, highest, -deepest)
            values[np.isin(self._columns, self.blind_columns)] = np.nan
            flags = int(np.bitwise_or.reduce([bucket.flags for bucket in window]))
        bits = sum({1 << self._alarm_bits[name] for name in alarms})
        head = [MAP_VERSION, self._heartbeat, self._status | flags & STALE, flags]
        head += self._words(np.array([self._sample % 2**32, min(1000 * age, 2**32 - 1)]).astype(">u4"))
        head += [bits.bit_count(), self.alarms_raised % 65536]
        bits |= self.has_cautions << _CAUTION_BIT
        head += [(bits >> 16 * word) & 0xFFFF for word in range(FIRST_VALUE - _ALARM_BITS)]
        return head + self._words(np.clip(values, -3e38, 3e38).astype(">f4"))

    def _words(self, values: np.ndarray) -> list[int]:
        return list(values.view(">u2").reshape(-1, 2)[:, :: self._word_step].ravel().tolist())
