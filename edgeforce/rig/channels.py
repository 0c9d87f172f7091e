"""The rig's forces, sensors, load cells and virtual channels."""

from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PlainValidator, model_validator

from edgeforce.rig.devices import Wiring
from edgeforce.rig.kinds import Response, quantity_of
from edgeforce.rig.section import Count, Name, NonNegative, Number, Positive, Section
from edgeforce.rig.structures import Pair, Place, Spot
from edgeforce.rig.units import unit_of
from edgeforce.rig.weighing import ReferenceVehicle

REFERENCE_CELSIUS = 20.0
"""The temperature at which a sensor with a thermometer reads its `offset`."""
MAX_LINES = 8
AT_THE_LOAD = "the known load"
"""The place of a sensor that `with_load_readings` has added."""
FORCE_UNITS = {"force": "N", "moment": "N m", "acceleration": "m/s^2"}
_KEYS_OF_KIND = {
    "point": ("at", "direction", "angle", "radius", "static", "measured"),
    "moment": ("at", "direction", "angle", "radius", "static", "measured"),
    "distributed": ("between", "places", "weights", "direction", "angle", "static", "measured"),
    "base": ("direction", "angle", "participation", "static", "measured"),
    "ambient": ("between", "places", "direction", "angle"),
    "moving": ("reference",),
    "impact": ("at", "between", "candidates", "direction", "angle", "radius", "static", "measured"),
}


def _place(value: Any) -> Any:
    def is_number(item: Any) -> bool:
        return type(item) in (int, float) and abs(item) < 1e30

    is_point = isinstance(value, list) and len(value) == 3 and all(map(is_number, value))
    if isinstance(value, str) or is_number(value) or is_point:
        return value
    raise ValueError('a place is a number, a text such as "3y", or on a frame or a mesh [x, y, z]')


def _face(value: Any) -> Any:
    if value in ("top", "bottom"):
        return value
    if isinstance(value, list) and len(value) == 3 and not isinstance(value[0], str):
        with suppress(ValueError):
            return _some_way(_place(value))
    raise ValueError("use 'top' or 'bottom' on a beam, or on a frame a direction such as [1, 0, 0]")


def _some_way(direction: list[float]) -> list[float]:
    if not any(abs(part) > 1e-30 for part in direction):
        raise ValueError("this points nowhere; give a vector such as [0, 0, 1]")
    return direction


At = Annotated[Any, PlainValidator(_place)]
"""A number, a text or coordinates, or None where the structure needs none. The structure checks it."""
Direction = Annotated[list[Number], AfterValidator(_some_way)]
Face = Annotated[Any, PlainValidator(_face)]
Angle = Annotated[float, Field(ge=-360, le=360)]
"""Degrees round a beam, from its top face."""
Places = Annotated[list[At], Field(min_length=1, max_length=2000)]


def place_from(at: Any, direction: list[float] | None = None, **more: Any) -> Place:
    """`at` itself, where that says everything."""
    more = {key: tuple(value) if isinstance(value, list) else value for key, value in more.items()}
    if not (isinstance(at, list) or direction or any(more.values()) or more.get("angle") is not None):
        return at
    return Spot(tuple(at) if isinstance(at, list) else at, tuple(direction) if direction else None, **more)


class StaticCase(Section):
    """A static step in a finite-element result, loaded as the force is."""

    step: Count
    """Among the file's static steps, from 1."""
    load: Number = 1.0
    """In the force's SI unit."""

    @model_validator(mode="after")
    def _loaded(self) -> Self:
        if abs(self.load) < 1e-30:
            raise ValueError("load = 0 shows nothing; give the load that was applied in that step")
        return self


class Line(Section):
    """A tone in a force, such as a machine's."""

    frequency: Positive
    width: Annotated[float, Field(ge=1e-4, le=1)] = 0.02
    """How far it wanders, as a share of its frequency."""
    share: Annotated[float, Field(gt=0, lt=1)]
    """Of the force's variance."""


