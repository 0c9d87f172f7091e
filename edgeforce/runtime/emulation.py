"""Emulators for a rig's hardware sources, wired as the rig says to one simulated structure."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgeforce.errors import InputError, suggest
from edgeforce.numerics.arrays import Array
from edgeforce.rig.channels import LoadCell, Sensor
from edgeforce.rig.devices import (
    HyperionSource,
    InterrogatorSource,
    Mcc172Source,
    NiSource,
    SerialSource,
    SourceBase,
)
from edgeforce.rig.schema import Rig
from edgeforce.runtime.devices import fbg_sensors, ni_channel
from edgeforce_drivers.ni_channels import GaugeChannel, IepeChannel
from edgeforce_sim.device import Emulator, Setup, Signal, loopback
from edgeforce_sim.faults import FAULT_KINDS, INPUT_FAULTS, Fault
from edgeforce_sim.hyperion import HyperionEmulator, HyperionQuirks
from edgeforce_sim.mcc172 import Mcc172Emulator
from edgeforce_sim.serial_sender import SerialEmulator
from edgeforce_sim.sm130 import Sm130Emulator

Inputs = Sequence[Sensor | LoadCell]
_FAULT = re.compile(r"(.+):(\w+)(?:=([^@]+))?(?:@([\d.]+)(?:\+([\d.]+))?)?")
_COPY_REMEDY = "add -o rehearsal.toml to write a copy of the rig that points at the emulators"


def parse_faults(rig: Rig, texts: Sequence[str]) -> dict[str, list[Fault]]:
    """Each hardware source's faults, from texts of the form TARGET:KIND[=VALUE][@START[+SECONDS]]."""
    faults: dict[str, list[Fault]] = {source.name: [] for source in rig.sources if source.is_hardware}
    for text in texts:
        try:
            source, fault = _parse_fault(rig, text)
        except ValueError as error:
            raise InputError(f"--fault {text}: {error}") from error
        faults[source].append(fault)
    return faults


def _parse_fault(rig: Rig, text: str) -> tuple[str, Fault]:
    match = _FAULT.fullmatch(text)
    if not match:
        raise ValueError("write TARGET:KIND[=VALUE][@START[+SECONDS]], such as fbg:stall@5+2")
    target, kind, value, start, seconds = match.groups()
    if kind not in FAULT_KINDS:
        raise ValueError(f"there is no fault {kind!r}; {suggest(kind, FAULT_KINDS)}")
    fault = Fault(kind, float(start or 0), float(seconds or 1), float(value) if value else None)
    sources = [source for source in rig.sources if source.is_hardware]
    if kind in INPUT_FAULTS:
        noun = "sensor"
        targets = {w.name: (s.name, i) for s in sources for i, w in enumerate(rig.inputs_of(s))}
    else:
        noun, targets = "source", {source.name: (source.name, 0) for source in sources}
    if target not in targets:
        raise ValueError(
            f"{kind} is a fault of a {noun}, and none is called {target!r}; {suggest(target, targets)}"
        )
    name, column = targets[target]
    return name, replace(fault, channel=column)


def rehearsal_keys(source: SourceBase, link: Path) -> dict[str, str | int]:
    """The keys that move a source to this computer. Port 0 stands for a free one."""
    if isinstance(source, SerialSource):
        return {"port": str(link)}
    if isinstance(source, Mcc172Source):
        return {"emulator_port": 0}
    return {"host": "127.0.0.1", "port": 0}


def make_emulator(rig: Rig, source: SourceBase, inputs: Inputs, setup: Setup) -> Emulator:
    """`setup.signal` is the whole structure's: sensors as recorded, then forces in N."""
    setup = replace(setup, signal=_readings(rig, inputs, setup.signal))
    if isinstance(source, NiSource):
        return _ni(rig, source, inputs, setup)
    if isinstance(source, InterrogatorSource):
        return _interrogator(source, inputs, setup)
    if isinstance(source, Mcc172Source):
        if source.emulator_port is None:
            raise InputError(f"source {source.name!r} is a real MCC 172; {_COPY_REMEDY}")
        wiring = {int(wired.channel or 0): wired.circuit == "iepe" for wired in inputs}
        volts = _mapped(setup, [wired.output_per_unit for wired in inputs])
        return Mcc172Emulator(volts, wiring, source.address, source.emulator_port)
    assert isinstance(source, SerialSource)
    return _serial(source, inputs, setup)


