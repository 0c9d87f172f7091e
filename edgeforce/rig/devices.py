"""The rig's `[[source]]` tables, and what each kind asks of its inputs."""

import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Annotated, ClassVar, Literal

from pydantic import AfterValidator, Field

from edgeforce.rig.gratings import grating_windows, gratings_of
from edgeforce.rig.section import Name, Number, Positive, RigPath, Section
from edgeforce.rig.thermometers import Thermometer
from edgeforce.rig.wiring import Wiring

MAX_HAT_THROUGHPUT = 307_200.0
"""Samples a second that a stack of MCC 172 boards can deliver in all."""
_NI_HIGHPASS = 0.5
"""Hz: the corner of the AC coupling of an NI 9234. Another module needs the sensor's `highpass`."""
_HAT_HIGHPASS = 0.78
"""Hz: the corner of the AC coupling of an MCC 172."""
_MOST_IEPE_CURRENT = 0.02
"""A. IEPE sensors take 2 to 20 mA, so a larger number is probably in mA."""
_LEAST_BRIDGE_VOLTAGE = 0.1
"""V. A smaller number is probably a current, copied from an IEPE sensor."""


def _host(host: str) -> str:
    if not re.fullmatch(r"[\w.-]{1,253}|[0-9a-fA-F]*:[0-9a-fA-F]*:[\w:.%]*", host, re.ASCII):
        raise ValueError('give only a name or an address, such as "10.0.0.55"; the port has its own key')
    return host


Host = Annotated[str, AfterValidator(_host)]
Port = Annotated[int, Field(ge=1, le=65534)]
"""A HYPERION also uses the next port, so the last one is left out."""
Rate = Annotated[float, Field(ge=2, le=250_000)]
Settling = Annotated[float, Field(ge=0, le=25)]
"""Seconds for which samples are left out after IEPE power comes on."""


class SourceBase(Section):
    """An instrument, a recording or a simulation that delivers samples to a live run.

    Its `kind` decides which further keys it has. Every kind takes the keys below.
    """

    name: Name
    """The name that a sensor gives as `source`."""
    time_offset: Annotated[Number, Field(ge=-10, le=10)] = 0.0
    """The time by which this source's samples are late, in s. Leave out the filter delay that the driver
    already knows."""

    @property
    def is_hardware(self) -> bool:
        return not isinstance(self, PacedSource)

    def check_wiring(self, inputs: Sequence[Wiring]) -> None:
        """Raise `ValueError` if this source cannot deliver one of its `inputs` as wired."""

    def highpass(self, wiring: Wiring) -> float:
        """Corner of the input's AC coupling in Hz; 0 for DC."""
        return 0.0


class PacedSource(SourceBase):
    """A source with no hardware, whose samples are delivered by the computer's clock."""

    speed: Positive = 1.0
    """How fast it runs, as a multiple of real time."""


class SimulatedSource(PacedSource):
    """Delivers the response of the structure to the loads in `[simulation]`."""

    kind: Literal["simulated"]
    """Chooses the simulation."""


class ReplaySource(PacedSource):
    """Plays a recording as if it were live."""

    kind: Literal["replay"]
    """Chooses a recording."""
    file: RigPath
    """The recording."""


