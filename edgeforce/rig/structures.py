"""The rig's `[structure]` table for chains and trusses, and what every kind shares."""

import math
import re
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from edgeforce.rig.section import Count, NonNegative, Number, Positive, Section


@dataclass(frozen=True)
class Spot:
    """A place that takes more to describe than one number or text."""

    at: Any
    """A number, a text, or coordinates as a tuple."""
    direction: tuple[float, ...] | None = None
    face: str | tuple[float, ...] | None = None
    turning: bool = False
    """A rotation or a moment, about `direction`."""
    radius: float | None = None
    """On a mesh, how far a load is spread."""
    angle: float | None = None
    """On a beam, degrees from the top face."""


Place = int | float | str | Spot
MAX_DENSE_DOF = 2000
"""Degrees of freedom of a model with dense matrices. The time to find its modes grows with the cube of this."""
Pair = Annotated[list[Number], Field(min_length=2, max_length=2)]


def spot_of(place: Place | None) -> Spot:
    return place if isinstance(place, Spot) else Spot(place)


class Damping(Section):
    """Give either `ratio` or `rayleigh`."""

    ratio: Annotated[float, Field(ge=0, le=10)] | None = None
    """The damping ratio of every mode, as a fraction of critical damping: 0.01 is 1 %."""
    rayleigh: Annotated[list[NonNegative], Field(min_length=2, max_length=2)] | None = None
    """`[alpha, beta]`, in 1/s and s. The damping matrix is alpha times the mass matrix plus beta times the
    stiffness matrix."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.ratio is None) == (self.rayleigh is None):
            raise ValueError("give either ratio (0.01 for 1 %) or rayleigh = [alpha, beta]")
        return self


class StructureBase(Section):
    """The model of the structure.

    Its `kind` decides which further keys it has. Every kind but `"measured"` also takes the keys below.
    """

    damping: Damping | None = None
    """The damping, such as `{ ratio = 0.01 }`. Without it, only dampers or the damping in an imported file act."""
    modes: Count | None = None
    """How many of the lowest modes to keep, at most 300. Higher modes follow the force statically. Default:
    the modes below 0.625 times `sample_rate`, or all modes if a force has `prior = "white"` or `hold =
    "zero"`. Beams, frames and large matrices limit this default."""
    free: bool = False
    """Set it to true if the structure is meant to move as a rigid body. Otherwise a structure that nothing
    holds is refused."""

    @property
    def may_move_freely(self) -> bool:
        return self.free

    @property
    def default_modes(self) -> int | None:
        """The most that are kept unless `modes` says otherwise."""
        return None

    @property
    def is_nonlinear(self) -> bool:
        return False

    def check_kind(self, kind: str) -> None:
        """Raise `ValueError` unless the model gives this kind of response."""
        if kind not in ("acceleration", "velocity", "displacement", "strain", "stress"):
            raise ValueError(
                f'this kind of structure gives no {kind}; use "acceleration", "velocity", "displacement" or '
                '"strain", or a structure of kind = "shaft" or "measured"'
            )

    def check_place(self, at: Place | None, quantity: str) -> None:
        """Raise `ValueError` unless a force or a response of this `quantity` can be at `at`."""
        raise NotImplementedError

    def check_stretch(self, between: list[float]) -> None:
        raise ValueError("between works only on a beam; on this structure, list the places instead")

    def check_ground(self, direction: list[float] | None) -> None:
        """Raise `ValueError` unless the ground can move this way."""
        if direction:
            raise ValueError("this structure moves one way, so direction has no effect; remove it")


def check_plain(at: Place | None, quantity: str, has_stress: bool = False) -> None:
    """For a structure whose places are numbers or texts."""
    spot = spot_of(at)
    if quantity == "stress" and not has_stress:
        raise ValueError('this kind of structure has no material, and so no stress; use kind = "strain"')
    if spot.turning:
        raise ValueError(
            'a moment needs a beam, a frame or a mesh; use kind = "point" where the structure turns'
        )
    if isinstance(at, Spot):
        key = next((key for key in ("face", "direction", "radius") if getattr(spot, key)), None)
        cause = f"{key} has no effect" if key else "coordinates cannot be used"
        raise ValueError(f"{cause} on this kind of structure; give at alone, as a number or a text")


def check_number(at: Place | None, count: int, noun: str) -> int:
    """`at` as a whole number from 1 to `count`, or `ValueError`."""
    if isinstance(at, int | float) and at == int(at) and 1 <= at <= count:
        return int(at)
    found = "at is missing" if at is None else f"at = {at!r} is not on the structure"
    raise ValueError(f"{found}; give a {noun} number from 1 to {count}")


class Chain(StructureBase):
    """Masses in a row, joined by links.

    Link i joins mass i - 1 to mass i, and mass 0 is a wall. A channel's `at` is the number of a mass. For a
    strain, `at` is the number of a link. The value is then the link's extension, and its `unit` may be a
    length.
    """

    kind: Literal["chain"]
    """Chooses a chain."""
    masses: Annotated[list[Positive], Field(min_length=1, max_length=MAX_DENSE_DOF)]
    """The masses in kg, starting at the wall."""
    springs: list[NonNegative]
    """The stiffness of each link, in N/m. With as many springs as masses, the far end is free. One more
    spring joins the last mass to a second wall."""
    dampers: list[NonNegative] | None = None
    """The viscous damping of each link, in N s/m."""
    cubic_springs: list[Number] | None = None
    """The cubic stiffness of each link, in N/m^3. A negative value softens the link. It needs a nonlinear
    method."""
    cubic_dampers: list[NonNegative] | None = None
    """The cubic damping of each link, in N s^3/m^3. It needs a nonlinear method."""

    @model_validator(mode="after")
    def _one_value_a_link(self) -> Self:
        count = len(self.masses)
        if len(self.springs) not in (count, count + 1):
            raise ValueError(
                f"springs has {len(self.springs)} values for {count} masses; "
                f"give {count} (far end free) or {count + 1} (a second wall)"
            )
        for key in ("dampers", "cubic_springs", "cubic_dampers"):
            values = getattr(self, key)
            if values is not None and len(values) != len(self.springs):
                raise ValueError(f"{key} has {len(values)} values; give {len(self.springs)}, as for springs")
        return self

    @property
    def is_nonlinear(self) -> bool:
        return any([*(self.cubic_springs or ()), *(self.cubic_dampers or ())])

    def check_place(self, at: Place | None, quantity: str) -> None:
        check_plain(at, quantity)
        if quantity == "strain":
            check_number(at, len(self.springs), "link")
        else:
            check_number(at, len(self.masses), "mass")


class Truss(StructureBase):
    """Bars in one plane, joined by pins, with a consistent mass matrix.

    A channel's `at` is a node and an axis, such as `"3y"`. For a strain or a stress, `at` is the number of a
    member.
    """

    kind: Literal["truss"]
    """Chooses a truss."""
    nodes: Annotated[list[Pair], Field(min_length=2, max_length=MAX_DENSE_DOF // 2)]
    """`[x, y]` of each node, in m."""
    members: Annotated[
        list[Annotated[list[int], Field(min_length=2, max_length=2)]], Field(min_length=1, max_length=10_000)
    ]
    """The two node numbers of each member."""
    areas: Positive | list[Positive]
    """The cross-section's area in m^2: one value for all members, or one for each."""
    youngs_modulus: Positive
    """Young's modulus, in Pa."""
    density: Positive
    """The density, in kg/m^3."""
    fixed: list[str]
    """The directions that are held, such as `["1x", "1y"]`. An empty list gives a free truss."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if isinstance(self.areas, list) and len(self.areas) != len(self.members):
            raise ValueError(
                f"areas has {len(self.areas)} values; give one, or {len(self.members)}: one for each member"
            )
        for number, ends in enumerate(self.members, 1):
            if not all(1 <= end <= len(self.nodes) for end in ends):
                raise ValueError(
                    f"member {number} = {ends} is off the truss; nodes run from 1 to {len(self.nodes)}"
                )
            if math.dist(*(self.nodes[end - 1] for end in ends)) == 0:
                raise ValueError(f"member {number} = {ends} has no length; join two different points")
        loose = set(range(1, len(self.nodes) + 1)).difference(*self.members)
        if loose:
            raise ValueError(f"node {min(loose)} belongs to no member; join it or remove it")
        if len({self.direction(place, "fixed") for place in self.fixed}) == 2 * len(self.nodes):
            raise ValueError(
                "fixed holds every direction, so nothing can move; remove some directions from it"
            )
        return self

    def direction(self, place: Place | None, key: str = "at") -> int:
        """The index, from 0, of a direction such as "3y" among all the nodes' x and y."""
        match = re.fullmatch(r"([0-9]{1,6}) ?([xy])", str(place).strip().lower())
        if not match or not 1 <= int(match[1]) <= len(self.nodes):
            found = f"{key} is missing" if place is None else f"{key} = {place!r} is not on the truss"
            raise ValueError(f'{found}; give a node from 1 to {len(self.nodes)} and x or y, such as "2y"')
        return 2 * (int(match[1]) - 1) + "xy".index(match[2])

    @property
    def may_move_freely(self) -> bool:
        return self.free or not self.fixed

    def check_ground(self, direction: list[float] | None) -> None:
        if len(direction or ()) != 2:
            raise ValueError("say which way the ground moves: direction = [1, 0] along x, or [0, 1] along y")

    def check_place(self, at: Place | None, quantity: str) -> None:
        check_plain(at, quantity, has_stress=True)
        if quantity in ("strain", "stress"):
            check_number(at, len(self.members), "member")
        elif self.direction(at) in {self.direction(place) for place in self.fixed}:
            raise ValueError(f"at = {at!r} is fixed and does not move; choose a free direction")
