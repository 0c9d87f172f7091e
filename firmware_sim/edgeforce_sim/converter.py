"""A delta-sigma converter that fills a buffer, as the NI modules and the MCC 172 do."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from edgeforce_sim.device import HISTORY, Array, Emulator

CONVERTER_FAULTS = Emulator.FAULTS | {"overflow", "clip", "busy"}
_SETTLED_VOLTS = 2e-5  # an IEPE bias that has decayed below this counts as settled
_SETTLING = 2.0  # s; the coupling capacitor was charging before the scan began


@dataclass(frozen=True)
class Input:
    column: int | None
    """Of the device's signal; None for a terminal that carries nothing, such as an unpowered sensor's."""
    span: float
    ac_corner: float = 0.0
    """Hz; 0 for DC coupling."""
    powered_at: float = -math.inf
    """When its IEPE current came on."""


class Acquisition:
    """One scan, from its start. Samples are delayed, AC-coupled, clipped and rounded to 24 bits."""

    def __init__(
        self,
        device: Emulator,
        inputs: Sequence[Input],
        rate: float,
        delay: float,
        buffer: int,
        burst: int = 1,
    ) -> None:
        """Samples reach the buffer `burst` at a time."""
        self._burst = burst
        self._device, self._inputs, self._delay = device, inputs, delay
        self._buffer = min(buffer, (HISTORY - 1) * rate)
        self._spans = np.array([each.span for each in inputs])
        self._states = np.zeros((len(inputs), 1))
        self.position = 0
        """Samples read so far."""
        self.ticks = device.ticks(rate, device.now())
        decays = math.log(max(1.0, device.setup.iepe_bias / _SETTLED_VOLTS))
        ends = [
            each.powered_at + decays / (2 * math.pi * each.ac_corner) for each in inputs if each.ac_corner
        ]
        device.acquire(settled=max(ends, default=0.0))
        settling = round(min(_SETTLING, self.ticks.start) * rate)
        if settling:
            self._convert(self.ticks.times(-settling, settling))

    def struck(self, kind: str) -> bool:
        return self._device.schedule.struck(kind, self.ticks.start, self._device.now())

    def available(self) -> int:
        now = self._device.now()
        stall = self._device.schedule.during("stall", now)
        taken = self.ticks.taken_by(stall[0] if stall else now)
        return max(0, taken - taken % self._burst - self.position)

    def overran(self) -> bool:
        return self.available() > self._buffer or self.struck("overflow")

    def read(self, count: int, timeout: float) -> Array:
        """(samples, inputs): `count` as soon as they have been taken, or fewer after `timeout` seconds."""
        device = self._device
        deadline = device.now() + (timeout if timeout >= 0 else math.inf)
        times = self.ticks.times(self.position, count)
        last_in_burst = (self.position + np.arange(count)) // self._burst * self._burst + self._burst - 1
        ready = self.ticks.start + last_in_burst / self.ticks.rate
        for begin, end, _ in device.schedule.spans("stall"):
            ready[(ready >= begin) & (ready < end)] = end
        times = times[: np.searchsorted(ready, deadline, side="right")]
        # Converting before the wait keeps the emulator's own work out of the samples' latency.
        values = self._convert(times) if times.size else np.empty((0, len(self._inputs)))
        self.position += times.size
        if count:
            device.wait_until(min(ready[-1], deadline))
        return values

    def _convert(self, times: Array) -> Array:
        signal = self._device.sense(times, self._delay)
        for each, state in zip(self._inputs, self._states, strict=True):
            if each.column is not None and each.ac_corner:
                warp = math.tan(math.pi * each.ac_corner / self.ticks.rate)
                signal[:, each.column], state[:] = lfilter(
                    [1, -1], [1 + warp, warp - 1], signal[:, each.column], zi=state
                )
                # The coupling passes the step to the sensor's bias, which then dies away.
                since = np.maximum(times - each.powered_at, 0.0)
                signal[:, each.column] += self._device.setup.iepe_bias * np.exp(
                    -2 * np.pi * each.ac_corner * since
                )
        self._device.spoil(times, signal)
        silence = np.zeros(times.size)
        values = np.column_stack(
            [silence if each.column is None else signal[:, each.column] for each in self._inputs]
        )
        code = self._spans / 2**23
        return np.clip(np.round(values / code), -(2**23), 2**23 - 1) * code
