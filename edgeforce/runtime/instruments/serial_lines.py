"""A microcontroller's lines of numbers."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgeforce.errors import InputError
from edgeforce.rig.devices import SerialSource
from edgeforce.rig.schema import Rig
from edgeforce.rig.wiring import Wiring
from edgeforce.runtime.instruments.common import COPY_REMEDY, mapped, optional_path
from edgeforce_drivers.base import Driver
from edgeforce_drivers.serial_lines import SerialLines, SerialSettings
from edgeforce_sim.device import Emulator, Setup


def rehearsal_keys(link: Path) -> dict[str, str | int]:
    return {"port": str(link)}


def driver(rig: Rig, source: SerialSource, inputs: Sequence[Wiring]) -> Driver:
    settings = SerialSettings(
        source.port,
        source.baud,
        source.rate,
        fields=[place - 1 for place in source.places(inputs)],
        counter=source.counter - 1 if source.counter else None,
        counter_wrap=source.counter_wrap,
        limits=tuple((-wired.range, wired.range) if wired.range else None for wired in inputs),
        capture=optional_path(source.capture),
        block_seconds=rig.realtime.block,
    )
    return SerialLines(settings)


def emulator(rig: Rig, source: SerialSource, inputs: Sequence[Wiring], setup: Setup) -> Emulator:
    from edgeforce_sim.serial_sender import SerialEmulator

    link = Path(source.port).absolute()
    if link.parent.resolve().is_relative_to("/dev") or re.fullmatch(r"COM\d+", source.port, re.IGNORECASE):
        raise InputError(f"source {source.name!r} is on the real port {source.port}; {COPY_REMEDY}")
    places = [place - 1 for place in source.places(inputs)]
    fields = np.eye(max(max(places) + 1, source.counter or 0))[places]
    faults = [replace(fault, channel=places[fault.channel]) for fault in setup.faults]
    counter = source.counter - 1 if source.counter else None
    return SerialEmulator(
        replace(mapped(setup, fields), faults=faults), link, source.rate, counter, source.counter_wrap
    )
