"""The sm130 and the HYPERION."""

from collections.abc import Sequence

import numpy as np

from edgeforce.rig.devices import HyperionSource, InterrogatorSource
from edgeforce.rig.gratings import grating_windows, gratings_of
from edgeforce.rig.schema import Rig
from edgeforce.rig.thermometers import GRATING_CELSIUS, Thermometer
from edgeforce.rig.units import unit_of
from edgeforce.rig.wiring import Wiring
from edgeforce.runtime.instruments.common import local_host, mapped, network_keys, optional_path
from edgeforce_drivers.base import Driver
from edgeforce_drivers.gratings import FbgSensor, Grating
from edgeforce_drivers.hyperion import Hyperion
from edgeforce_drivers.interrogator import InterrogatorSettings
from edgeforce_drivers.sm130 import Sm130
from edgeforce_sim.device import Emulator, Setup

rehearsal_keys = network_keys


def driver(rig: Rig, source: InterrogatorSource, inputs: Sequence[Wiring]) -> Driver:
    settings = InterrogatorSettings(
        source.host,
        source.port,
        fbg_sensors(inputs),
        source.rate,
        source.divider,
        source.tare,
        optional_path(source.capture),
        rig.realtime.block,
    )
    return Hyperion(settings) if isinstance(source, HyperionSource) else Sm130(settings)


def fbg_sensors(inputs: Sequence[Wiring]) -> list[FbgSensor]:
    windows = grating_windows(inputs)
    sensors = []
    for wired in inputs:
        own, *free = (Grating(*key, windows[key]) for key in gratings_of(wired))
        if isinstance(wired, Thermometer):
            per_shift = own.wavelength / wired.grating_sensitivity
            sensors.append(FbgSensor(own, photoelastic=0.0, per_strain=per_shift, at_rest=GRATING_CELSIUS))
            continue
        sensors.append(
            FbgSensor(
                own,
                photoelastic=wired.photoelastic,
                per_strain=1 / unit_of(wired.unit, wired.quantity).to_si,
                free=free[0] if free else None,
                thermal_ratio=wired.compensation.ratio if wired.compensation else 1.0,
            )
        )
    return sensors


def emulator(rig: Rig, source: InterrogatorSource, inputs: Sequence[Wiring], setup: Setup) -> Emulator:
    from edgeforce_sim.hyperion import HyperionEmulator, HyperionQuirks
    from edgeforce_sim.sm130 import Sm130Emulator

    sensors = fbg_sensors(inputs)
    gratings = [sensor.grating for sensor in sensors]
    gratings += sorted({sensor.free for sensor in sensors if sensor.free} - {*gratings})
    shifts = np.zeros((len(sensors), len(gratings)))
    np.fill_diagonal(shifts, [(1 - sensor.photoelastic) / sensor.per_strain for sensor in sensors])
    for column, sensor in enumerate(sensors):
        if sensor.free:  # where that is a thermometer too, its heat reaches the grating that it compensates
            shifts[:, column] += sensor.thermal_ratio * shifts[:, gratings.index(sensor.free)]
    at_rest = np.array([grating.wavelength for grating in gratings])
    gains = shifts * at_rest
    peaks = mapped(setup, gains, at_rest - np.array([sensor.at_rest for sensor in sensors]) @ gains)
    channels, host = [grating.channel for grating in gratings], local_host(source, source.host)
    if isinstance(source, HyperionSource):
        quirks = HyperionQuirks(speeds=tuple(sorted({*HyperionQuirks.speeds, round(source.rate or 1000)})))
        return HyperionEmulator(peaks, channels, host, source.port, quirks)
    return Sm130Emulator(peaks, channels, host, source.port, source.rate or 1000.0)
