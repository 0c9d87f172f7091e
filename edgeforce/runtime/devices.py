"""The table of instruments: from a rig's hardware source to its driver and its emulator."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

from edgeforce.rig.devices import (
    HyperionSource,
    Mcc172Source,
    NiSource,
    SerialSource,
    Sm130Source,
    SourceBase,
)
from edgeforce.rig.schema import Rig
from edgeforce.rig.wiring import Wiring
from edgeforce.runtime.instruments import interrogators, mcc172, ni, serial_lines
from edgeforce_drivers.base import Driver
from edgeforce_sim.device import Emulator, Setup


class Instrument(Protocol):
    """A module of `instruments/`. Its `inputs` have passed the source's `check_wiring`."""

    def driver(self, rig: Rig, source: Any, inputs: Sequence[Wiring]) -> Driver:
        """A driver with a column for each of `inputs`, in its own `unit`."""

    def emulator(self, rig: Rig, source: Any, inputs: Sequence[Wiring], setup: Setup) -> Emulator:
        """`setup.signal` has a column for each of `inputs`, in its own `unit`."""

    def rehearsal_keys(self, link: Path) -> dict[str, str | int]:
        """The keys that move a source to this computer. Port 0 stands for a free one; `link` is a free path."""


INSTRUMENTS: dict[type[SourceBase], Instrument] = {
    NiSource: ni,
    Sm130Source: interrogators,
    HyperionSource: interrogators,
    Mcc172Source: mcc172,
    SerialSource: serial_lines,
}


def make_driver(rig: Rig, source: SourceBase) -> Driver:
    return INSTRUMENTS[type(source)].driver(rig, source, rig.wired_to(source))
