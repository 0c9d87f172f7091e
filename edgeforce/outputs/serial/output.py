"""Publishes the estimates on a serial port. What the port cannot take is dropped and counted."""

import math
import time
from collections import deque
from typing import Any

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.outputs.optional import OptionalOutput
from edgeforce.outputs.serial.decimation import LOOK_AHEAD, Decimator, MessageLayout
from edgeforce.outputs.serial.frames import (
    FORMATS,
    SEQUENCE_WRAP,
    AlarmFrame,
    Announcement,
    Data,
    longest_data_frame,
)
from edgeforce.outputs.serial.port import Port
from edgeforce.rig.devices import SerialSource
from edgeforce.rig.operation import SerialSettings
from edgeforce.rig.schema import Rig
from edgeforce.runtime.columns import Column
from edgeforce.runtime.live_monitor import LiveMonitor
from edgeforce.runtime.ring import Reader
from edgeforce.runtime.stream import EstimateStream

MAX_MESSAGE_RATE = 10_000  # per second, which bounds the processor time for encoding
MAX_DECIMATION = 30_000  # samples per message, which bounds the anti-alias filter
_BITS_PER_BYTE = 10  # 8N1
_ANNOUNCING_SHARE = 0.05  # of the line's capacity, at most, is used to repeat the channels' names
_ANNOUNCING_SECONDS = 2.0  # between repeats of a name or an alarm, for a receiver that joins late
_ALARM_SHARE = 0.02  # of the line's capacity, at most, is used to repeat the alarms
_QUEUE_SECONDS = 0.5  # of bytes may wait for the port; beyond that, messages are dropped
_FLOAT32_MAX = float(np.finfo(np.float32).max)


def refuse_what_cannot_be_sent(rig: Rig, columns: list[Column]) -> None:
    settings = rig.serial
    assert settings
    rate = settings.rate or rig.sample_rate
    if any(isinstance(s, SerialSource) and s.port == settings.port for s in rig.sources):
        raise InputError(
            f"[serial]: port = {settings.port!r} is also used by a source; give the output another port"
        )
    size = longest_data_frame(FORMATS[settings.format], len(MessageLayout(settings, columns).channels))
    room = settings.baud / _BITS_PER_BYTE * (1 - _ANNOUNCING_SHARE)
    if size * rate > room:
        binary = ', use format = "binary"' if settings.format == "text" else ""
        raise InputError(
            f"[serial]: {rate:g} messages a second of up to {size} bytes are {size * rate:.0f} "
            f"bytes a second, and {settings.baud} baud has room for {room:.0f}; set rate = "
            f"{math.floor(100 * room / size) / 100:g} or less{binary}, or raise baud to "
            f"{math.ceil(settings.baud * size * rate / room)} or more"
        )
    if rate > MAX_MESSAGE_RATE or rig.sample_rate / rate > MAX_DECIMATION:
        lowest = rig.sample_rate / MAX_DECIMATION
        raise InputError(
            f"[serial]: {rate:g} messages a second is outside the limits; "
            f"set rate between {lowest:.3g} and {MAX_MESSAGE_RATE}"
        )


