"""From the rig's `[[source]]` tables to drivers, and where their channels go."""

import logging
from dataclasses import dataclass
from pathlib import Path

from edgeforce.errors import InputError
from edgeforce.rig.channels import LoadCell
from edgeforce.rig.devices import PacedSource, ReplaySource, SourceBase, check_hat_stack
from edgeforce.rig.schema import Rig
from edgeforce.runtime import paced
from edgeforce_drivers.base import Driver

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Connection:
    settings: SourceBase
    driver: Driver
    channels: int
    routes: list[tuple[int, int, float]]
    """The driver's channel, its column in [sensors, measured forces], and the factor between them."""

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
    try:
        for source in rig.sources:
            if not rig.inputs_of(source):
                raise ValueError(
                    f'nothing is on source {source.name!r}; give a sensor source = "{source.name}"'
                )
            source.check_wiring(rig.inputs_of(source))
        check_hat_stack((source, rig.inputs_of(source)) for source in rig.sources)
    except ValueError as error:
        raise InputError(str(error)) from error
    connections = [_paced(rig, s) if isinstance(s, PacedSource) else _device(rig, s) for s in rig.sources]
    if len({connection.speed or 1.0 for connection in connections}) > 1:
        raise InputError(
            "the sources run at different speeds; give all the same speed, and 1 beside a device"
        )
    for force, has in zip(rig.forces, measured_forces(rig, connections), strict=True):
        if force.measured and not has:
            log.warning(
                "no source gives %r, the measured force; on a device it needs a [[load_cell]]", force.measured
            )
    return connections


def measured_forces(rig: Rig, connections: list[Connection]) -> list[bool]:
    filled = {column for connection in connections for _, column, _ in connection.routes}
    return [len(rig.sensors) + index in filled for index in range(len(rig.forces))]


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
            routes += [(channel, len(rig.sensors) + index, wired.to_si) for index in forces]
        else:
            routes.append((channel, rig.sensors.index(wired), 1.0))
    return Connection(source, make_driver(source, inputs, rig.sample_rate), len(inputs), routes)


def _paced(rig: Rig, source: PacedSource) -> Connection:
    sensors = [index for index, sensor in enumerate(rig.sensors) if rig.source_of(sensor) is source]
    if isinstance(source, ReplaySource):
        chunks, has_measured = paced.replayed(rig, Path(source.file), sensors)
    else:
        chunks, has_measured = paced.simulated(rig)
    elsewhere = {cell.name for cell in rig.load_cells if rig.source_of(cell) is not source}
    forces = [
        index
        for index, force in enumerate(rig.forces)
        if has_measured[index] and force.measured not in elsewhere
    ]
    columns = sensors + [len(rig.sensors) + index for index in forces]
    driver = paced.PacedDriver(chunks(columns), rig.sample_rate, rig.realtime.block, source.speed)
    return Connection(
        source, driver, len(columns), [(channel, column, 1.0) for channel, column in enumerate(columns)]
    )
