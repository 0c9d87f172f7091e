"""What is attached to this computer. Nothing here opens a port or scans a network."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edgeforce_drivers.base import DeviceError
from edgeforce_drivers.mcc172 import load_daqhats
from edgeforce_drivers.ni_errors import explained, optional


@dataclass(frozen=True)
class Found:
    name: str
    """What the rig file calls it."""
    description: str


@dataclass(frozen=True)
class Survey:
    kind: str
    found: list[Found]
    missing: str | None
    """What stands in the way, and the remedy."""


def ni_devices(system: Any = None) -> list[Found]:
    from nidaqmx.system import System

    with explained():
        return [_describe_ni(device) for device in (system or System.local()).devices]


def _describe_ni(device: Any) -> Found:
    inputs = optional(lambda: device.ai_physical_chans.channel_names)
    channels = f"inputs {inputs[0]} to {inputs[-1]}" if inputs else "no analogue inputs"
    simulated = ", simulated" if optional(lambda: device.is_simulated) else ""
    return Found(device.name, f"{optional(lambda: device.product_type) or 'unknown'}{simulated}, {channels}")


def hats(library: Callable[[], Any] = load_daqhats) -> list[Found]:
    daqhats = library()
    return [
        Found(f"address {hat.address}", hat.product_name) for hat in daqhats.hat_list(daqhats.HatIDs.MCC_172)
    ]


def serial_ports() -> list[Found]:
    from serial.tools.list_ports import comports

    # These names survive a replug, which ttyUSB numbers may not.
    stable = {str(link.resolve()): str(link) for link in Path("/dev/serial/by-id").glob("*")}
    found = []
    for port in sorted(comports()):
        description = port.description if port.description != "n/a" else "serial port"
        if os.name == "posix" and not os.access(port.device, os.R_OK | os.W_OK):
            description += "; no permission: add this user to the port's group (dialout)"
        found.append(Found(stable.get(port.device, port.device), description))
    return found


_SEARCHES: tuple[tuple[str, Callable[[], list[Found]], str], ...] = (
    ("ni", ni_devices, "the driver sees no device; check the cable, and that NI supports it on this system"),
    ("mcc172", hats, "no board found; check that one has address 0, and run daqhats_read_eeproms"),
    ("serial", serial_ports, "no port found; check the cable, and the USB adapter's driver"),
)


def survey() -> list[Survey]:
    surveys = []
    for kind, search, advice in _SEARCHES:
        try:
            found = search()
            surveys.append(Survey(kind, found, None if found else advice))
        except DeviceError as error:
            surveys.append(Survey(kind, [], str(error)))
    return surveys