class SerialOutput(OptionalOutput):
    name = "serial"

    def __init__(self, settings: SerialSettings, stream: EstimateStream, monitor: LiveMonitor) -> None:
        self._monitor, self._alarm_changes = monitor, monitor.follow_alarms()
        self._alarms: dict[str, AlarmFrame] = {}  # the latest of each, in the order of repeating
        sample_rate = stream.rig.sample_rate
        self._rate = settings.rate or sample_rate
        self._ratio = sample_rate / self._rate
        self._format, self._layout = FORMATS[settings.format], MessageLayout(settings, stream.columns)
        refuse_what_cannot_be_sent(stream.rig, stream.columns)
        count = len(self._layout.channels)
        self._announcements = [
            self._format.encode(Announcement(number, count, sample_rate, self._rate, c.name, c.unit or ""))
            for number, c in enumerate(self._layout.channels, 1)
        ]
        capacity = settings.baud / _BITS_PER_BYTE
        self._alarm_room = _ALARM_SHARE * capacity
        announcing = sum(map(len, self._announcements))
        self._announcing_interval = (
            max(_ANNOUNCING_SECONDS, announcing / (_ANNOUNCING_SHARE * capacity)) / count
        )
        self._queue_limit = _QUEUE_SECONDS * capacity + announcing
        self._port = Port(settings.port, settings.baud)
        self._queue: deque[tuple[bytes, bool]] = deque()  # bytes to send, and whether they end a message
        self._queued_bytes = self._sequence = self._announced = self._sent = self._dropped = 0
        self._announcement_due = self._alarm_due = self._refused_at = -math.inf
        self.title = f"serial port {settings.port}"

    def serve(self, reader: Reader) -> None:
        decimator = Decimator(self._layout, self._ratio, reader.position)
        try:
            while not reader.finished:
                self._announce()
                self._send_alarms()
                reader.ring.wait(reader.position, 0.005 if self._queue and not self.problem else 0.05)
                expected = reader.position
                first, rows = reader.take(2048)
                if first != expected:
                    missed = round((first - expected) / self._ratio) + LOOK_AHEAD * (self._ratio > 1)
                    self._sequence, self._dropped = self._sequence + missed, self._dropped + missed
                    decimator = Decimator(self._layout, self._ratio, first)
                if len(rows):
                    self._publish(*decimator.push(rows))
                self._flush()
            self._publish(*decimator.finish())
            self._monitor.finished.wait(_QUEUE_SECONDS)
            self._send_alarms()
            deadline = time.monotonic() + 2 * _QUEUE_SECONDS
            while self._flush() and not self.problem and time.monotonic() < deadline:
                time.sleep(0.01)
        finally:
            self._drop_queue()
            self._port.close()

    def _announce(self) -> None:
        """Every channel when the port opens, and then one at a time."""
        now = time.monotonic()
        if self._port.reopen():
            # The leading end mark closes any frame that an unplugging cut.
            self._enqueue(self._format.end + b"".join(self._announcements), is_message=False)
        elif now >= self._announcement_due:
            self._enqueue(self._announcements[self._announced], is_message=False)
            self._announced = (self._announced + 1) % len(self._announcements)
        else:
            return
        self._announcement_due = now + self._announcing_interval

    def _send_alarms(self) -> None:
        """Each change at once; then the latest of each alarm in turn, for a receiver that missed it."""
        while self._alarm_changes:
            alarm = self._alarm_changes.popleft()
            self._alarms[alarm.label] = frame = AlarmFrame(
                alarm.is_on, alarm.sample, alarm.value, alarm.label
            )
            self._enqueue(self._format.encode(frame), is_message=False)
        if self._alarms and time.monotonic() >= self._alarm_due:
            name = next(iter(self._alarms))
            self._alarms[name] = self._alarms.pop(name)
            encoded = self._format.encode(self._alarms[name])
            self._enqueue(encoded, is_message=False)
            pause = max(_ANNOUNCING_SECONDS / len(self._alarms), len(encoded) / self._alarm_room)
            self._alarm_due = time.monotonic() + pause

    def _publish(self, samples: np.ndarray, statuses: np.ndarray, values: Array) -> None:
        singles = np.clip(values, -_FLOAT32_MAX, _FLOAT32_MAX).astype(np.float32).tolist()
        for sample, status, row in zip(samples.tolist(), statuses.tolist(), singles, strict=True):
            frame = self._format.encode(Data(self._sequence % SEQUENCE_WRAP, sample, status, row))
            self._sequence += 1
            self._enqueue(frame, is_message=True)

    def _enqueue(self, frame: bytes, is_message: bool) -> None:
        if self._queued_bytes > self._queue_limit and time.monotonic() - self._refused_at > 0.05:
            self._flush()  # a burst is no reason to drop what the port has room for
            if self._queued_bytes > self._queue_limit:
                self._refused_at = time.monotonic()
        if self._port.is_open and self._queued_bytes <= self._queue_limit:
            self._queue.append((frame, is_message))
            self._queued_bytes += len(frame)
        else:
            self._dropped += is_message

    def _flush(self) -> bool:
        """Hand the port what it will take now. True if more waits."""
        try:
            taken = self._port.write(b"".join(frame for frame, _ in self._queue)) if self._queue else 0
        except TimeoutError:
            # Some of it has gone out, so none may be sent again. The end mark closes the frame that was cut.
            self._drop_queue()
            self._enqueue(self._format.end, is_message=False)
            taken, self._refused_at = 0, time.monotonic()
        self._queued_bytes -= taken
        while taken:
            frame, is_message = self._queue.popleft()
            if taken < len(frame):
                self._queue.appendleft((frame[taken:], is_message))
                break
            taken, self._sent = taken - len(frame), self._sent + is_message
        if not self._port.is_open:
            self._drop_queue()
        stalled = time.monotonic() - self._refused_at < 1.0
        problem = self._port.problem or (
            "the port accepts no more bytes; check the receiver" if stalled else ""
        )
        if problem:
            self.failing(problem)
        else:
            self.working()
        return bool(self._queue)

    def _drop_queue(self) -> None:
        self._dropped += sum(is_message for _, is_message in self._queue)
        self._queue.clear()
        self._queued_bytes = 0

    def health(self) -> dict[str, Any]:
        return {
            "state": "down" if self._port.problem else "stalled" if self.problem else "ok",
            "problem": self.problem,
            "messages": self._sent,
            "dropped_messages": self._dropped,
            "decimation_delay_ms": 1000 * LOOK_AHEAD / self._rate if self._ratio > 1 else 0.0,
        }
