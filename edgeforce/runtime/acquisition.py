"""One source's thread: open, read, align, and open again when the device fails."""

import logging
import threading
import time
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from edgeforce.errors import InputError, RunError
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import lean_kernel
from edgeforce.rig.devices import timed_sources
from edgeforce.rig.schema import Rig
from edgeforce.runtime.handover import Handover
from edgeforce.runtime.ring import Ring
from edgeforce.runtime.sources import Connection
from edgeforce.runtime.timeline import CLIPPED, GAP, HIGHEST, LAST_READING, LOWEST, Aligner, clipped_reading
from edgeforce_drivers.base import (
    Block,
    DeviceError,
    DriverMissingError,
    OverrunError,
    SettingError,
    StreamError,
)

log = logging.getLogger(__name__)

State = Literal["connecting", "streaming", "down", "ended"]
_FIRST_RETRY = 0.25  # seconds before a failed device is opened again; it doubles while the failures go on
_LONGEST_RETRY = 10.0  # seconds; a device that is plugged in again is found within this time
_SILENCE_SECONDS = 3.0  # without a sample, after which a device is opened again
_WRONG_RATE = 0.002  # as a share; crystals differ by about a hundredth of this
_RATE_CHECK_SECONDS = 10.0  # of watching a clock before its rate is judged
_ORIGIN_SECONDS = 30.0  # before the start, so that no delay or offset puts a sample before index 0
_LEAST_RING_ROWS = 32_768  # four of the largest blocks of a fast replay


@lean_kernel
def _stamp(ring: Array, at: int, values: Array, limits: Array, arrived: float) -> None:
    """Write the rows that `Aligner.place` and `_store` would, into a ring from the row `at` on."""
    for row in range(values.shape[0]):
        stamped = ring[(at + row) % ring.shape[0]]
        stamped[GAP - 1], stamped[CLIPPED - 1], stamped[-1] = 0.0, 0.0, arrived
        for channel in range(values.shape[1]):
            value = values[row, channel]
            if limits.size:
                if value <= limits[LOWEST, channel] or value >= limits[HIGHEST, channel]:
                    value = clipped_reading(
                        limits, channel, HIGHEST if value >= limits[HIGHEST, channel] else LOWEST
                    )
                    stamped[CLIPPED - 1] = np.nan
                limits[LAST_READING, channel] = value
            stamped[channel] = value


def shared_origin(connections: Sequence[Connection]) -> float | None:
    """When the timeline begins, if the sources have to be put on the computer's clock."""
    if len(connections) > 1 and any(connection.speed is None for connection in connections):
        return time.perf_counter() - _ORIGIN_SECONDS
    return None


