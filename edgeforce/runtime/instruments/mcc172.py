"""The MCC 172 HAT."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from edgeforce.errors import InputError
from edgeforce.rig.devices import Mcc172Source
from edgeforce.rig.schema import Rig
from edgeforce.rig.wiring import Wiring
from edgeforce.runtime.instruments.common import COPY_REMEDY, mapped
from edgeforce_drivers.base import Driver
from edgeforce_drivers.mcc172 import HatChannel, Mcc172
from edgeforce_sim.device import Emulator, Setup


def rehearsal_keys(link: Path) -> dict[str, str | int]:
    return {"emulator_port": 0}


def driver(rig: Rig, source: Mcc172Source, inputs: Sequence[Wiring]) -> Driver:
    channels = [HatChannel(int(w.channel or 0), w.output_per_unit, w.circuit == "iepe") for w in inputs]
    if source.emulator_port is None:
        return Mcc172(source.address, channels, source.rate, settling=source.settling)
    from edgeforce_sim.hat_client import remote_daqhats

    return Mcc172(
        source.address,
        channels,
        source.rate,
        partial(remote_daqhats, source.address, source.emulator_port),
        source.settling,
        str(source.emulator_port),
    )


def emulator(rig: Rig, source: Mcc172Source, inputs: Sequence[Wiring], setup: Setup) -> Emulator:
    from edgeforce_sim.mcc172 import Mcc172Emulator

    if source.emulator_port is None:
        raise InputError(f"source {source.name!r} is a real MCC 172; {COPY_REMEDY}")
    wiring = {int(wired.channel or 0): wired.circuit == "iepe" for wired in inputs}
    volts = mapped(setup, [wired.output_per_unit for wired in inputs])
    return Mcc172Emulator(volts, wiring, source.address, source.emulator_port)
