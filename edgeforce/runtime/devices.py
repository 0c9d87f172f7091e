"""From a rig's hardware source to its driver."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from edgeforce.rig.devices import (
    DEFAULT_PE,
    HyperionSource,
    InterrogatorSource,
    Mcc172Source,
    NiSource,
    SerialSource,
    SourceBase,
    grating_windows,
    gratings_of,
)
from edgeforce.rig.units import STANDARD_GRAVITY, unit_of
from edgeforce.rig.wiring import Wiring
from edgeforce_drivers.base import Driver
from edgeforce_drivers.gratings import FbgSensor, Grating
from edgeforce_drivers.hyperion import Hyperion
from edgeforce_drivers.interrogator import InterrogatorSettings
from edgeforce_drivers.mcc172 import HatChannel, Mcc172
from edgeforce_drivers.ni import NiDaq, NiSettings
from edgeforce_drivers.ni_channels import BridgeChannel, GaugeChannel, IepeChannel, NiChannel, VoltageChannel
from edgeforce_drivers.serial_lines import SerialLines, SerialSettings
from edgeforce_drivers.sm130 import Sm130

_DEFAULT_VOLTS = 5.0
_DEFAULT_BRIDGE_OUTPUT = 0.005  # V/V
_DEFAULT_STRAIN = 0.002


def make_driver(source: SourceBase, inputs: Sequence[Wiring], sample_rate: float) -> Driver:
    """A driver with a column for each of `inputs`, in its own `unit`. They have passed `check_wiring`."""
    if isinstance(source, NiSource):
        server = (source.host, source.port) if source.host else None
        channels = [ni_channel(source, wired) for wired in inputs]
        return NiDaq(NiSettings(channels, source.rate or sample_rate, server, source.filter_delay))
    if isinstance(source, InterrogatorSource):
        settings = InterrogatorSettings(
            source.host,
            source.port,
            fbg_sensors(inputs),
            source.rate,
            source.divider,
            source.tare,
            _path(source.capture),
        )
        return Hyperion(settings) if isinstance(source, HyperionSource) else Sm130(settings)
    if isinstance(source, Mcc172Source):
        return _hat(source, inputs)
    if isinstance(source, SerialSource):
        return _serial(source, inputs)
    raise TypeError(f"{source.name!r} is not a hardware source")


def ni_channel(source: NiSource, wired: Wiring) -> NiChannel:
    physical, ac = str(wired.channel), source.highpass(wired) > 0
    to_si = unit_of(wired.unit, wired.kind).to_si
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


def fbg_sensors(inputs: Sequence[Wiring]) -> list[FbgSensor]:
    windows = grating_windows(inputs)
    sensors = []
    for wired in inputs:
        own, *free = (Grating(*key, windows[key]) for key in gratings_of(wired))
        sensors.append(
            FbgSensor(
                own,
                photoelastic=DEFAULT_PE if wired.Pe is None else wired.Pe,
                per_strain=1 / unit_of(wired.unit, wired.kind).to_si,
                free=free[0] if free else None,
                thermal_ratio=wired.compensation.ratio if wired.compensation else 1.0,
            )
        )
    return sensors


def _hat(source: Mcc172Source, inputs: Sequence[Wiring]) -> Driver:
    channels = [HatChannel(int(w.channel or 0), w.output_per_unit, w.circuit == "iepe") for w in inputs]
    if source.emulator_port is None:
        return Mcc172(source.address, channels, source.rate)
    from edgeforce_sim.hat_client import remote_daqhats

    return Mcc172(
        source.address, channels, source.rate, partial(remote_daqhats, source.address, source.emulator_port)
    )


def _serial(source: SerialSource, inputs: Sequence[Wiring]) -> Driver:
    settings = SerialSettings(
        source.port,
        source.baud,
        source.rate,
        fields=[place - 1 for place in source.places(inputs)],
        counter=source.counter - 1 if source.counter else None,
        counter_wrap=source.counter_wrap,
        limits=tuple((-wired.range, wired.range) if wired.range else None for wired in inputs),
        capture=_path(source.capture),
    )
    return SerialLines(settings)


def _stated(wired: Wiring, *keys: str) -> dict[str, Any]:
    return {key: getattr(wired, key) for key in keys if getattr(wired, key) is not None}


def _path(text: str | None) -> Path | None:
    return Path(text) if text else None
