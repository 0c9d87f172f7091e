"""Emulators for a rig's hardware sources, wired as the rig says to one simulated structure."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edgeforce.errors import InputError, suggest
from edgeforce.rig.channels import LoadCell, Sensor
from edgeforce.rig.devices import SourceBase
from edgeforce.rig.schema import Rig
from edgeforce.rig.thermometers import Thermometer
from edgeforce.rig.wiring import Wiring
from edgeforce.runtime.devices import INSTRUMENTS
from edgeforce.runtime.instruments.common import mapped
from edgeforce_sim.device import Emulator, Setup
from edgeforce_sim.faults import FAULT_KINDS, INPUT_FAULTS, Fault

_FAULT = re.compile(r"(.+):(\w+)(?:=([^@]+))?(?:@([\d.]+)(?:\+([\d.]+))?)?")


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
        targets = {w.name: (s.name, i) for s in sources for i, w in enumerate(rig.wired_to(s))}
    else:
        noun, targets = "source", {source.name: (source.name, 0) for source in sources}
    if target not in targets:
        raise ValueError(
            f"{kind} is a fault of a {noun}, and none is called {target!r}; {suggest(target, targets)}"
        )
    name, column = targets[target]
    return name, replace(fault, channel=column)


def make_emulator(rig: Rig, source: SourceBase, inputs: Sequence[Wiring], setup: Setup) -> Emulator:
    """`setup.signal` is the whole structure's: sensors as recorded, forces in N, then degrees Celsius."""
    return INSTRUMENTS[type(source)].emulator(rig, source, inputs, _readings(rig, inputs, setup))


def _readings(rig: Rig, inputs: Sequence[Wiring], structure: Setup) -> Setup:
    """Each input in its own unit. A load cell carries the force that names it as `measured`."""
    sensors, thermometers = len(rig.sensors), len(rig.sensors) + len(rig.forces)
    weights = np.zeros((thermometers + len(rig.thermometer_names), len(inputs)))
    offsets = np.zeros(len(inputs))
    for column, wired in enumerate(inputs):
        if isinstance(wired, Sensor):
            weights[rig.sensors.index(wired), column] = 1.0
        elif isinstance(wired, Thermometer):
            factor, addend = wired.to_celsius
            weights[thermometers + rig.thermometer_names.index(wired.name), column] = 1 / factor
            offsets[column] = -addend / factor
        elif isinstance(wired, LoadCell):
            measures = [force.measured == wired.name for force in rig.forces]
            weights[sensors:thermometers, column] = np.array(measures) / wired.to_si
    return mapped(structure, weights, offsets)
