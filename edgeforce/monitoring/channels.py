"""The columns of a row as the monitors see them, and which rows count as load."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgeforce.errors import InputError, suggest
from edgeforce.estimators.status import Status
from edgeforce.monitoring.sections import Station, stations_of
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.recording import Channel
from edgeforce.rig.kinds import KINDS

NO_ESTIMATE = Status.BLIND | Status.SETTLING | Status.RESTARTED | Status.SKIPPED
"""Rows whose estimates are a guess. With any other flag an estimate is counted, but as flagged."""
DISAGREEMENT = Status.MISFIT | Status.ISOLATED
"""Rows in which the sensors contradict each other or the model."""
LARGEST_VALUE = 1e30
"""A larger value is corrupt, and counts as missing. This leaves a margin below the largest float32."""
_STATIC_KINDS = [name for name, kind in KINDS.items() if kind.sees_steady_load]
_GAIN_ERROR = 0.015  # one standard deviation of a sensor's factor: its tolerance, its alignment and its bond
_PLACE_KEYS = ("kind", "at", "face", "direction", "angle", "between", "places", "candidates")


@dataclass(frozen=True)
class Monitored:
    """Its value is `(column - offset) * scale`, in `unit`."""

    name: str
    unit: str
    role: str
    """One of "sensor", "input" (a load cell or thermometer), "load" (a force or virtual channel) and "derived"."""
    offset: float = 0.0
    scale: float = 1.0
    is_hit: bool = False
    """A force that acts at unknown places, which its column `NAME_at` gives."""
    place: str = ""
    """Where and what it is, as text that changes when the rig moves it."""
    noise: float = 0.0
    """A sensor's."""
    std_column: int | None = None
    """The column of an estimate's standard deviation."""
    sensor_columns: tuple[int, ...] = ()
    """The columns of the sensors that it depends on. It has no value while none of them works."""
    station: Station | None = None

    @property
    def is_measured(self) -> bool:
        return self.role in ("sensor", "input")

    @property
    def unknown_under(self) -> int:
        """The flags under which it has no value. A sensor's column still holds a glitch that the estimator rejected."""
        return int({"sensor": Status.OUTLIER, "input": 0}.get(self.role, NO_ESTIMATE))

    @property
    def flagged_under(self) -> int:
        """The flags that make its value unreliable. One missing sensor does not affect the other sensors."""
        return int({"sensor": DISAGREEMENT, "input": 0}.get(self.role, ~Status(0)))

    def is_blind(self, status: int, is_out: NDArray[np.bool_]) -> bool:
        """In one row, given which sensors do not work."""
        return bool(
            status & self.unknown_under or (self.sensor_columns and is_out[list(self.sensor_columns)].all())
        )

    def std_of(self, values: Array, rows: Array) -> Array:
        """The standard deviation of its `values` in those `rows`; NaN where that is not known."""
        if self.is_measured:
            return np.sqrt(self.noise**2 + (_GAIN_ERROR * values) ** 2)
        return np.full(len(rows), np.nan) if self.std_column is None else rows[:, self.std_column].copy()


def _place(table: Mapping[str, Any]) -> str:
    """A rig may write 4 or 4.0, and may leave out that a force is at a point."""
    given = {key: table[key] for key in _PLACE_KEYS if table.get(key) not in (None, "point")}
    return ", ".join(
        f"{key} {value}" for key, value in json.loads(json.dumps(given), parse_int=float).items()
    )


def _input(channel: Channel, column: int, sensor: Mapping[str, Any], taken: Collection[str]) -> Monitored:
    name, unit = channel.name, channel.unit or ""
    if name in taken:
        name = f"sensors/{name}"
    if not sensor:
        return Monitored(name, unit, "input")
    given = {key: sensor[key] for key in ("offset", "scale", "noise") if key in sensor}
    return Monitored(name, unit, "sensor", place=_place(sensor), sensor_columns=(column,), **given)


def monitored_channels(
    document: Mapping[str, Any], inputs: Sequence[Channel], estimates: Sequence[Channel]
) -> list[Monitored]:
    """One for each column of a row but the status. `document` is the rig's tables."""
    tables = {sensor["name"]: sensor for sensor in document.get("sensor", ())}
    loads = {table["name"]: table for key in ("virtual", "force") for table in document.get(key, ())}
    columns = {channel.name: column for column, channel in enumerate(estimates, len(inputs))}
    # The sensors come first; a load cell or thermometer may have the name of one.
    channels = [
        _input(channel, column, tables.get(channel.name, {}) if column < len(tables) else {}, columns)
        for column, channel in enumerate(inputs)
    ]
    sensors = tuple(column for column, channel in enumerate(channels) if channel.role == "sensor")
    stations = stations_of(document, "sensor")
    for column in sensors:
        channels[column] = replace(channels[column], station=stations.get(inputs[column].name))
    stations = stations_of(document, "virtual")
    gauges = tuple(column for column in sensors if tables[inputs[column].name].get("kind") in _STATIC_KINDS)
    for channel in estimates:
        name, load = channel.name, loads.get(channel.name, {})
        # If NAME_std was already in use, the standard deviation's name ends in underscores.
        bands = [other for other in columns if other.rstrip("_") == f"{name}_std" and other not in loads]
        channels.append(
            Monitored(
                name,
                channel.unit or "",
                "load" if load else "derived",
                is_hit=load.get("kind") == "impact" and f"{name}_at" in columns,
                place=_place(load),
                std_column=columns[bands[0]] if bands else None,
                sensor_columns=gauges if gauges and load.get("kind") in _STATIC_KINDS else sensors,
                station=stations.get(name),
            )
        )
    return channels


def column_of(name: str, channels: Sequence[Monitored], table: str) -> int:
    names = [channel.name for channel in channels]
    if name not in names:
        raise InputError(f"{table}: there is no channel {name!r}; {suggest(name, names)}")
    return names.index(name)