class Force(Section):
    name: Name
    kind: Literal["point", "moment", "distributed", "base", "ambient", "moving", "impact"] = "point"
    at: At = None
    direction: Direction | None = None
    angle: Angle | None = None
    between: Pair | None = None
    places: Places | None = None
    weights: list[Number] | None = None
    candidates: Places | None = None
    radius: Positive | None = None
    static: StaticCase | None = None
    participation: list[Number] | None = None
    """Of each imported mode in a motion of the ground."""
    reference: ReferenceVehicle | None = None
    rms: Positive | None = None
    bandwidth: Positive | None = None
    prior: Literal["smooth", "white", "random-walk"] = "smooth"
    lines: Annotated[list[Line], Field(max_length=MAX_LINES)] | None = None
    hold: Literal["linear", "zero"] = "linear"
    measured: Name | None = None
    known: bool = False
    """It is an input, read from `measured`."""
    noise: Positive | None = None
    """Of that reading, in the force's unit."""

    @model_validator(mode="before")
    @classmethod
    def _at_may_list_the_places(cls, table: Any) -> Any:
        if not (isinstance(table, dict) and isinstance(at := table.get("at"), list)):
            return table
        key = {"distributed": "places", "impact": "candidates"}.get(str(table.get("kind")))
        is_point = len(at) == 3 and "direction" in table and not isinstance(at[0], list | str)
        if key is None or key in table or is_point:
            return table
        return {key if name == "at" else name: value for name, value in table.items()}

    @model_validator(mode="after")
    def _keys_fit_kind(self) -> Self:
        given = {key for keys in _KEYS_OF_KIND.values() for key in keys if getattr(self, key) is not None}
        if stray := sorted(given - set(own := _KEYS_OF_KIND[self.kind])):
            raise ValueError(
                f'{stray[0]} has no effect with kind = "{self.kind}", which takes {", ".join(own)}'
            )
        ways = [key for key in ("at", "between", "places", "candidates") if key in given]
        if len(ways) > 1:
            raise ValueError(f"{ways[0]} and {ways[1]} both say where it acts; keep one")
        if self.kind == "distributed" and not ways:
            raise ValueError("say where it acts: between = [from, to] on a beam, or places = [...]")
        if self.weights is not None:
            if len(self.weights) != len(self.places or ()):
                raise ValueError("give one of weights for each of places")
            if abs(sum(self.weights)) <= 1e-9 * sum(map(abs, self.weights)):
                raise ValueError(
                    'weights add up to nothing, so there is no total; for a couple use kind = "moment"'
                )
        if self.lines and (self.prior != "smooth" or not self.is_located):
            raise ValueError('lines need prior = "smooth" and a known place; remove them')
        if sum(line.share for line in self.lines or ()) > 0.999:
            raise ValueError(
                "the shares of lines must add up to less than 1, since the rest is the smooth prior's"
            )
        if self.static and not self.is_located:
            raise ValueError("static is a load at one place, and this force's place is unknown; remove it")
        return self

    @model_validator(mode="after")
    def _known_is_measured(self) -> Self:
        if self.known and not self.is_located:
            raise ValueError("a known load needs a known place; give at, or remove known")
        if self.known and not self.measured:
            raise ValueError('a known load is read from a channel; name it, as in measured = "load cell"')
        if self.noise and not self.known:
            raise ValueError("noise is that of a known load's reading; set known = true, or remove it")
        return self

    @property
    def has_prior(self) -> bool:
        return self.rms is not None and (self.bandwidth is not None or self.prior == "white")

    @property
    def quantity(self) -> str:
        return {"moment": "moment", "base": "acceleration"}.get(self.kind, "force")

    @property
    def unit(self) -> str:
        """Of its estimate, its `rms` and its simulated loads."""
        return FORCE_UNITS[self.quantity]

    @property
    def is_ambient(self) -> bool:
        """It acts anywhere, and has no column. To the estimator, moving vehicles are such a load."""
        return self.kind in ("ambient", "moving")

    @property
    def is_roving(self) -> bool:
        """Hits whose places are to be found."""
        return self.kind == "impact" and bool(self.between or self.candidates)

    @property
    def is_located(self) -> bool:
        """Whether it is one known pattern of load."""
        return not self.is_ambient and not self.is_roving

    @property
    def place(self) -> Place:
        return self.acting_at(self.at)

    @property
    def listed_places(self) -> list[Place]:
        return [self.acting_at(at) for at in self.places or self.candidates or ()]

    def acting_at(self, at: Any) -> Place:
        return place_from(
            at, self.direction, turning=self.kind == "moment", radius=self.radius, angle=self.angle
        )


class _InUnit:
    """For tables with a `kind` of quantity and a `unit` of it."""

    @property
    def quantity(self: Any) -> str:
        """What `unit` measures."""
        return quantity_of(self.kind, self.unit)

    @property
    def to_si(self: Any) -> float:
        return unit_of(self.unit, self.quantity).to_si

    @model_validator(mode="after")
    def _unit_fits_kind(self: Any) -> Any:
        unit_of(self.unit, self.quantity)
        return self


class _Placed(_InUnit):
    """For responses, which also have an `at`, a `direction`, a `face` and an `angle`."""

    @property
    def place(self: Any) -> Place:
        return place_from(self.at, self.direction, face=self.face, angle=self.angle)

    @model_validator(mode="after")
    def _only_gauges_have_a_face(self: Any) -> Any:
        if self.face and self.kind not in ("strain", "stress"):
            raise ValueError(f"face has no effect on {self.kind}; remove it")
        return self


class Sensor(Wiring, _Placed):
    """Its response, in `unit`, is `(recorded - offset) * scale`."""

    kind: Response
    at: At = None
    direction: Direction | None = None
    face: Face = None
    angle: Angle | None = None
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
    def reads_load(self) -> bool:
        """It stands for a known load's own channel, and reads no response."""
        return self.at == AT_THE_LOAD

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

    kind: Literal["force", "moment", "torque", "acceleration"] = "force"
    unit: str = "N"


class Virtual(Section, _Placed):
    name: Name
    kind: Literal[Response, "stress"]
    at: At = None
    direction: Direction | None = None
    face: Face = None
    angle: Angle | None = None
    unit: str
    measured: Name | None = None
    """The column of a temporary sensor, from which a fit learns this channel."""
