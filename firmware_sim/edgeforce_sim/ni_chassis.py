"""A chassis of NI 9234, 9237, 9211 and 9217 modules, as DAQmx presents it: tasks, channels and errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from edgeforce_sim.converter import Acquisition, Input

INVALID_VALUE = -200077  # NI-DAQmx error code
NOT_SUPPORTED = -200452  # NI-DAQmx error code
_PRODUCTS = {"bridge": "NI 9237", "thermocouple": "NI 9211", "rtd": "NI 9217"}
# V/V for a bridge, degrees C for the others.
_FIXED_SPANS = {"bridge": 0.025, "thermocouple": 2300.0, "rtd": 2300.0}
_SLOW_RATE = 14.0  # conversions a second of a temperature module


class DaqmxError(Exception):
    def __init__(self, code: int, text: str) -> None:
        super().__init__(text)
        self.code = code


@dataclass(frozen=True)
class Terminal:
    """An input, and what is wired to it. Its signal is in volts, volts per volt for a bridge, or degrees Celsius."""

    name: str
    sensor: Literal["iepe", "voltage", "bridge", "thermocouple", "rtd"]
    span: float = 5.0
    """Volts; a bridge module's range is fixed."""
    current: float = 0.002
    """The only IEPE current that the module gives, in amperes."""
    ac_corner: float = 0.5
    model: str = "NI 9234"
    """What a voltage or IEPE module calls itself."""

    @property
    def device(self) -> str:
        return self.name.split("/")[0]

    @property
    def product(self) -> str:
        return _PRODUCTS.get(self.sensor, self.model)

    @property
    def is_slow(self) -> bool:
        return self.sensor in ("thermocouple", "rtd")

    @property
    def full_scale(self) -> float:
        return _FIXED_SPANS.get(self.sensor, self.span)

    def filter_delay(self, rate: float) -> float:
        return (40 + 5 / 512) / rate + (4.5e-6 if self.sensor == "bridge" else 2.6e-6)


def bridge_output(configuration: int, poisson_ratio: float) -> float:
    """Volts per volt for a unit relative change of a gauge's resistance, to first order."""
    active_arms = {
        10271: 1.0,  # quarter, types I and II
        10272: 1.0,
        10188: 1 + poisson_ratio,  # half
        10189: 2.0,
        10183: 4.0,  # full
        10184: 2 + 2 * poisson_ratio,
        10185: 2 + 2 * poisson_ratio,
    }
    return -active_arms[configuration] / 4


@dataclass
class Channel:
    terminal: Terminal
    column: int
    scale: float
    """From the terminal's signal to the unit that the client asked for."""
    powered: bool
    ac: bool
    shift: float = 0.0
    """Added after `scale`."""

    def as_input(self, powered_at: float) -> Input:
        terminal = self.terminal
        live = self.powered or terminal.sensor != "iepe"
        return Input(
            self.column if live else None,
            terminal.full_scale,
            terminal.ac_corner if self.ac else 0.0,
            powered_at if self.powered and terminal.sensor == "iepe" else -math.inf,
        )


@dataclass
class Task:
    channels: list[Channel] = field(default_factory=list)
    rate: float = 1000.0
    finite_samples: int | None = 1000
    buffer: int = 0
    scan: Acquisition | None = None
    powered_at: float | None = None
    """IEPE current flows from the first start until the task is cleared."""

    @property
    def devices(self) -> list[str]:
        return sorted({channel.terminal.device for channel in self.channels})

    def add(
        self,
        terminals: Sequence[Terminal],
        name: str,
        scale: float,
        limit: float,
        current: float | None,
        measures: str,
    ) -> Channel:
        """`current` is the IEPE current: 0 for a plain voltage, None where the input is no voltage."""
        column = next(
            (i for i, each in enumerate(terminals) if each.name.casefold() == name.casefold()), None
        )
        if column is None:
            if any(each.device.casefold() == name.split("/")[0].casefold() for each in terminals):
                raise DaqmxError(-200170, f"Physical channel {name} does not exist on this device.")
            raise DaqmxError(-200220, f"Device identifier is invalid: {name}.")
        terminal = terminals[column]
        if measures != (terminal.sensor if terminal.sensor in _PRODUCTS else "voltage"):
            raise DaqmxError(-200431, f"{name} does not support this measurement type.")
        if current and not math.isclose(current, terminal.current, rel_tol=0.06):
            raise DaqmxError(
                INVALID_VALUE, f"Requested current {current}; you can select {terminal.current}."
            )
        if limit > 1.0001 * terminal.full_scale * abs(scale):
            raise DaqmxError(INVALID_VALUE, f"Requested maximum {limit} is beyond the range of {name}.")
        # A 9234 starts AC-coupled, even for a plain voltage.
        self.channels.append(Channel(terminal, column, scale, bool(current), ac=current is not None))
        return self.channels[-1]

    def set_timing(self, rate: float, finite_samples: int | None, buffer: int) -> None:
        """The rate is raised, in silence, to the next that the timebase divides to."""
        fast = [channel.terminal for channel in self.channels if not channel.terminal.is_slow]
        top = _SLOW_RATE if not fast else 50_000 if all(each.sensor == "bridge" for each in fast) else 51_200
        if not 0 < rate <= top:
            raise DaqmxError(-200081, f"Requested sample rate {rate}; the maximum is {top}.")
        self.rate = top / min(31, math.floor(top / rate + 1e-9)) if fast else rate
        self.finite_samples = finite_samples
        self.buffer = max(buffer, 10_000 if self.rate <= 10_000 else 100_000)

    def channel(self, name: str) -> Channel:
        for channel in self.channels:
            if channel.terminal.name.casefold() == name.casefold():
                return channel
        raise DaqmxError(-200486, f"Channel {name} is not in the task.")
