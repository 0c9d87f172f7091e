"""From the rig's `[[source]]` tables to drivers, and where their channels go."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from edgeforce.errors import InputError
from edgeforce.rig.channels import LoadCell
from edgeforce.rig.devices import PacedSource, ReplaySource, SourceBase, check_hat_stack, check_ni_modules
from edgeforce.rig.schema import Rig
from edgeforce.runtime import paced
from edgeforce.runtime.thermometers import LiveThermometer
from edgeforce_drivers.base import Driver

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Connection:
    settings: SourceBase
    driver: Driver
    channels: int
    """How many of the driver's channels go on the timeline. One for each of `thermometers` follows them."""
    routes: list[tuple[int, int, float]]
    """The driver's channel, its column in a block of inputs, and the factor between them."""
    thermometers: Sequence[LiveThermometer] = ()

    @property
    def speed(self) -> float | None:
        """Multiple of real time; None for a device."""
        return self.settings.speed if isinstance(self.settings, PacedSource) else None


def connect_sources(rig: Rig) -> list[Connection]:
    """Check the wiring and build the drivers. No device is touched yet."""
    if not rig.sources:
        raise InputError(
            'the rig has no [[source]] to run from; add one, such as name = "sim", kind = "simulated"'
        )
    tables = {table.name for table in rig.thermometers}
    try:
        for source in rig.sources:
            if not rig.wired_to(source):
                raise ValueError(
                    f'nothing is on source {source.name!r}; give a sensor source = "{source.name}"'
                )
            unwired = [each.name for each in rig.thermometers_of(source) if each.name not in tables]
            if unwired and source.is_hardware:
                name = unwired[0]
                raise ValueError(
                    f'temperature = {name!r} is not wired; add a [[thermometer]] with name = "{name}" and its channel'
                )
            source.check_wiring(rig.wired_to(source))
        for check in (check_hat_stack, check_ni_modules):
            check((source, rig.wired_to(source)) for source in rig.sources)
    except ValueError as error:
        raise InputError(str(error)) from error
    connections = [_paced(rig, s) if isinstance(s, PacedSource) else _device(rig, s) for s in rig.sources]
    if len({connection.speed or 1.0 for connection in connections}) > 1:
        raise InputError(
            "the sources run at different speeds; give all the same speed, and 1 beside a device"
        )
    for force, has in zip(rig.forces, measured_channels(rig, connections), strict=False):
        if force.known and not has:
            raise InputError(
                f"no source gives {force.measured!r}, from which the known load {force.name!r} is read; "
                "add a [[load_cell]] of that name, or remove known"
            )
        if force.measured and not has:
            log.warning(
                "no source gives %r, the measured force; on a device it needs a [[load_cell]]", force.measured
            )
    return connections


def measured_channels(rig: Rig, connections: Sequence[Connection]) -> list[bool]:
    """For each of `rig.compared`, whether a source gives its measurement."""
    filled = {column for connection in connections for _, column, _ in connection.routes}
    return [len(rig.sensors) + index in filled for index in range(len(rig.compared))]


def _device(rig: Rig, source: SourceBase) -> Connection:
    from edgeforce.runtime.devices import make_driver

    inputs, routes = rig.inputs_of(source), []
    for channel, wired in enumerate(inputs):
        if isinstance(wired, LoadCell):
            forces = [index for index, force in enumerate(rig.forces) if force.measured == wired.name]
            if not forces:
                raise InputError(
                    f'no force uses [[load_cell]] {wired.name!r}; give one measured = "{wired.name}"'
                )
            for force in (rig.forces[index] for index in forces):
                if force.quantity != wired.quantity:
                    raise InputError(
                        f'[[load_cell]] {wired.name!r} measures {force.name!r}; give it kind = "{force.quantity}" '
                        f'and a unit such as "{force.unit}"'
                    )
            routes += [(channel, len(rig.sensors) + index, wired.to_si) for index in forces]
        else:
            routes.append((channel, rig.sensors.index(wired), 1.0))
    thermometers = [LiveThermometer(each, _column_of(rig, each.name)) for each in rig.thermometers_of(source)]
    return Connection(source, make_driver(rig, source), len(inputs), routes, thermometers)


def _column_of(rig: Rig, thermometer: str) -> int:
    return len(rig.sensors) + len(rig.compared) + rig.thermometer_names.index(thermometer)


def _paced(rig: Rig, source: PacedSource) -> Connection:
    sensors = [index for index, sensor in enumerate(rig.sensors) if rig.source_of(sensor) is source]
    thermometers = [each.name for each in rig.thermometers_of(source)]
    if isinstance(source, ReplaySource):
        chunks, has_measured = paced.replayed(rig, Path(source.file), sensors, thermometers)
    else:
        chunks, has_measured = paced.simulated(rig)
    elsewhere = {cell.name for cell in rig.load_cells if rig.source_of(cell) is not source}
    measured = [
        index
        for index, channel in enumerate(rig.compared)
        if has_measured[index] and channel.measured not in elsewhere
    ]
    columns = sensors + [len(rig.sensors) + index for index in measured]
    columns += [_column_of(rig, name) for name in thermometers]
    driver = paced.PacedDriver(chunks(columns), rig.sample_rate, rig.realtime.block, source.speed)
    return Connection(
        source, driver, len(columns), [(channel, column, 1.0) for channel, column in enumerate(columns)]
    )
