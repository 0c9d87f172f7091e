"""What a row holds: the inputs, then the estimates, then the status."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from edgeforce.estimators.registry import is_tracked, method_of
from edgeforce.monitoring.derived import derived_channels
from edgeforce.recordings.recording import Channel
from edgeforce.rig.fitted import TRACKING_COLUMN
from edgeforce.rig.schema import Rig

Role = Literal["force", "std", "virtual", "tracked"]


@dataclass(frozen=True)
class Column:
    """One of the estimates, and its place in a row."""

    channel: Channel
    role: Role
    index: int
    origin: tuple[str, int] | None = None
    """The attribute of a `Result` and the column of it; None for a derived channel."""
    is_appended: bool = False
    """A virtual channel's band that follows all the other estimates. Serial messages leave it out."""


def describe_inputs(rig: Rig, has_measured: Sequence[bool]) -> dict[int, Channel]:
    """The sensors, load cells, temporary sensors and thermometers, each by its column in a block of inputs."""
    inputs = {at: Channel(sensor.name, sensor.unit) for at, sensor in enumerate(rig.sensors)}
    cells: set[str] = set()
    for at, (channel, has) in enumerate(zip(rig.compared, has_measured, strict=True), len(rig.sensors)):
        if has and channel.measured and channel.measured not in cells:
            cells.add(channel.measured)
            inputs[at] = Channel(channel.measured, channel.unit)
    first = len(rig.sensors) + len(rig.compared)
    return inputs | {at: Channel(name, "degC") for at, name in enumerate(rig.thermometer_names, first)}


def describe_estimates(rig: Rig, first: int = 0) -> list[Column]:
    """The estimates in a row, from the place `first` on.

    Every virtual channel has a `NAME_std`: beside it under an ambient load, and otherwise at the end. Where another
    channel has that name, underscores are added until it is free.
    """
    columns: list[Column] = []

    def add(name: str, unit: str | None, role: Role, origin: tuple[str, int] | None) -> None:
        columns.append(Column(Channel(name, unit), role, first + len(columns), origin))

    for at, force in enumerate(rig.forces):
        if not force.is_ambient:
            add(force.name, force.unit, "force", ("forces", at))
            add(f"{force.name}_std", force.unit, "std", ("force_std", at))
        if force.is_roving:
            add(f"{force.name}_at", "m" if force.between else None, "tracked", ("parameters", 0))
            add(f"{force.name}_at_std", "m" if force.between else None, "std", ("parameter_std", 0))
    for at, virtual in enumerate(rig.virtuals):
        add(virtual.name, virtual.unit, "virtual", ("virtuals", at))
        if rig.has_virtual_bands:
            add(f"{virtual.name}_std", virtual.unit, "std", ("virtual_std", at))
    parameters = list(enumerate(rig.parameters)) if method_of(rig).tracks_parameters else []
    for at, parameter in parameters:
        add(parameter.name, parameter.unit_in(rig.structure), "tracked", ("parameters", at))
    for at, parameter in parameters:
        add(f"{parameter.name}_std", parameter.unit_in(rig.structure), "std", ("parameter_std", at))
    if is_tracked(rig):
        add(TRACKING_COLUMN, "%", "tracked", ("parameters", 0))
        add(f"{TRACKING_COLUMN}_std", "%", "std", ("parameter_std", 0))
    for derived in derived_channels(rig):
        for channel in derived.channels:
            add(channel.name, channel.unit, "tracked", None)
    if not rig.has_virtual_bands:
        columns += _appended_bands(rig, columns, first + len(columns))
    return columns


def _appended_bands(rig: Rig, columns: Sequence[Column], first: int) -> list[Column]:
    inputs = describe_inputs(rig, [True] * len(rig.compared)).values()
    taken = {column.channel.name for column in columns} | {channel.name for channel in inputs}
    bands = []
    for at, virtual in enumerate(rig.virtuals):
        name = f"{virtual.name}_std"
        while name in taken:
            name += "_"
        taken.add(name)
        bands.append(Column(Channel(name, virtual.unit), "std", first + at, ("virtual_std", at), True))
    return bands
