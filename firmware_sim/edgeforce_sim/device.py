"""What every emulator has: a signal, a crystal of its own, and a schedule of faults."""

import ipaddress
import logging
import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from edgeforce_sim.faults import INPUT_FAULTS, Fault, Schedule

logger = logging.getLogger(__name__)

Array = NDArray[np.float64]
Signal = Callable[[Array], NDArray[np.floating]]
"""Times (n,), in seconds from the epoch, to what the device's inputs carry then, (n, inputs)."""

HISTORY = 8.0
"""Seconds of the past that a signal is asked for, at most. No emulated buffer holds more."""
SERIAL_NUMBER = "EMULATED"


@dataclass(frozen=True)
class Setup:
    signal: Signal
    faults: Sequence[Fault] = ()
    epoch: float = field(default_factory=time.perf_counter)
    """`time.perf_counter()` at the signal's time 0. Emulators of one structure share it."""
    name: str = "emulator"
    iepe_bias: float = 9.0
    """Volts to which an IEPE sensor's output steps when its current is switched on."""
    peers: list[Schedule] = field(default_factory=list)
    """Emulators of one structure share it, and each adds its own schedule, so that their faults count alike."""


@dataclass(frozen=True)
class Ticks:
    """A sample clock: sample 0 is taken at `start`."""

    start: float
    rate: float

    def times(self, first: int, count: int) -> Array:
        return self.start + np.arange(first, first + count) / self.rate

    def taken_by(self, moment: float) -> int:
        return max(0, math.floor((moment - self.start) * self.rate) + 1)


class Emulator(ABC):
    FAULTS: ClassVar[frozenset[str]] = frozenset({"close", "stall", "stuck", "drift", "delay"})

    def __init__(self, setup: Setup) -> None:
        for fault in setup.faults:
            if fault.kind not in self.FAULTS:
                raise ValueError(
                    f"{setup.name} cannot have the fault {fault.kind}; use one of: {', '.join(sorted(self.FAULTS))}"
                )
        self.setup = setup
        starts_busy = any(fault.kind == "busy" and not fault.start for fault in setup.faults)
        self.schedule = Schedule(setup.faults, () if starts_busy else setup.peers)
        setup.peers.append(self.schedule)
        if starts_busy:
            self.schedule.arm(self.now())  # no client can stream first
        self.stopping = threading.Event()
        self.in_use = 0
        """Streams that a client has started and not released."""
        self._counting = threading.Lock()
        self._held: dict[Fault, float] = {}

    @abstractmethod
    def start(self) -> None:
        """Serve, on threads of its own. `OSError` if its address is taken."""

    def stop(self) -> None:
        self.stopping.set()

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def now(self) -> float:
        return time.perf_counter() - self.setup.epoch

    def wait_until(self, moment: float) -> None:
        # `sleep` is far finer than an event's timeout on Windows.
        while (left := moment - self.now()) > 0 and not self.stopping.is_set():
            time.sleep(min(left, 0.05))

    def ticks(self, rate: float, start: float = 0.0) -> Ticks:
        return Ticks(start, rate * (1 + 1e-6 * self.schedule.total("drift")))

    def acquire(self, settled: float = 0.0) -> None:
        """A stream begins. Its samples are of use from the moment `settled`."""
        self.schedule.arm(max(self.now(), settled))
        with self._counting:
            self.in_use += 1
        logger.info("%s: streaming", self.setup.name)

    def release(self) -> None:
        with self._counting:
            self.in_use -= 1
        logger.info("%s: released", self.setup.name)

    def sense(self, times: Array, filter_delay: float = 0.0) -> Array:
        """(times, inputs): what reaches the converter."""
        delay = filter_delay + self.schedule.total("delay")
        return np.array(self.setup.signal(np.maximum(times - delay, 0.0)), dtype=float)

    def spoil(self, times: Array, values: Array) -> Array:
        """Apply the faults of single inputs, in place."""
        for kind in INPUT_FAULTS:
            for begin, end, fault in self.schedule.spans(kind):
                rows = (times >= begin) & (times < end)
                if not rows.any():
                    continue
                column = values[:, fault.channel]
                if kind == "stuck":
                    column[rows] = self._held.setdefault(fault, column[rows][0])
                else:
                    column[rows] = np.nan if kind == "vanish" else np.copysign(np.inf, column[rows])
        return values


def loopback(host: str) -> str:
    """The numeric form of `host`; `ValueError` unless only this computer can reach it."""
    address = "127.0.0.1" if host == "localhost" else host
    try:
        if ipaddress.ip_address(address).is_loopback:
            return address
    except ValueError:
        pass
    raise ValueError(f"emulators listen only on loopback, not on {host}")
