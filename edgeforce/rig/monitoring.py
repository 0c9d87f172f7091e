"""The rig's tables for what is derived from the results: `[statistics]`, `[[fatigue]]` and `[[event]]`."""

from collections import Counter
from typing import Annotated, Any, Self

from pydantic import Field, PlainSerializer, PlainValidator, model_validator

from edgeforce.rig.plant import ModbusSettings, MqttSettings
from edgeforce.rig.section import Name, NonNegative, Number, Positive, Section
from edgeforce.rig.sn_curves import sn_curve

MAX_EVENT_TABLES = 60
"""Modbus has 64 bits for the alarms, and the built-in events take some of them."""
# Events that need no table.
CHANGED_EVENT = "structure changed"
ISOLATED_EVENT = "sensor isolated"
Seconds = Annotated[float, Field(ge=0, le=31 * 86400)]


class StatisticsSettings(Section):
    """Keeps the minimum, maximum, mean and rms of every channel for each interval.

    `[[fatigue]]`, `[[event]]`, `[mqtt]` and `keep = "summary"` also turn this on.
    """

    interval: Annotated[float, Field(ge=0.1, le=86400)] = 600.0
    """The length of an interval, in s. Intervals are aligned to UTC: with 600 they start on the hour and
    every ten minutes."""


def _curve(value: Any) -> Any:
    sn_curve(value)
    return value


Curve = Annotated[Any, PlainValidator(_curve), PlainSerializer(lambda value: value)]
"""A name or a table, as `sn_curve` reads it."""


class FatigueSettings(Section):
    """Counts cycles by rainflow, and sums their damage by Miner's rule.

    A change to `channel`, `curve`, `factor` or `gate` starts a new count.
    """

    name: Name
    """The name of the count in the report."""
    channel: Annotated[str, Field(min_length=1)]
    """The name of a sensor, force, virtual channel or tracked value."""
    curve: Curve
    """The S-N curve: a standard's name such as `"EN1993:71"` or `"DNV:D"`, or your own curve."""
    factor: Positive | None = None
    """Multiplies each range, for a stress concentration or a partial factor. Default: 1. A standard curve on
    a channel that is not a stress needs it, in MPa per unit: 0.21 for microstrain in steel."""
    gate: NonNegative = 0.0
    """Cycles up to this range are ignored, in the channel's unit."""
    used: NonNegative = 0.0
    """The damage from before the monitoring began, where 1 is the whole life. It shortens `remaining_years`,
    and is not part of `damage`."""
    angles: Annotated[int, Field(ge=4, le=72)] | None = None
    """Counts at this many angles around the cross-section, and at its corners."""


class EventSettings(Section):
    """An event starts when a channel passes a limit. Give `above`, `below` or both."""

    name: Name
    """The name of the event and of its alarm."""
    channel: Annotated[str, Field(min_length=1)]
    """The name of a sensor, force, virtual channel or tracked value."""
    above: Number | None = None
    """The upper limit, in the channel's unit."""
    below: Number | None = None
    """The lower limit, in the channel's unit."""
    hysteresis: NonNegative | None = None
    """How far the channel must come back inside the limit, in its unit. Default: 5 % of the limit. With two
    limits, 2.5 % of the distance between them."""
    hold: Seconds = 0.2
    """How long the channel must then stay inside before the event ends, in s. Make it longer than the
    structure rings."""
    confirm: Seconds = 0.0
    """How long the channel must be past the limit before the event counts, in s. The time starts again if the
    channel comes back inside the hysteresis."""
    before: Seconds | None = None
    """The length of waveform that is kept before the peak, in s. Default: 0.5, or less above a `sample_rate`
    of 4 kHz."""
    after: Seconds | None = None
    """The length of waveform that is kept after the peak, in s. Default: 1, or less above a `sample_rate` of
    4 kHz."""

    @property
    def margin(self) -> float:
        """`hysteresis`, or its default: 5 % of the limit, or 2.5 % of the distance between two limits."""
        if self.hysteresis is not None:
            return self.hysteresis
        if self.above is not None and self.below is not None:
            return (self.above - self.below) / 40
        return abs(self.above or self.below or 0.0) / 20

    @model_validator(mode="after")
    def _limits_make_sense(self) -> Self:
        if self.above is None and self.below is None:
            raise ValueError("it has no limit; give `above`, `below` or both")
        if self.above is not None and self.below is not None and self.above - self.below <= 2 * self.margin:
            raise ValueError(
                "the alarm could never end; `below` + hysteresis must be less than `above` - hysteresis"
            )
        if self.name in (CHANGED_EVENT, ISOLATED_EVENT):
            raise ValueError("that is the name of a built-in event; choose another")
        return self


class MonitoringTables(Section):
    """The part of `Rig` that sets up monitoring.

    Its channel names are checked later, when the columns are known.
    """

    statistics: StatisticsSettings | None = None
    """Keeps the minimum, maximum, mean and rms of every channel."""
    fatigue: list[FatigueSettings] = Field(default=[], max_length=64)
    """Counts the cycles and the fatigue damage of a channel."""
    events: list[EventSettings] = Field(default=[], alias="event", max_length=MAX_EVENT_TABLES)
    """Raises an alarm when a channel passes a limit."""
    mqtt: MqttSettings | None = None
    """Sends statistics, fatigue and events to an MQTT broker."""
    modbus: ModbusSettings | None = None
    """Serves the newest results to a PLC."""

    @property
    def lost_event(self) -> str:
        """The name of the built-in event of a lost sensor. It gives way to a table that has that name."""
        name = "sensor lost"
        while any(table.name == name for table in self.events):
            name += " (built in)"
        return name

    @model_validator(mode="after")
    def _monitors_are_distinct(self) -> Self:
        groups = {
            "fatigue": [table.name for table in self.fatigue],
            "event": [table.name for table in self.events],
        }
        for title, names in groups.items():
            for name, count in Counter(names).items():
                if count > 1:
                    raise ValueError(f"more than one [[{title}]] is called {name!r}; rename one")
        return self
