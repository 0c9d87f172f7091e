"""NI-DAQmx."""

from collections.abc import Sequence
from typing import Any

from edgeforce.rig.channels import Sensor
from edgeforce.rig.devices import NiSource, timed_sources
from edgeforce.rig.schema import Rig
from edgeforce.rig.thermometers import Thermometer
from edgeforce.rig.units import STANDARD_GRAVITY, unit_of
from edgeforce.rig.wiring import Wiring
from edgeforce.runtime.instruments.common import local_host, mapped, network_keys
from edgeforce_drivers.base import Driver, iepe_settling
from edgeforce_drivers.ni import NiDaq, NiSettings
from edgeforce_drivers.ni_channels import (
    BridgeChannel,
    GaugeChannel,
    IepeChannel,
    NiChannel,
    RtdChannel,
    ThermocoupleChannel,
    VoltageChannel,
)
from edgeforce_sim.device import Emulator, Setup

_DEFAULT_VOLTS = 5.0  # the range of a channel that gives none
_DEFAULT_BRIDGE_OUTPUT = 0.005  # V/V
_DEFAULT_STRAIN = 0.002  # the same for a bridge: 2000 microstrain
_DEFAULT_CELSIUS = 150.0  # the same for a thermometer
_LONGEST_SETTLING = 25.0  # s; a run waits 30 for its sources
_THERMOMETERS_RATE = 2.0  # what the slowest modules give

rehearsal_keys = network_keys


def driver(rig: Rig, source: NiSource, inputs: Sequence[Wiring]) -> Driver:
    server = (source.host, source.port) if source.host else None
    rate = source.rate or (rig.sample_rate if rig.inputs_of(source) else _THERMOMETERS_RATE)
    channels = [_channel(source, wired) for wired in inputs]
    settling = _settling(source, inputs) if source.settling is None else source.settling
    alone = len(timed_sources(rig.sources, rig.inputs_of)) == 1
    return NiDaq(NiSettings(channels, rate, server, source.filter_delay, rig.realtime.block, settling, alone))


def _settling(source: NiSource, inputs: Sequence[Wiring]) -> float:
    """By the slower of the module's usual AC corner and any that a sensor states."""
    corners = [
        min(usual, getattr(wired, "highpass", None) or usual)
        for wired in inputs
        if wired.circuit == "iepe" and (usual := source.highpass(wired))
    ]
    return min(_LONGEST_SETTLING, iepe_settling(min(corners))) if corners else 0.0


def _thermometer_channel(wired: Thermometer) -> NiChannel:
    physical, span = str(wired.channel), wired.range or _DEFAULT_CELSIUS
    if wired.thermocouple:
        return ThermocoupleChannel(physical, span, 1.0, wired.thermocouple)
    return RtdChannel(physical, span, 1.0, **_stated(wired, "wires", "resistance", "excitation"))


def _channel(source: NiSource, wired: Wiring) -> NiChannel:
    if isinstance(wired, Thermometer):
        return _thermometer_channel(wired)
    physical, ac = str(wired.channel), source.highpass(wired) > 0
    to_si = unit_of(wired.unit, wired.quantity).to_si
    if wired.circuit == "gauge":
        span = wired.range * to_si if wired.range else _DEFAULT_STRAIN
        keys = _stated(wired, "excitation", "resistance", "bridge", "gauge_factor", "poisson_ratio")
        return GaugeChannel(physical, span, 1 / to_si, **keys)
    output = wired.output_per_unit
    if wired.circuit == "bridge":
        span = wired.range * output if wired.range else _DEFAULT_BRIDGE_OUTPUT
        return BridgeChannel(physical, span, 1 / output, **_stated(wired, "excitation", "resistance"))
    volts = wired.range * output if wired.range else _DEFAULT_VOLTS
    if wired.circuit == "voltage":
        return VoltageChannel(physical, volts, 1 / output, ac)
    # DAQmx delivers g or newtons; `gain` leads from there to the input's unit.
    gain = {"acceleration": STANDARD_GRAVITY / to_si, "force": 1 / to_si}.get(wired.kind, 1.0)
    per_native = output * gain
    current = wired.excitation or IepeChannel.current
    return IepeChannel(
        physical, volts / per_native, gain, 1000 * per_native, current, ac, wired.kind == "force"
    )


def _stated(wired: Wiring, *keys: str) -> dict[str, Any]:
    return {key: getattr(wired, key) for key in keys if getattr(wired, key) is not None}


def emulator(rig: Rig, source: NiSource, inputs: Sequence[Wiring], setup: Setup) -> Emulator:
    from nidaqmx.constants import StrainGageBridgeType

    from edgeforce_sim.ni import NiEmulator
    from edgeforce_sim.ni_chassis import Terminal, bridge_output

    terminals, gains = [], []
    for wired in inputs:
        channel = _channel(source, wired)
        if isinstance(wired, Thermometer):
            gains.append(1.0)
            terminals.append(Terminal(channel.physical, "thermocouple" if wired.thermocouple else "rtd"))
            continue
        if isinstance(channel, GaugeChannel):
            arms = bridge_output(StrainGageBridgeType[channel.configuration].value, channel.poisson_ratio)
            gains.append(channel.gauge_factor * arms / channel.gain)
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
    return NiEmulator(mapped(setup, gains), terminals, local_host(source, source.host), source.port)
