"""The rig's forces, sensors, load cells and virtual channels."""

from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PlainValidator, model_validator

from edgeforce.rig.devices import Wiring
from edgeforce.rig.kinds import Response, quantity_of
from edgeforce.rig.section import LARGEST, SMALLEST, Count, Name, NonNegative, Number, Positive, Section
from edgeforce.rig.structures import Pair, Place, Spot
from edgeforce.rig.units import unit_of
from edgeforce.rig.weighing import ReferenceVehicle

REFERENCE_CELSIUS = 20.0
"""The temperature at which a sensor with a thermometer reads its `offset`."""
MAX_LINES = 8
"""Tones in one force. Each adds two states to the filter."""
AT_THE_LOAD = "the known load"
"""The place of a sensor that `with_load_readings` has added."""
FORCE_UNITS = {"force": "N", "moment": "N m", "acceleration": "m/s^2"}
KEYS_OF_FORCE_KIND = {  # a key that is listed for no kind works with every kind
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
        return type(item) in (int, float) and abs(item) < LARGEST

    is_point = isinstance(value, list) and len(value) == 3 and all(map(is_number, value))
    if isinstance(value, str) or is_number(value) or is_point:
        return value
    raise ValueError('a place is a number, a text such as "3y", or on a frame or a mesh [x, y, z]')


def _face(value: Any) -> Any:
    if value in ("top", "bottom"):
        return value
    if isinstance(value, list) and len(value) == 3 and not isinstance(value[0], str):
        with suppress(ValueError):
            return _not_zero(_place(value))
    raise ValueError("use 'top' or 'bottom' on a beam, or on a frame a direction such as [1, 0, 0]")


def _not_zero(direction: list[float]) -> list[float]:
    if not any(abs(part) > SMALLEST for part in direction):
        raise ValueError("all its parts are 0, so it points nowhere; give a vector such as [0, 0, 1]")
    return direction


At = Annotated[Any, PlainValidator(_place)]
"""A number, a text or coordinates, or None where the structure needs none. The structure checks it."""
Direction = Annotated[list[Number], AfterValidator(_not_zero)]
Face = Annotated[Any, PlainValidator(_face)]
Angle = Annotated[float, Field(ge=-360, le=360)]
"""Degrees round a beam, from its top face."""
Places = Annotated[list[At], Field(min_length=1, max_length=2000)]


def place_from(at: Any, direction: list[float] | None = None, **more: Any) -> Place:
    """A `Spot` with these attributes; or `at` alone, if it is a number or a text and nothing else is given."""
    more = {key: tuple(value) if isinstance(value, list) else value for key, value in more.items()}
    if not (isinstance(at, list) or direction or any(more.values()) or more.get("angle") is not None):
        return at
    return Spot(tuple(at) if isinstance(at, list) else at, tuple(direction) if direction else None, **more)


class StaticCase(Section):
    """A static step in a finite-element result. It must have this force as its only load."""

    step: Count
    """Its number among the file's static steps, counted from 1."""
    load: Number = 1.0
    """The load that was applied in that step, in N, or in N m for a moment."""

    @model_validator(mode="after")
    def _loaded(self) -> Self:
        if abs(self.load) < SMALLEST:
            raise ValueError("load = 0 gives no deflection; give the load that was applied in that step")
        return self


class Line(Section):
    """A tone in a force.

    `akf` follows a tone with less noise and less delay. The smooth prior covers the rest of the force, so the
    machine's speed may change.
    """

    frequency: Positive
    """The frequency, in Hz."""
    width: Annotated[float, Field(ge=1e-4, le=1)] = 0.02
    """How far the frequency varies, as a fraction of `frequency`."""
    share: Annotated[float, Field(gt=0, lt=1)]
    """The tone's fraction of the force's variance. All shares together must be less than 1."""


class Force(Section):
    """A load to estimate.

    The force's unit is N. It is N m for a moment or on a shaft, and m/s^2 for ground motion.
    """

    name: Name
    """The name of the result. Its standard deviation is in the column `NAME_std`."""
    kind: Literal["point", "moment", "distributed", "base", "ambient", "moving", "impact"] = "point"
    """`"point"` is a force at one place, and `"moment"` a moment. `"distributed"` is a load that is spread in
    a known way. `"base"` is the acceleration of the ground. `"ambient"` is a load that may act anywhere, such
    as wind. `"moving"` is vehicles to weigh. `"impact"` is short hits."""
    at: At = None
    """Where it acts. Each kind of structure has its own form of place."""
    direction: Direction | None = None
    """The direction `[x, y, z]` on a frame or a mesh, or the axis of a moment. For ground motion it is `[x,
    y]` on a truss. With matrices it has 1 for each row that moves with the ground, and 0 for the others."""
    angle: Angle | None = None
    """The direction on a beam, in degrees from the top face. Any `angle` makes the beam bend in two planes."""
    between: Pair | None = None
    """`[from, to]`: the part of a beam on which the load acts, or may act, in m."""
    places: Places | None = None
    """The places on which the load acts, or may act."""
    weights: list[Number] | None = None
    """The relative size of the load at each of `places`. Default: equal sizes."""
    candidates: Places | None = None
    """The places that may be hit, at most 500. On a measured structure they are the names of the calibrated
    forces."""
    radius: Positive | None = None
    """Spreads the load on the nodes of a mesh within this distance, in m. Default: one node for a force, and
    the 20 nearest nodes for a moment."""
    static: StaticCase | None = None
    """The static step of a finite-element result that belongs to this force. Default: found from the
    deflections."""
    participation: list[Number] | None = None
    """For ground motion with imported modes: the participation factor of each mode in that direction, as the
    finite-element program lists it."""
    reference: ReferenceVehicle | None = None
    """The known vehicle, for `calibrate`."""
    rms: Positive | None = None
    """The expected size, in the force's unit. `estimate` and `tune` can fit it to a recording. `run` needs it."""
    bandwidth: Positive | None = None
    """The frequency up to which the force has content, in Hz. `estimate` and `tune` can fit it to a
    recording. `run` needs it, unless the prior is `"white"`."""
    prior: Literal["smooth", "white", "random-walk"] = "smooth"
    """What the estimator assumes of the force. `"smooth"` has little content above `bandwidth` (a Matérn 3/2
    process). `"white"` is independent at each sample. `"random-walk"` changes by independent steps."""
    lines: Annotated[list[Line], Field(max_length=MAX_LINES)] | None = None
    """Tones in the force, such as those of a machine. `tune` fits them."""
    hold: Literal["linear", "zero"] = "linear"
    """The force between two samples. `"linear"` is a straight line, and `"zero"` holds the last value."""
    measured: Name | None = None
    """The column or `[[load_cell]]` with the true force. The estimate is compared with it. The estimator uses
    it only if `known` is true."""
    known: bool = False
    """Set it to true to use `measured` as an input. The sensors are then free to find the other loads."""
    noise: Positive | None = None
    """The standard deviation of the noise on a known load's reading, in the force's unit. Default: 0.1 % of
    `rms`."""

    @model_validator(mode="before")
    @classmethod
    def _at_may_list_the_places(cls, table: Any) -> Any:
        """Accept `at = [...]` for `places` or `candidates`, unless the list is one point `[x, y, z]`."""
        at = table.get("at") if isinstance(table, dict) else None
        if not isinstance(at, list):
            return table
        key = {"distributed": "places", "impact": "candidates"}.get(str(table.get("kind")))
        is_point = len(at) == 3 and "direction" in table and not isinstance(at[0], list | str)
        if key is None or key in table or is_point:
            return table
        return {key if name == "at" else name: value for name, value in table.items()}

    @model_validator(mode="after")
    def _keys_fit_kind(self) -> Self:
        given = {
            key for keys in KEYS_OF_FORCE_KIND.values() for key in keys if getattr(self, key) is not None
        }
        allowed = KEYS_OF_FORCE_KIND[self.kind]
        stray = sorted(given - set(allowed))
        if stray:
            raise ValueError(
                f'{stray[0]} has no effect with kind = "{self.kind}", which takes {", ".join(allowed)}'
            )
        ways = [key for key in ("at", "between", "places", "candidates") if key in given]
        if len(ways) > 1:
            raise ValueError(f"{ways[0]} and {ways[1]} both say where it acts; keep one")
        if self.kind == "distributed" and not ways:
            raise ValueError("say where it acts: between = [from, to] on a beam, or places = [...]")
        if self.weights is not None:
            if len(self.weights) != len(self.places or ()):
                raise ValueError("weights and places differ in length; give one weight for each place")
            if abs(sum(self.weights)) <= 1e-9 * sum(map(abs, self.weights)):
                raise ValueError(
                    'weights add up to zero, so there is no total force; for a couple use kind = "moment"'
                )
        if self.lines and (self.prior != "smooth" or not self.is_located):
            raise ValueError('lines need prior = "smooth" and a known place; remove them')
        if sum(line.share for line in self.lines or ()) > 0.999:
            raise ValueError(
                "the shares of lines must add up to less than 1, because the smooth prior takes the rest; lower them"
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
            raise ValueError("noise has an effect only on a known load; set known = true, or remove noise")
        return self

    @property
    def has_prior(self) -> bool:
        return self.rms is not None and (self.bandwidth is not None or self.prior == "white")

    @property
    def quantity(self) -> str:
        return {"moment": "moment", "base": "acceleration"}.get(self.kind, "force")

    @property
    def unit(self) -> str:
        """The unit of the force's estimate, of its `rms` and of its simulated loads."""
        return FORCE_UNITS[self.quantity]

    @property
    def is_ambient(self) -> bool:
        """Whether the load acts anywhere, and so has no column. The estimator treats vehicles as such a load."""
        return self.kind in ("ambient", "moving")

    @property
    def is_roving(self) -> bool:
        """Whether the load is hits whose places are to be found."""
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
    """A measured response. Its value in `unit` is `(recorded - offset) * scale`."""

    name: Name
    """The sensor's name. A recording's column has this name, unless `channel` gives another."""
    kind: Response
    """What it measures. A shaft takes `"torque"`, `"speed"`, `"angle"` and `"angular-acceleration"`. Other
    physical models take `"acceleration"`, `"velocity"`, `"displacement"` and `"strain"`. A measured structure
    takes every kind."""
    at: At = None
    """Where it is. Each kind of structure has its own form of place. Only a measured structure needs none."""
    direction: Direction | None = None
    """The direction `[x, y, z]` in which it measures, on a frame or a mesh."""
    face: Face = None
    """The side on which a gauge is. On a beam it is `"top"`, the default, or `"bottom"`. On a frame it is a
    direction `[x, y, z]`."""
    angle: Angle | None = None
    """On a beam, in degrees from the top face: the place of a gauge, or the direction of a motion. Any
    `angle` makes the beam bend in two planes."""
    unit: str
    """The unit of its values."""
    noise: Positive | None = None
    """The standard deviation of its noise, in `unit`, after scaling. `estimate` and `tune` can fit it to a
    recording. `run` needs it."""
    scale: Number = 1.0
    """Multiplies the recorded value. Use -1 for a sensor that is mounted upside down."""
    offset: Number = 0.0
    """The recorded value with no load. With a `temperature`, it is the value at 20 °C."""
    highpass: NonNegative | None = None
    """The corner frequency of a first-order AC coupling, in Hz, or 0 for DC. Default: 0.5 for an AC-coupled
    NI input, 0.78 on an MCC 172, and otherwise 0."""
    temperature: Name | None = None
    """The name of the column or `[[thermometer]]` with the sensor's temperature."""
    per_kelvin: Number | None = None
    """The apparent response for each kelvin above 20 °C, in `unit`. It is subtracted after scaling. `tune`
    can fit it."""
    drift: Positive | None = None
    """How far the sensor's zero may drift in one hour, in `unit`. On an accelerometer it turns on `find_zeros`."""

    @property
    def reads_load(self) -> bool:
        """Whether this sensor stands for the load cell of a known load, and so reads no response."""
        return self.at == AT_THE_LOAD

    @property
    def recorded_to_si(self) -> float:
        """The factor on `recorded - offset` that gives the response in SI units."""
        return self.scale * self.to_si

    @model_validator(mode="after")
    def _scale_keeps_the_signal(self) -> Self:
        if abs(self.scale) < SMALLEST:
            raise ValueError("scale = 0 would erase the signal; use 1, or remove the sensor")
        return self


class LoadCell(Wiring, _InUnit):
    """A live channel that measures a load directly."""

    name: Name
    """The name that a force gives as `measured`."""
    kind: Literal["force", "moment", "torque", "acceleration"] = "force"
    """What it measures. `"acceleration"` is that of the ground."""
    unit: str = "N"
    """The unit of its values."""


class Virtual(Section, _Placed):
    """A response that is computed from the model, at a place with no sensor."""

    name: Name
    """The name of its column in the results."""
    kind: Literal[Response, "stress"]
    """What to compute: any kind that a sensor could measure there, or a stress. A stress needs a beam, a
    frame, a truss or mode shapes."""
    at: At = None
    """Where it is, as for a sensor."""
    direction: Direction | None = None
    """Its direction on a frame or a mesh, as for a sensor."""
    face: Face = None
    """Its side of a beam or a member, as for a sensor."""
    angle: Angle | None = None
    """Its angle on a beam, in degrees, as for a sensor."""
    unit: str
    """The unit of its values."""
    measured: Name | None = None
    """The column of a temporary sensor at this place. `tune` and `calibrate` learn the channel from that sensor."""