class Acquisition:
    """Fills `ring`, by timeline index, with rows of [channels, gap, clipped, time of arrival]."""

    def __init__(
        self, rig: Rig, connection: Connection, origin: float | None, delivered: threading.Event | Handover
    ) -> None:
        self.connection, self.name = connection, connection.settings.name
        self.is_timed = connection.channels > 0
        """False for a device with thermometers alone, which has no place on the timeline."""
        if len(timed_sources(rig.sources, rig.inputs_of)) == 1:
            origin = None
        self._rate, self._delivered, self._alone = rig.sample_rate, delivered, origin is None
        self.aligner = Aligner(
            rig.sample_rate, connection.channels, connection.settings.time_offset, origin, rig.realtime.block
        )
        self.aligner.load_cells = [
            int(own) for own, column, _ in connection.routes if column >= len(rig.sensors)
        ]
        offsets = max(abs(source.time_offset) for source in rig.sources)
        seconds = rig.realtime.max_backlog + rig.realtime.source_timeout + 2 * offsets + 2
        self.ring = Ring(max(_LEAST_RING_ROWS, round(seconds * rig.sample_rate)), connection.channels + 3)
        self.state: State = "connecting"
        self.problem = ""
        self.first_index: int | None = None
        self.last_delivery = (0.0, 0)
        """When a block last arrived, and the timeline index that it reached."""
        self.consumed: int | None = None
        """How far the estimator has read; a source that is faster than real time waits for it."""
        self._lost, self._gaps, self.reconnects, self._in_gap = 0.0, 0, 0, False
        self._placing = threading.Lock()

    def run(self, stop: threading.Event) -> None:
        pause = _FIRST_RETRY
        with closing(self.connection.driver) as driver:
            while not stop.is_set():
                opened = time.perf_counter()
                try:
                    self._stream(stop)
                except EOFError:
                    break
                except DeviceError as error:
                    self._failed(error)
                    pause = (
                        _FIRST_RETRY if self.last_delivery[0] > opened + 1 else min(2 * pause, _LONGEST_RETRY)
                    )
                    if not isinstance(error, OverrunError):
                        driver.close()
                self._store(self.aligner.flush(), time.perf_counter())
                stop.wait(pause)
        self._store(self.aligner.flush(), time.perf_counter())
        if not stop.is_set():
            self.state = "ended"
        self._delivered.set()

    def _failed(self, error: DeviceError) -> None:
        if self.first_index is None and isinstance(error, SettingError | DriverMissingError):
            raise (InputError if isinstance(error, SettingError) else RunError)(
                f"source {self.name!r}: {error}"
            )
        if self.consumed is not None and (self.state, self.problem) != ("down", str(error)):
            log.warning("source %r is down, and will be tried again: %s", self.name, error)
        self.state, self.problem = "down", str(error)

    def _stream(self, stop: threading.Event) -> None:
        info = self.connection.driver.open()
        self.aligner.opened(replace(info, limits=info.limits[: self.connection.channels]))
        heard, expected, rate_checked = time.perf_counter(), 0, self.connection.speed is not None
        outruns_time = (self.connection.speed or 1) > 1
        unsettled = round(info.settling * info.rate)
        if unsettled:
            self.problem = "its IEPE sensors are settling"
        while not stop.is_set():
            if outruns_time:
                self._wait_for_estimator(stop)
            block = self.connection.driver.read()
            if block is None or not len(block.values):
                silence = time.perf_counter() - heard
                if self.connection.speed is None and silence > _SILENCE_SECONDS + 2 * info.block / info.rate:
                    raise StreamError(
                        f"it has sent nothing for {silence:.0f} s; check its cable and its trigger"
                    )
                continue
            if block.first > expected and self.state == "streaming":
                log.warning("source %r lost %d samples", self.name, block.first - expected)
                if block.first - expected <= info.rate:  # a longer gap is counted where it is padded
                    self._lost, self._gaps = self._lost + block.first - expected, self._gaps + 1
            heard, expected = block.arrived, block.first + len(block.values)
            if unsettled:
                if expected <= unsettled:
                    self.aligner.clock.observe(expected - 1 - unsettled, block.arrived)
                    continue
                skipped = max(0, unsettled - block.first)
                block = Block(block.values[skipped:], block.first + skipped - unsettled, block.arrived)
            if self.connection.thermometers:
                block = self._without_thermometers(block)
                if not self.is_timed:
                    self._now_streaming(0)
                    continue
            if not self._append(block):
                self._store(self.aligner.place(block), block.arrived, live=True)
            if not rate_checked and self.aligner.clock.span > _RATE_CHECK_SECONDS:
                rate_checked = True
                self._check_rate()

    def _without_thermometers(self, block: Block) -> Block:
        timed = self.connection.channels
        for channel, thermometer in enumerate(self.connection.thermometers, timed):
            thermometer.add(block.values[:, channel].astype(float), block.arrived)
        return replace(block, values=block.values[:, :timed])

    def _wait_for_estimator(self, stop: threading.Event) -> None:
        while self.ring.written - (self.consumed or 0) > self.ring.capacity // 2:
            if stop.wait(0.001):
                return

    def _check_rate(self) -> None:
        stated, skew = self.aligner.info.rate, self.aligner.clock.skew
        if abs(skew) > _WRONG_RATE:
            harm = (
                "every frequency is wrong by as much"
                if self._alone
                else "it may be out of step with the others"
            )
            log.warning(
                "source %r delivers %.6g samples a second, not %.6g, so %s; correct its rate",
                *(self.name, stated / (1 + skew), stated, harm),
            )

    def _append(self, block: Block) -> bool:
        """The short way for the commonest block: one that follows on, and needs no resampling."""
        values, ring = block.values, self.ring
        with self._placing:
            if self.problem or not self.aligner.follows_on(block, ring.written):
                return False
            with ring.lock:  # no reader waits on a source's ring, so none needs waking
                _stamp(
                    ring.rows,
                    ring.written,
                    np.ascontiguousarray(values, float),
                    self.aligner.limits,
                    block.arrived,
                )
                ring.written += len(values)
        self.last_delivery = block.arrived, ring.written
        self._delivered.set()
        return True

    def _store(self, placed: Iterable[tuple[int, Array]], arrived: float, live: bool = False) -> None:
        for index, rows in placed:
            if not len(rows):
                continue
            stamped = np.empty((len(rows), rows.shape[1] + 1))
            stamped[:, :-1], stamped[:, -1] = rows, arrived
            if index > self.ring.written:
                self.pad_to(index, arrived)
            with self._placing:
                # What comes after its place has been given up as a gap is too late.
                late = self.ring.written - index
                if late < len(rows):
                    self.ring.write(stamped[late:] if late else stamped)
                    self._in_gap = False
            if live:
                self.last_delivery = arrived, index + len(rows)
                if self.problem or self.state != "streaming":
                    self._now_streaming(index)
            self._delivered.set()

    def _now_streaming(self, index: int) -> None:
        if self.state == "down" and self.consumed is not None:
            self.reconnects += 1
            log.warning("source %r is back", self.name)
        if self.first_index is None:
            self.first_index = index
        self.state, self.problem = "streaming", ""

    def pad_to(self, index: int, now: float) -> None:
        """Give up on the samples before `index`: they become a gap."""
        with self._placing:
            count = index - self.ring.written
            if count <= 0:
                return
            if self.consumed is not None:
                self._lost += (
                    (index - max(self.ring.written, self.consumed)) * self.aligner.info.rate / self._rate
                )
                self._gaps += not self._in_gap
                self._in_gap = True
            self.ring.repeat(np.append(np.full(self.connection.channels + 2, np.nan), now), count)

    def delays(self) -> dict[str, float]:
        """Seconds from the sensor to the timeline, by part."""
        if not self.is_timed:
            return dict.fromkeys(("device_filter", "block", "resampling"), 0.0)
        info = self.aligner.info
        return {
            "device_filter": info.delay + max(self.connection.settings.time_offset, 0.0),
            "block": info.block / info.rate,
            "resampling": self.aligner.look_ahead,
        }

    def health(self) -> dict[str, Any]:
        clock = self.aligner.clock
        return {
            "state": self.state,
            "problem": self.problem,
            "rate": self.aligner.info.rate,
            "clock_ppm": round(-1e6 * clock.skew, 1)
            if self.connection.speed is None and clock.span > 5
            else None,
            "fitted_offset_ms": round(1000 * self.aligner.clock_offset, 3),
            "lost_samples": round(self._lost),
            "gaps": self._gaps,
            "reconnects": self.reconnects,
            "details": dict(self.aligner.info.details),
        }
