"""What can go wrong with an emulated device, and when."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

FAULT_KINDS = {
    "split": "packets arrive in pieces",
    "corrupt": "stray bytes enter one packet",
    "close": "the link breaks, in mid-packet, and stays down",
    "stall": "nothing arrives for a time, and then all the delayed samples arrive",
    "overflow": "the device's buffer overruns",
    "drop": "frames are lost",
    "wrap": "the frame counter wraps",
    "step": "timestamps jump by VALUE seconds",
    "vanish": "a grating's peak disappears",
    "clip": "an input is overdriven",
    "stuck": "an input holds its value",
    "busy": "another program holds the device",
    "drift": "the clock runs fast by VALUE ppm, throughout",
    "delay": "samples are VALUE seconds later than the device reports, throughout",
}
INPUT_FAULTS = ("stuck", "vanish", "clip")
VALUE_LIMITS = {"step": (-1e8, 1e8), "drift": (-20_000.0, 20_000.0), "delay": (0.0, 1.0)}


@dataclass(frozen=True)
class Fault:
    kind: str
    start: float = 0.0
    """Seconds after every device has first streamed to a client, and their IEPE sensors have settled."""
    duration: float = 1.0
    value: float | None = None
    channel: int = 0
    """Column of the device's signal, for a fault of one input."""

    def __post_init__(self) -> None:
        if self.kind not in FAULT_KINDS:
            raise ValueError(f"there is no fault {self.kind!r}; use one of: {', '.join(FAULT_KINDS)}")
        if not (0 <= self.start < 1e9 and 0 < self.duration < 1e9):
            raise ValueError("a fault starts at 0 s or later, and lasts longer than 0 s")
        if self.kind not in VALUE_LIMITS:
            if self.value is not None:
                raise ValueError(f"the fault {self.kind} takes no value")
            return
        low, high = VALUE_LIMITS[self.kind]
        if self.value is None or not low <= self.value <= high:
            raise ValueError(f"write {self.kind}=VALUE, with a value from {low:g} to {high:g}")


class Schedule:
    """Faults on the emulators' time axis. They count from when all `peers` are armed, so a slow client misses none."""

    def __init__(self, faults: Iterable[Fault], peers: Sequence["Schedule"] = ()) -> None:
        self._peers = peers
        self._faults: dict[str, list[Fault]] = {}
        for fault in faults:
            self._faults.setdefault(fault.kind, []).append(fault)
        self._armed = math.inf

    @property
    def origin(self) -> float:
        return max(each._armed for each in (self, *self._peers))

    def arm(self, now: float) -> None:
        self._armed = now if math.isinf(self._armed) else self._armed

    def spans(self, kind: str) -> list[tuple[float, float, Fault]]:
        """When each fault of `kind` begins and ends."""
        return [
            (self.origin + fault.start, self.origin + fault.start + fault.duration, fault)
            for fault in self._faults.get(kind, ())
        ]

    def during(self, kind: str, time: float) -> tuple[float, float] | None:
        """The beginning and end of a fault that holds at `time`."""
        return next(((begin, end) for begin, end, _ in self.spans(kind) if begin <= time < end), None)

    def struck(self, kind: str, since: float, until: float) -> bool:
        return any(since <= begin < until for begin, _, _ in self.spans(kind))

    def total(self, kind: str, time: float = math.inf) -> float:
        """The sum of the values of the faults that have begun by `time`; by default, of them all."""
        return sum(fault.value or 0.0 for begin, _, fault in self.spans(kind) if begin <= time)