class NiSource(SourceBase):
    """An NI-DAQmx device.

    Modules with different filter delays need a source each. One module cannot serve two sources.
    """

    kind: Literal["ni"]
    """Chooses NI-DAQmx."""
    host: Host | None = None
    """The name or address of the computer with NI's gRPC device server. Default: the local driver is used."""
    port: Port = 31763
    """The TCP port of that server."""
    rate: Rate | None = None
    """The sample rate to ask for, in Hz. The device may choose another: an NI 9234 turns 1000 into 1651.6.
    Default: the rig's `sample_rate`."""
    filter_delay: Annotated[float, Field(ge=0, le=10)] | None = None
    """The delay of the module's anti-alias filter, in s. Default: the device's own value, or the data sheet's
    for an NI 9229, 9234, 9237 or 9239, or 0 for the usual devices with no such filter. Any other device needs
    this key to be aligned with another module or source."""
    settling: Settling | None = None
    """The time in s for which samples are left out after IEPE power comes on. Raise it for a seismic sensor.
    Default: 4.1 with IEPE sensors."""

    def check_wiring(self, inputs: Sequence[Wiring]) -> None:
        for wired in inputs:
            what = f"on NI hardware as {_CIRCUITS[wired.circuit]}"
            if isinstance(wired, Thermometer):
                _check_ni_thermometer(wired)
            elif wired.circuit == "gauge":
                keys = ("range", "excitation", "resistance", "gauge_factor", "poisson_ratio")
                wired.check_keys(("channel", "bridge"), keys, what)
            else:
                further = "resistance" if wired.circuit == "bridge" else "coupling"
                wired.check_keys(("channel", "sensitivity"), ("range", "excitation", further), what)
            if not re.fullmatch(r"[\w-]+/ai\d+", str(wired.channel), re.ASCII | re.IGNORECASE):
                raise _bad_channel(wired, 'one NI input, such as "cDAQ1Mod1/ai0"')
            if wired.circuit == "iepe" and (wired.excitation or 0) > _MOST_IEPE_CURRENT:
                raise ValueError(f"{wired.name!r}: an excitation current is in amperes; for 2 mA write 0.002")
            if (
                wired.circuit in ("gauge", "bridge")
                and wired.excitation is not None
                and wired.excitation < _LEAST_BRIDGE_VOLTAGE
            ):
                raise ValueError(f"{wired.name!r}: a bridge's excitation is in volts, such as 2.5")
        _check_distinct(inputs, (str(wired.channel).casefold() for wired in inputs))

    def highpass(self, wiring: Wiring) -> float:
        # A sensor that is not wired is read from recordings, whose coupling is unknown.
        iepe = wiring.sensitivity is not None and wiring.circuit == "iepe"
        return _NI_HIGHPASS if wiring.coupling == "ac" or (iepe and wiring.coupling is None) else 0.0


class Mcc172Source(SourceBase):
    """An MCC 172 board on a Raspberry Pi.

    Each board is one source. A stack of boards can deliver 307 200 samples a second in all.
    """

    kind: Literal["mcc172"]
    """Chooses the MCC 172."""
    address: Annotated[int, Field(ge=0, le=7)] = 0
    """The board's address, as set by its jumpers."""
    rate: Annotated[float, Field(ge=200, le=51_200)] = 10_240.0
    """The sample rate, in Hz. It is rounded to the nearest 51200 / n. Below 10240 Hz the board's protection
    against aliasing is incomplete."""
    emulator_port: Port | None = None
    """Reads from `edgeforce emulate` at this TCP port, instead of from a board. `emulate -o` writes this key."""
    settling: Settling | None = None
    """The time in s for which samples are left out after IEPE power comes on. Raise it for a seismic sensor.
    Default: 2.7 with IEPE sensors."""

    def check_wiring(self, inputs: Sequence[Wiring]) -> None:
        for wired in inputs:
            if isinstance(wired, Thermometer):
                raise ValueError(
                    f"the MCC 172 cannot read the thermometer {wired.name!r}; "
                    "give it a [[thermometer]] table with another source"
                )
            wired.check_keys(("channel", "sensitivity"), ("excitation", "coupling"), "on an MCC 172")
            if wired.channel not in (0, 1):
                raise _bad_channel(wired, "0 or 1, as printed on the board")
            if wired.circuit == "bridge" or wired.coupling == "dc":
                raise ValueError(
                    f"{wired.name!r}: the MCC 172 reads only AC-coupled volts; use another source"
                )
            if wired.excitation and not 0.004 <= wired.excitation <= 0.0042:
                raise ValueError(
                    f"{wired.name!r}: the MCC 172 gives 4 mA or none; use excitation = 0.004 or 0"
                )
        _check_distinct(inputs, (wired.channel for wired in inputs))

    def highpass(self, wiring: Wiring) -> float:
        return _HAT_HIGHPASS


