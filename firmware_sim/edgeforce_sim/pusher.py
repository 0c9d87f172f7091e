"""Devices that push numbered frames down a wire, and the wire's faults."""

import math
import random
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from edgeforce_sim.device import HISTORY, Array, Emulator, Setup

_CALENDAR_AT_EPOCH = 1_700_000_000.0  # s since 1970; arbitrary, as a device's clock may be
_COUNT_AT_EPOCH = 12_345  # arbitrary: a driver must not assume that a counter starts at 0


class Frame(NamedTuple):
    counter: int
    """Not yet wrapped, and negative before a `wrap` fault."""
    seconds: int
    fraction: float
    values: Array


class Pusher(Emulator):
    FAULTS = Emulator.FAULTS | {"split", "corrupt", "overflow", "drop", "wrap"}

    def push(
        self,
        rate: float,
        encode: Callable[[Frame], bytes],
        send: Callable[[bytes], None],
        wanted: Callable[[], bool] = lambda: True,
        counter_step: int = 1,
    ) -> None:
        """Send each frame as it falls due, while `wanted`. A broken link is an `OSError`."""
        self.acquire()
        try:
            ticks = self.ticks(rate)
            wraps = self.schedule.spans("wrap")
            offset = -ticks.taken_by(wraps[0][0]) if wraps else _COUNT_AT_EPOCH
            number = ticks.taken_by(self.now())
            while wanted() and not self.stopping.is_set():
                number = max(number, ticks.taken_by(self.now() - HISTORY))
                # The signal is fetched ahead, so that computing it does not make a frame late.
                times = ticks.times(number, math.ceil(0.02 * rate))
                for moment, row in zip(times.tolist(), self.spoil(times, self.sense(times)), strict=True):
                    whole, fraction = divmod(number / rate + self.schedule.total("step", moment), 1.0)
                    frame = Frame(
                        (number + offset) * counter_step, int(_CALENDAR_AT_EPOCH + whole), fraction, row
                    )
                    self._transmit(encode(frame), moment, 1 / ticks.rate, send)
                    number += 1
        finally:
            self.release()

    def is_down(self) -> bool:
        return self.schedule.during("close", self.now()) is not None

    def _transmit(self, packet: bytes, moment: float, period: float, send: Callable[[bytes], None]) -> None:
        schedule, half = self.schedule, len(packet) // 2
        self.wait_until(moment)
        overflow = schedule.during("overflow", moment)
        # In an overflow the line is held up for the whole span, and the buffer has room for half of it.
        if schedule.during("drop", moment) or (overflow and moment > sum(overflow) / 2):
            return
        held = overflow or schedule.during("stall", moment)
        if held:
            self.wait_until(held[1])
        if schedule.during("close", moment) or schedule.struck("close", moment - period, moment):
            send(packet[:half])
            raise ConnectionAbortedError
        if schedule.struck("corrupt", moment - period, moment):
            packet = packet[:half] + b"\xfe\x81\xff" * 3 + packet[half:]
        if schedule.during("split", moment):
            cut = random.Random(moment).randrange(1, len(packet))
            send(packet[:cut])
            time.sleep(0)  # lets the first piece travel alone
            packet = packet[cut:]
        send(packet)


class Interrogator(Pusher):
    """Its signal is each grating's wavelength in nm."""

    FAULTS = Pusher.FAULTS | {"step", "vanish"}

    def __init__(self, setup: Setup, channels: Sequence[int], scan_rate: float, divider_skips: bool) -> None:
        """`channels` gives each grating's, from 1. With `divider_skips`, a divider of n steps the counter by n."""
        super().__init__(setup)
        self.scan_rate = scan_rate
        self.divider = 1
        self._channels = list(channels)
        self._divider_skips = divider_skips

    def peaks(self, frame: Frame, slots: int) -> tuple[list[int], list[float]]:
        """The count on each channel, and all wavelengths. Like a real peak, none says whose it is."""
        found = sorted(
            (channel, wavelength)
            for channel, wavelength in zip(self._channels, frame.values.tolist(), strict=True)
            if 1400 < wavelength < 1700 and channel <= slots
        )
        counts = [0] * slots
        for channel, _ in found:
            counts[channel - 1] += 1
        return counts, [wavelength for _, wavelength in found]

    def latest(self) -> Frame:
        """One scan, for a client that polls."""
        now = self.now()
        counter = self.ticks(self.scan_rate).taken_by(now) + _COUNT_AT_EPOCH
        return Frame(counter, int(_CALENDAR_AT_EPOCH + now), now % 1, self.sense(np.array([now]))[0])

    def stream(
        self,
        encode: Callable[[Frame], bytes],
        send: Callable[[bytes], None],
        wanted: Callable[[], bool],
        interleave: int = 1,
    ) -> None:
        every = self.divider * interleave
        self.push(self.scan_rate / every, encode, send, wanted, every if self._divider_skips else 1)