def _readings(rig: Rig, inputs: Inputs, structure: Signal) -> Signal:
    """Each input in its own unit. A load cell carries the force that names it as `measured`."""
    weights = np.zeros((len(rig.sensors) + len(rig.forces), len(inputs)))
    for column, wired in enumerate(inputs):
        if isinstance(wired, Sensor):
            weights[rig.sensors.index(wired), column] = 1.0
        else:
            measures = [force.measured == wired.name for force in rig.forces]
            weights[len(rig.sensors) :, column] = np.array(measures) / wired.to_si
    return lambda times: structure(times) @ weights


def _mapped(setup: Setup, gains: Sequence[float] | Array, offsets: Sequence[float] | float = 0.0) -> Setup:
    """Scale the signal's columns, by one gain each or by a matrix."""
    matrix = np.diag(gains) if np.ndim(gains) == 1 else np.asarray(gains)
    return replace(setup, signal=lambda times: setup.signal(times) @ matrix + offsets)


def _local(source: SourceBase, host: str | None) -> str:
    try:
        return loopback(host or "")
    except ValueError:
        raise InputError(
            f"source {source.name!r} is at {host or 'the local NI driver'}, "
            f"and emulators listen only on 127.0.0.1; {_COPY_REMEDY}"
        ) from None


def _ni(rig: Rig, source: NiSource, inputs: Inputs, setup: Setup) -> Emulator:
    from nidaqmx.constants import StrainGageBridgeType

    from edgeforce_sim.ni import NiEmulator
    from edgeforce_sim.ni_chassis import Terminal, bridge_output

    terminals, gains = [], []
    for wired in inputs:
        channel = ni_channel(source, wired)
        if isinstance(channel, GaugeChannel):
            arms = bridge_output(StrainGageBridgeType[channel.configuration].value, channel.poisson_ratio)
            gains.append(wired.to_si * channel.gauge_factor * arms)
        else:
            gains.append(wired.output_per_unit)
        # The module is a 9234, with whatever range, current and corner the rig's own hardware has.
        terminals.append(
            Terminal(
                channel.physical,
                "bridge" if wired.circuit == "gauge" else wired.circuit,
                span=max(Terminal.span, (wired.range or 0.0) * gains[-1]),
                current=wired.excitation or IepeChannel.current,
                ac_corner=rig.highpass_of(wired) if isinstance(wired, Sensor) else source.highpass(wired),
            )
        )
    return NiEmulator(_mapped(setup, gains), terminals, _local(source, source.host), source.port)


def _interrogator(source: InterrogatorSource, inputs: Inputs, setup: Setup) -> Emulator:
    sensors = fbg_sensors(inputs)
    gratings = [sensor.grating for sensor in sensors] + sorted({s.free for s in sensors if s.free})
    gains = np.zeros((len(sensors), len(gratings)))
    np.fill_diagonal(gains, [s.grating.wavelength * (1 - s.photoelastic) / s.per_strain for s in sensors])
    peaks = _mapped(setup, gains, [grating.wavelength for grating in gratings])
    channels, host = [grating.channel for grating in gratings], _local(source, source.host)
    if isinstance(source, HyperionSource):
        quirks = HyperionQuirks(speeds=tuple(sorted({*HyperionQuirks.speeds, round(source.rate or 1000)})))
        return HyperionEmulator(peaks, channels, host, source.port, quirks)
    return Sm130Emulator(peaks, channels, host, source.port, source.rate or 1000.0)


def _serial(source: SerialSource, inputs: Inputs, setup: Setup) -> Emulator:
    link = Path(source.port).absolute()
    if link.parent.resolve().is_relative_to("/dev") or re.fullmatch(r"COM\d+", source.port, re.IGNORECASE):
        raise InputError(f"source {source.name!r} is on the real port {source.port}; {_COPY_REMEDY}")
    places = [place - 1 for place in source.places(inputs)]
    fields = np.eye(max(max(places) + 1, source.counter or 0))[places]
    faults = [replace(fault, channel=places[fault.channel]) for fault in setup.faults]
    counter = source.counter - 1 if source.counter else None
    return SerialEmulator(
        replace(_mapped(setup, fields), faults=faults), link, source.rate, counter, source.counter_wrap
    )
