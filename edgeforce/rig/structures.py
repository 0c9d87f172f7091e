"""The rig's `[structure]` table for chains, beams and trusses."""

import math
import re
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from edgeforce.rig.section import Count, NonNegative, Number, Positive, Section

Place = int | float | str
MAX_DENSE_DOF = 2000
HELD = {"clamped": "xyr", "pinned": "xy", "free": ""}
"""The directions in which each support holds a beam."""
Pair = Annotated[list[Number], Field(min_length=2, max_length=2)]


class Damping(Section):
    ratio: Annotated[float, Field(ge=0, le=10)] | None = None
    rayleigh: Annotated[list[NonNegative], Field(min_length=2, max_length=2)] | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.ratio is None) == (self.rayleigh is None):
            raise ValueError("give either ratio (0.01 for 1 %) or rayleigh = [alpha, beta]")
        return self


class StructureBase(Section):
    damping: Damping | None = None
    modes: Count | None = None

    @property
    def is_nonlinear(self) -> bool:
        return False

    def check_place(self, at: Place | None, quantity: str) -> None:
        """Raise `ValueError` unless a force or a response of this `quantity` can be at `at`."""
        raise NotImplementedError


def check_number(at: Place | None, count: int, noun: str) -> int:
    """`at` as a whole number from 1 to `count`, or `ValueError`."""
    if isinstance(at, int | float) and at == int(at) and 1 <= at <= count:
        return int(at)
    found = "at is missing" if at is None else f"at = {at!r} is not on the structure"
    raise ValueError(f"{found}; give a {noun} number from 1 to {count}")


class Chain(StructureBase):
    kind: Literal["chain"]
    masses: Annotated[list[Positive], Field(min_length=1, max_length=MAX_DENSE_DOF)]
    springs: list[NonNegative]
    dampers: list[NonNegative] | None = None
    cubic_springs: list[Number] | None = None
    cubic_dampers: list[NonNegative] | None = None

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
        if quantity == "strain":
            check_number(at, len(self.springs), "link")
        else:
            check_number(at, len(self.masses), "mass")


class GroundSpring(Section):
    at: Number
    stiffness: NonNegative = 0.0
    cubic: Number = 0.0
    table: Annotated[list[Pair], Field(min_length=2, max_length=10_000)] | None = None
    """[displacement in m, force in N that holds it there]: straight between the points and beyond the ends."""

    @model_validator(mode="after")
    def _table_is_a_spring(self) -> Self:
        if self.table is None:
            return self
        if any(after[0] <= before[0] for before, after in pairwise(self.table)):
            raise ValueError("table's displacements must rise; give [[m, N], ...] from the most negative up")
        if not self.table[0][0] <= 0 <= self.table[-1][0]:
            raise ValueError("table does not reach a displacement of 0; give points on both sides of rest")
        largest = max(abs(force) for _, force in self.table)
        for at_rest, slope in self._pieces_at_rest():
            if abs(at_rest) > 1e-6 * largest:
                raise ValueError(f"table gives {at_rest:g} N at rest; take that preload from every force")
            if slope < 0:
                raise ValueError(
                    "table falls through zero; give the force that holds the spring, positive when it is pushed up"
                )
        return self

    def _pieces_at_rest(self) -> list[tuple[float, float]]:
        """The force at zero and the slope of each piece of the table that touches zero."""
        pieces = [(x, f, (g - f) / (y - x)) for (x, f), (y, g) in pairwise(self.table or ()) if x <= 0 <= y]
        return [(f - slope * x, slope) for x, f, slope in pieces]

    @property
    def table_slope(self) -> float:
        """N/m at rest, which belongs to the structure's linear part."""
        slopes = [slope for _, slope in self._pieces_at_rest()]
        return sum(slopes) / len(slopes) if slopes else 0.0


class PointMass(Section):
    at: Number
    mass: Positive


