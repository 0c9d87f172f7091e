"""The rig's tables for what is derived from the results: `[statistics]`, `[[fatigue]]` and `[[event]]`."""

from collections import Counter
from typing import Annotated, Any, Self

from pydantic import Field, PlainSerializer, PlainValidator, model_validator

from edgeforce.rig.plant import ModbusSettings, MqttSettings
from edgeforce.rig.section import Name, NonNegative, Number, Positive, Section
from edgeforce.rig.sn_curves import sn_curve

MAX_EVENT_TABLES = 60
CHANGED_EVENT, ISOLATED_EVENT = "structure changed", "sensor isolated"
"""The events that need no table."""
Seconds = Annotated[float, Field(ge=0, le=31 * 86400)]


class StatisticsSettings(Section):
    interval: Annotated[float, Field(ge=0.1, le=86400)] = 600.0


def _curve(value: Any) -> Any:
    sn_curve(value)
    return value


class FatigueSettings(Section):
    name: Name
    channel: Annotated[str, Field(min_length=1)]
    curve: Annotated[Any, PlainValidator(_curve), PlainSerializer(lambda value: value)]
    factor: Positive | None = None
    """Multiplies each range before it meets the curve."""
    gate: NonNegative = 0.0
    """Reversals no larger than this, in the channel's unit, are passed over."""
    used: NonNegative = 0.0
    """Damage from before the monitoring began."""
    angles: Annotated[int, Field(ge=4, le=72)] | None = None
    """Counts at so many angles round the channel's cross-section."""


class EventSettings(Section):
    name: Name
    channel: Annotated[str, Field(min_length=1)]
    above: Number | None = None
    below: Number | None = None
    hysteresis: NonNegative | None = None
    """How far the channel must come back inside the limit."""
    hold: Seconds = 0.2
    """How long it must then stay inside before the event ends."""
    confirm: Seconds = 0.0
    """How long it must stay outside before the event counts."""
    before: Seconds | None = None
    after: Seconds | None = None
    """Seconds of waveform that are kept on either side of the peak."""

    @property
    def margin(self) -> float:
        """`hysteresis`, by default a twentieth of the limit, or of half the way between two."""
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
    """Part of `Rig`. The channels are checked where the columns of a row are known."""

    statistics: StatisticsSettings | None = None
    fatigue: list[FatigueSettings] = Field(default=[], max_length=64)
    events: list[EventSettings] = Field(default=[], alias="event", max_length=MAX_EVENT_TABLES)
    mqtt: MqttSettings | None = None
    modbus: ModbusSettings | None = None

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