class InterrogatorSource(SourceBase):
    """An instrument that reads the wavelengths of fibre Bragg gratings."""

    CHANNELS: ClassVar[int]

    host: Host
    """The instrument's name or address."""
    port: Port
    rate: Annotated[float, Field(ge=2, le=10_000)] | None = None
    """The scan rate in Hz, before the divider. Default: as the instrument is set."""
    divider: Annotated[int, Field(ge=1, le=2500)] = 1
    """Takes only every n-th scan. Nothing is filtered, so faster vibration aliases. Prefer a lower
    `sample_rate`."""
    tare: bool = False
    """Takes the mean of the first second as zero strain. Each new run takes a new tare, under whatever load
    is there."""
    capture: RigPath | None = None
    """A new file for the first 16 MB of the raw stream, for a bug report. An existing file is left alone. If
    its folder is read-only, the file goes to the working folder."""

    def check_wiring(self, inputs: Sequence[Wiring]) -> None:
        for wired in inputs:
            if self.tare and (isinstance(wired, Thermometer) or getattr(wired, "temperature", None)):
                raise ValueError(
                    f"a tare would zero {wired.name!r} at whatever temperature the run starts; "
                    "set tare = false, and give each grating its wavelength at 20 °C"
                )
            if isinstance(wired, Thermometer):
                wired.check_keys(("channel", "wavelength"), ("window", "nm_per_kelvin"), "a free grating")
            elif wired.kind != "strain":
                raise ValueError(f'{wired.name!r}: an interrogator measures strain; use kind = "strain"')
            else:
                wired.check_keys(("channel", "wavelength"), ("window", "Pe", "compensation"), "a grating")
            if any(not 1 <= channel <= self.CHANNELS for channel, _ in gratings_of(wired)):
                raise _bad_channel(wired, f"a number from 1 to {self.CHANNELS}, also for its compensation")
        _check_distinct(inputs, (gratings_of(wired)[0] for wired in inputs))
        strained = {gratings_of(wired)[0] for wired in inputs if wired.kind == "strain"}
        for wired in inputs:
            if strained.intersection(gratings_of(wired)[1:]):
                raise ValueError(f"{wired.name!r}: its compensation is a strain sensor; name a free grating")
        grating_windows(inputs)


class Sm130Source(InterrogatorSource):
    """A Micron Optics or Luna sm130 interrogator, with channels 1 to 4. `rate` does not change the instrument."""

    CHANNELS = 4

    kind: Literal["sm130"]
    """Chooses the sm130."""
    port: Port = 1852
    """The instrument's TCP port."""


class HyperionSource(InterrogatorSource):
    """A Luna HYPERION interrogator, with channels 1 to 16.

    `rate` sets the scan speed for every user of the instrument.
    """

    CHANNELS = 16

    kind: Literal["hyperion"]
    """Chooses the HYPERION."""
    port: Port = 51971
    """The TCP port for commands. The peaks stream from the next port."""