class Beam(StructureBase):
    kind: Literal["beam"]
    length: Positive
    width: Positive
    thickness: Positive
    youngs_modulus: Positive
    density: Positive
    elements: Annotated[int, Field(ge=1, le=400)] = 12
    supports: Annotated[list[Literal["clamped", "pinned", "free"]], Field(min_length=2, max_length=2)]
    spring: list[GroundSpring] = []
    mass: list[PointMass] = []
    large_deflection: bool = False
    """Adds axial motion, and the stiffness that axial force gives."""
    lumped: bool = False
    """Puts the mass at the nodes, so that the rotations follow statically."""

    @model_validator(mode="after")
    def _attachments_on_the_beam(self) -> Self:
        for noun, places in (("spring", [s.at for s in self.spring]), ("mass", [m.at for m in self.mass])):
            for at in places:
                if not 0 <= at <= self.length:
                    raise ValueError(f"a {noun} at = {at!r} is off the beam; give 0 to {self.length:g} m")
        if self.elements == 1 and self.supports == ["clamped", "clamped"]:
            raise ValueError("one element clamped at both ends cannot move; raise elements")
        if self.lumped and self.elements == 1 and "free" not in self.supports:
            raise ValueError("one lumped element has all its mass on the supports; raise elements")
        if self.large_deflection and self.supports == ["free", "free"]:
            raise ValueError(
                "large_deflection needs a support that holds the beam along its axis; pin an end"
            )
        return self

    @property
    def is_nonlinear(self) -> bool:
        return self.large_deflection or any(spring.cubic or spring.table for spring in self.spring)

    def check_place(self, at: Place | None, quantity: str) -> None:
        metres, direction = beam_place(at)
        if not 0 <= metres <= self.length * (1 + 1e-9):
            found = "at is missing" if at is None else f"at = {at!r} is not on the beam"
            raise ValueError(f"{found}; give metres from the left end, 0 to {self.length:g}")
        if quantity == "strain" and direction != "y":
            raise ValueError(f"at = {at!r} has a direction, and a strain has none; give {metres:g}")
        if direction == "x" and not self.large_deflection:
            raise ValueError(f"at = {at!r} is along the axis, which is rigid; set large_deflection = true")
        for end, support in zip((0.0, self.length), self.supports, strict=True):
            if (
                quantity != "strain"
                and direction in HELD[support]
                and abs(metres - end) <= 1e-9 * self.length
            ):
                raise ValueError(
                    f"at = {at!r} is on a {support} support, which does not move; move it inward"
                )


def beam_place(at: Place | None) -> tuple[float, str]:
    """Metres from the left end, NaN if `at` is no place, and the direction: x along, y across or r turning."""
    if isinstance(at, int | float):
        return float(at), "y"
    match = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{0,20})?) ?([xyr])", str(at).strip().lower())
    return (float(match[1]), match[2]) if match else (math.nan, "y")


class Truss(StructureBase):
    kind: Literal["truss"]
    nodes: Annotated[list[Pair], Field(min_length=2, max_length=MAX_DENSE_DOF // 2)]
    members: Annotated[
        list[Annotated[list[int], Field(min_length=2, max_length=2)]], Field(min_length=1, max_length=10_000)
    ]
    areas: Positive | list[Positive]
    youngs_modulus: Positive
    density: Positive
    fixed: list[str]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if isinstance(self.areas, list) and len(self.areas) != len(self.members):
            raise ValueError(
                f"areas has {len(self.areas)} values; give one, or {len(self.members)}, one a member"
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
            raise ValueError("fixed holds every direction, so nothing can move; free some")
        return self

    def direction(self, place: Place | None, key: str = "at") -> int:
        """The index, from 0, of a direction such as "3y" among all the nodes' x and y."""
        match = re.fullmatch(r"([0-9]{1,6}) ?([xy])", str(place).strip().lower())
        if not match or not 1 <= int(match[1]) <= len(self.nodes):
            found = f"{key} is missing" if place is None else f"{key} = {place!r} is not on the truss"
            raise ValueError(f'{found}; give a node from 1 to {len(self.nodes)} and x or y, such as "2y"')
        return 2 * (int(match[1]) - 1) + "xy".index(match[2])

    def check_place(self, at: Place | None, quantity: str) -> None:
        if quantity == "strain":
            check_number(at, len(self.members), "member")
        elif self.direction(at) in {self.direction(place) for place in self.fixed}:
            raise ValueError(f"at = {at!r} is fixed and does not move; choose a free direction")
