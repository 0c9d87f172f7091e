"""The columns of a row as the monitors see them, and which rows count as load."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from edgeforce.errors import InputError, suggest
from edgeforce.estimators.status import Status
from edgeforce.recordings.recording import Channel

NO_ESTIMATE = Status.BLIND | Status.SETTLING | Status.RESTARTED | Status.SKIPPED
"""Rows whose estimates are a guess. The other flags leave a usable estimate, but for `DOUBTFUL`."""
DOUBTFUL = Status.MISFIT
"""Rows that add no load to statistics or fatigue. They do raise alarms, since an overload is flagged so too."""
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

    @property
    def unknown_under(self) -> int:
        """The flags under which it has no value. A glitch that the estimator set aside is still in the sensor."""
        return int({"sensor": Status.OUTLIER, "input": 0}.get(self.role, NO_ESTIMATE))

    @property
    def doubtful_under(self) -> int:
        return int(DOUBTFUL) if self.role == "load" else 0


def _place(table: Mapping[str, Any]) -> str:
    """A rig may write 4 or 4.0, and may leave out that a force is at a point."""
    given = {key: table[key] for key in _PLACE_KEYS if table.get(key) not in (None, "point")}
    return ", ".join(
        f"{key} {value}" for key, value in json.loads(json.dumps(given), parse_int=float).items()
    )


def monitored_channels(
    document: Mapping[str, Any], inputs: Sequence[Channel], estimates: Sequence[Channel]
) -> list[Monitored]:
    """One for each column of a row but the status. `document` is the rig's tables."""
    sensors = {sensor["name"]: sensor for sensor in document.get("sensor", ())}
    loads = {table["name"]: table for key in ("force", "virtual") for table in document.get(key, ())}
    taken, channels = {channel.name for channel in estimates}, []
    for channel in inputs:
        name, sensor = "sensors/" * (channel.name in taken) + channel.name, sensors.get(channel.name, {})
        role = "sensor" if sensor else "input"
        channels.append(
            Monitored(
                name,
                channel.unit or "",
                role,
                sensor.get("offset", 0.0),
                sensor.get("scale", 1.0),
                place=_place(sensor),
            )
        )
    hits = {
        f["name"]
        for f in document.get("force", ())
        if f.get("kind") == "impact" and f"{f['name']}_at" in taken
    }
    return channels + [
        Monitored(
            c.name,
            c.unit or "",
            "load" if c.name in loads else "derived",
            is_hit=c.name in hits,
            place=_place(loads.get(c.name, {})),
        )
        for c in estimates
    ]


def column_of(name: str, channels: Sequence[Monitored], table: str) -> int:
    names = [channel.name for channel in channels]
    if name not in names:
        raise InputError(f"{table}: there is no channel {name!r}; {suggest(name, names)}")
    return names.index(name)