class SerialSource(SourceBase):
    """A microcontroller that prints one line of numbers for each sample."""

    kind: Literal["serial"]
    """Chooses a serial line."""
    port: Annotated[str, Field(min_length=1, pattern=r"^[^\x00-\x1f]+$")]
    """The serial port, such as `"COM3"`. On Linux, a name in `/dev/serial/by-id/` stays the same after
    replugging."""
    baud: Annotated[int, Field(ge=300, le=12_000_000)] = 115200
    """The baud rate."""
    rate: Annotated[float, Field(ge=0.1, le=10_000)]
    """The lines in a second. It must be at least 2, unless the source has only thermometers."""
    counter: Annotated[int, Field(ge=1, le=256)] | None = None
    """The position of a sample counter in the line, from 1. Without a counter, a lost line cannot be seen
    when it happens."""
    counter_wrap: Annotated[int, Field(ge=16)] = 2**16
    """The value at which the counter returns to 0. The default also serves a 32-bit counter. Use 256 for one
    byte. A loss of a whole wrap cannot be counted."""
    capture: RigPath | None = None
    """A new file for the first 16 MB of the raw stream, for a bug report."""

    def places(self, inputs: Sequence[Wiring]) -> list[int]:
        """Each input's place in the line, from 1. By default they follow the rig's order."""
        free = [place for place in range(1, len(inputs) + 2) if place != self.counter]
        return [w.channel if isinstance(w.channel, int) else free[i] for i, w in enumerate(inputs)]

    def check_wiring(self, inputs: Sequence[Wiring]) -> None:
        if self.rate < 2 and not all(isinstance(wired, Thermometer) for wired in inputs):
            raise ValueError(
                f"source {self.name!r}: only thermometers may send under 2 lines a second; raise rate"
            )
        numbered = any(wired.channel is not None for wired in inputs)
        for wired, place in zip(inputs, self.places(inputs), strict=True):
            wired.check_keys(("channel",) if numbered else (), ("range",), "on a serial line")
            if isinstance(wired.channel, str) or not 1 <= place <= 512 or place == self.counter:
                raise _bad_channel(wired, "its place in the line, from 1, and not the place of the counter")
        _check_distinct(inputs, self.places(inputs))


Source = Annotated[
    SimulatedSource | ReplaySource | NiSource | Sm130Source | HyperionSource | Mcc172Source | SerialSource,
    Field(discriminator="kind"),
]

_CIRCUITS = {
    "gauge": "a strain gauge",
    "bridge": "a bridge",
    "iepe": "an IEPE sensor",
    "voltage": "a voltage",
}


def _check_ni_thermometer(wired: Thermometer) -> None:
    if wired.thermocouple:
        wired.check_keys(("channel",), ("thermocouple", "range"), "a thermocouple")
    else:
        wired.check_keys(("channel", "wires"), ("resistance", "excitation", "range"), "an NI thermometer")


def timed_sources(
    sources: Iterable[SourceBase], inputs_of: Callable[[SourceBase], Sequence[Wiring]]
) -> list[SourceBase]:
    """All but the devices that carry thermometers alone."""
    return [source for source in sources if inputs_of(source) or not source.is_hardware]


def check_ni_modules(sources: Iterable[tuple[SourceBase, Sequence[Wiring]]]) -> None:
    """Raise `ValueError` if two of these sources have inputs on one NI module, which serves one task."""
    owners: dict[Hashable, str] = {}
    for source, inputs in sources:
        if isinstance(source, NiSource):
            for module in (str(wired.channel).partition("/")[0] for wired in inputs):
                owner = owners.setdefault((source.host, source.port, module.casefold()), source.name)
                if owner != source.name:
                    raise ValueError(
                        f"sources {owner!r} and {source.name!r} both use {module}; put its inputs on one source"
                    )


def check_hat_stack(sources: Iterable[tuple[SourceBase, Sequence[Wiring]]]) -> None:
    """Raise `ValueError` if the MCC 172 boards among these sources and their inputs cannot work together."""
    boards = [(source, inputs) for source, inputs in sources if isinstance(source, Mcc172Source)]
    if len({source.address for source, _ in boards}) < len(boards):
        raise ValueError("two mcc172 sources have the same address; give each board one source")
    total = sum(source.rate * len(inputs) for source, inputs in boards)
    if total > MAX_HAT_THROUGHPUT:
        raise ValueError(
            f"the MCC 172 boards would deliver {total:.0f} samples a second, and a stack's limit is "
            f"{MAX_HAT_THROUGHPUT:.0f}; lower their rate"
        )


def _bad_channel(wired: Wiring, remedy: str) -> ValueError:
    return ValueError(f"{wired.name!r}: channel = {wired.channel!r} must be {remedy}")


def _check_distinct(inputs: Sequence[Wiring], places: Iterable[Hashable]) -> None:
    seen: dict[Hashable, str] = {}
    for wired, place in zip(inputs, places, strict=True):
        if seen.setdefault(place, wired.name) != wired.name:
            raise ValueError(f"{seen[place]!r} and {wired.name!r} are wired to the same input; move one")
