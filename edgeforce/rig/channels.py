"""The rig's forces, sensors, load cells and virtual channels."""

from typing import Annotated, Any, Literal, Self

from pydantic import PlainValidator, model_validator

from edgeforce.rig.devices import Wiring
from edgeforce.rig.section import Name, NonNegative, Number, Positive, Section
from edgeforce.rig.structures import Place
from edgeforce.rig.units import unit_of

REFERENCE_CELSIUS = 20.0
"""The temperature at which a sensor with a thermometer reads its `offset`."""
Response = Literal["acceleration", "velocity", "displacement", "strain"]


def _place(value: Any) -> Place:
    if isinstance(value, str) or (type(value) in (int, float) and abs(value) < 1e30):
        return value
    raise ValueError('a place is a number, or for a truss a text such as "3y"')


At = Annotated[Any, PlainValidator(_place)]
"""A `Place`, or None where the structure needs none. The structure checks it."""


class Force(Section):
    name: Name
    at: At = None
    rms: Positive | None = None
    bandwidth: Positive | None = None
    prior: Literal["smooth", "white", "random-walk"] = "smooth"
    hold: Literal["linear", "zero"] = "linear"
    measured: Name | None = None

    @property
    def has_prior(self) -> bool:
        return self.rms is not None and (self.bandwidth is not None or self.prior == "white")


class _InUnit:
    """For tables with a `kind` of quantity and a `unit` of it."""

    @property
    def to_si(self: Any) -> float:
        return unit_of(self.unit, self.kind).to_si

    @model_validator(mode="after")
    def _unit_fits_kind(self: Any) -> Any:
        unit_of(self.unit, self.kind)
        return self


class Sensor(Wiring, _InUnit):
    """Its response, in `unit`, is `(recorded - offset) * scale`."""

    kind: Response
    at: At = None
    unit: str
    noise: Positive | None = None
    scale: Number = 1.0
    offset: Number = 0.0
    highpass: NonNegative | None = None
    """Corner of an AC coupling, Hz. By default that of the sensor's source."""
    temperature: Name | None = None
    """The column or channel with the sensor's temperature, in degrees Celsius."""
    per_kelvin: Number | None = None
    """Apparent response, in `unit`, for each kelvin above `REFERENCE_CELSIUS`."""
    drift: Positive | None = None
    """How far the sensor's bias may wander in an hour, in `unit`."""

    @property
    def recorded_to_si(self) -> float:
        """The factor on `recorded - offset` that gives the response in SI units."""
        return self.scale * self.to_si

    @model_validator(mode="after")
    def _scale_keeps_the_signal(self) -> Self:
        if abs(self.scale) < 1e-30:
            raise ValueError("scale = 0 would erase the signal; use 1, or remove the sensor")
        return self


class LoadCell(Wiring, _InUnit):
    """A live channel with a true force, which a force's `measured` names."""

    kind: Literal["force"] = "force"
    unit: str = "N"


class Virtual(Section, _InUnit):
    name: Name
    kind: Response
    at: At = None
    unit: str
