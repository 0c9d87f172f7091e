"""The rig's `[structure]` table for a beam."""

import math
import re
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, PrivateAttr, model_validator

from edgeforce.rig.cross_sections import CrossSection, Properties
from edgeforce.rig.section import NonNegative, Number, Positive, Section
from edgeforce.rig.structures import Pair, Place, StructureBase, spot_of

HELD = {"clamped": "xyr", "pinned": "xy", "free": ""}
"""The directions in which each support holds a beam."""
COARSE_ELEMENTS = 12
"""The default where the elements are numbered, or where each one costs time at every sample."""
MAX_ELEMENTS = 400
"""A beam's matrices are dense, so the time to find its modes grows with the cube of this number."""
CLOSEST_NODES = 1e-3
"""As a fraction of the length: a shorter element would be so stiff that the others' stiffness is rounded away."""
_ELEMENTS_A_SPAN = 48
"""The default mesh. Strain is only linear along an element, so it needs a finer mesh than the frequencies do."""
_MODES_A_SPAN = 12
"""The most modes that the default mesh keeps: each half wave then has about four elements."""


class GroundSpring(Section):
    """A spring between a beam and the ground. Put a nonlinear spring on a node of the mesh."""

    at: Number
    """The distance from the left end, in m."""
    stiffness: NonNegative = 0.0
    """The stiffness against deflection, in N/m."""
    rotational: NonNegative = 0.0
    """The stiffness against rotation, in N m/rad."""
    stiffness_sideways: NonNegative | None = None
    """The stiffness in the plane at 90 degrees, in N/m. Default: `stiffness`."""
    rotational_sideways: NonNegative | None = None
    """The rotational stiffness in the plane at 90 degrees, in N m/rad. Default: `rotational`."""
    cubic: Number = 0.0
    """A cubic stiffness in N/m^3, added to `stiffness`. It needs a nonlinear method."""
    table: Annotated[list[Pair], Field(min_length=2, max_length=10_000)] | None = None
    """Points `[displacement in m, force in N]` of a nonlinear spring. The force is the one that holds the
    spring at that displacement, and is zero at rest. The curve is straight between the points and beyond the
    ends."""

    @model_validator(mode="after")
    def _table_is_a_spring(self) -> Self:
        if self.table is None:
            return self
        if any(after[0] <= before[0] for before, after in pairwise(self.table)):
            raise ValueError(
                "the table's displacements must rise; give [[m, N], ...] from the most negative up"
            )
        if not self.table[0][0] <= 0 <= self.table[-1][0]:
            raise ValueError("table does not reach a displacement of 0; give points on both sides of rest")
        largest = max(abs(force) for _, force in self.table)
        for at_rest, slope in self._pieces_at_rest():
            if abs(at_rest) > 1e-6 * largest:
                raise ValueError(f"table gives {at_rest:g} N at rest; subtract that preload from every force")
            if slope < 0:
                raise ValueError(
                    "table falls through zero, so the spring's stiffness is negative; "
                    "give the force that holds the spring, which is positive for a positive displacement"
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
    """A mass that is fixed to a beam."""

    at: Number
    """The distance from the left end, in m."""
    mass: Positive
    """The mass, in kg."""
    inertia: NonNegative = 0.0
    """Its moment of inertia against rotation in the plane of bending, in kg m^2."""
    inertia_sideways: NonNegative | None = None
    """The moment of inertia in the plane at 90 degrees, in kg m^2. Default: `inertia`."""


class InnerSupport(Section):
    """A support between the ends of a beam."""

    at: Number
    """The distance from the left end, in m."""
    kind: Literal["pinned", "clamped"] = "pinned"
    """A pinned support lets the beam turn. A clamped support does not."""


class Segment(Section):
    """A part of a beam. A key that is left out has the beam's value. Segments must not overlap."""

    between: Pair
    """`[from, to]`, in m from the left end."""
    section: CrossSection | None = None
    """The cross-section. With `taper_to`, it is the section at the segment's left end."""
    taper_to: CrossSection | None = None
    """The section at the segment's right end."""
    youngs_modulus: Positive | None = None
    """Young's modulus, in Pa."""
    density: Positive | None = None
    """The density, in kg/m^3."""
    added_mass: NonNegative | None = None
    """Mass that adds no stiffness, in kg/m."""


class Beam(StructureBase):
    """A straight Euler-Bernoulli beam, such as a girder, a cantilever or a tower.

    A channel's `at` is the distance from the left end, in m.
    """

    kind: Literal["beam"]
    """Chooses a beam."""
    length: Positive
    """The length, in m."""
    width: Positive | None = None
    """The width of a solid rectangular section, in m. Give either `width` and `thickness`, or `section`."""
    thickness: Positive | None = None
    """The height of that rectangle, in m. It lies in the plane of bending."""
    section: CrossSection | None = None
    """The cross-section. With `taper_to`, it is the section at the left end."""
    taper_to: CrossSection | None = None
    """The section at the right end, with the same `shape`. Each size changes linearly along the beam."""
    youngs_modulus: Positive
    """Young's modulus, in Pa."""
    density: Positive
    """The density, in kg/m^3."""
    added_mass: NonNegative = 0.0
    """Mass that adds no stiffness, such as a deck, in kg/m."""
    elements: Annotated[int, Field(ge=1, le=MAX_ELEMENTS)] | None = None
    """The number of finite elements. Default: 48 for each span and at least 96, and at most one mode is kept
    for every four elements. The default is 12 if the beam is nonlinear or lumped, or if the rig has a
    `[[parameter]]`."""
    supports: Annotated[list[Literal["clamped", "pinned", "free"]], Field(min_length=2, max_length=2)]
    """The supports at the left end and at the right end."""
    support: Annotated[list[InnerSupport], Field(max_length=24)] = []
    """Supports between the ends, such as piers."""
    segment: Annotated[list[Segment], Field(max_length=100)] = []
    """Parts of the beam with another section or material."""
    spring: list[GroundSpring] = []
    """Springs to the ground, such as bearings."""
    mass: list[PointMass] = []
    """Point masses, such as a machine or a heavy sensor."""
    large_deflection: bool = False
    """Adds axial motion, and the stiffness that an axial force gives. It holds for slopes up to about 0.2,
    and needs a nonlinear method."""
    lumped: bool = False
    """Puts all mass at the nodes. The rotations then follow statically."""
    _refinement: int = PrivateAttr(1)
    _planes: int = PrivateAttr(1)
    _is_sideways: bool = PrivateAttr(False)

    @model_validator(mode="after")
    def _attachments_on_the_beam(self) -> Self:
        for noun, parts in (("spring", self.spring), ("mass", self.mass), ("support", self.support)):
            for at in (part.at for part in parts):
                if not 0 <= at <= self.length:
                    raise ValueError(f"a {noun} at = {at!r} is off the beam; give 0 to {self.length:g} m")
        if any(support.at in (0, self.length) for support in self.support):
            raise ValueError("a [[structure.support]] is at an end; state the ends in supports")
        if self.elements == 1 and self.supports == ["clamped", "clamped"]:
            raise ValueError("one element clamped at both ends cannot move; raise elements")
        if self.lumped and self.elements == 1 and "free" not in self.supports:
            raise ValueError("one lumped element has all its mass on the supports; raise elements")
        if self.large_deflection and self.supports == ["free", "free"] and not self.support:
            raise ValueError(
                "large_deflection needs a support that holds the beam along its axis; pin an end"
            )
        return self

    @model_validator(mode="after")
    def _one_section_everywhere(self) -> Self:
        if (self.width is None) != (self.thickness is None) or (self.width and self.section):
            raise ValueError("give either width and thickness, or section")
        stretches = sorted(segment.between for segment in self.segment)
        for stretch in stretches:
            self.check_stretch(stretch)
        for before, after in pairwise(stretches):
            if after[0] < before[1]:
                raise ValueError(f"the segments {before} and {after} overlap; end one where the next begins")
        for left, right in pairwise(self.joints):
            if right - left < CLOSEST_NODES * self.length:
                raise ValueError(
                    f"supports or segments meet at {left:g} and {right:g} m, which is too close; make them equal"
                )
            self.section_at((left + right) / 2)
        if self.mesh_size < len(self.joints) - 1:
            raise ValueError(
                f"its supports and segments need {len(self.joints) - 1} elements; raise elements"
            )
        return self

    @property
    def is_nonlinear(self) -> bool:
        return self.large_deflection or any(spring.cubic or spring.table for spring in self.spring)

    @property
    def may_move_freely(self) -> bool:
        return self.free or (self.supports == ["free", "free"] and not self.support)

    @property
    def joints(self) -> list[float]:
        """Metres at which the mesh must have a node."""
        ends = [end for segment in self.segment for end in segment.between]
        return sorted({0.0, self.length, *ends, *(support.at for support in self.support)})

    @property
    def has_fine_default(self) -> bool:
        """Whether the beam has the fine default mesh. The highest modes of that mesh are not kept."""
        return self.elements is None and not (self.is_nonlinear or self.lumped)

    @property
    def mesh_size(self) -> int:
        if not self.has_fine_default:
            return self.elements or COARSE_ELEMENTS
        return min(max(_ELEMENTS_A_SPAN * max(len(self.support) + 1, 2), len(self.joints)), MAX_ELEMENTS)

    @property
    def default_modes(self) -> int | None:
        if not self.has_fine_default:
            return None
        return self.planes * (self.mesh_size * _MODES_A_SPAN // _ELEMENTS_A_SPAN)

    @property
    def refinement(self) -> int:
        """Each element is split into this many. Only the simulator asks for more than 1."""
        return self._refinement

    def refined(self, factor: int) -> "Beam":
        beam = self.model_copy()
        beam._refinement = min(factor, MAX_ELEMENTS // self.mesh_size) if self.has_fine_default else factor
        return beam

    @property
    def planes(self) -> int:
        """The number of planes in which the beam bends: 1 or 2."""
        return self._planes

    def bend_in(self, planes: int) -> None:
        """Set the number of planes, and check the keys that depend on it. `Rig` calls this while it is validated."""
        self._planes = planes
        use = "on a beam that bends both ways" if planes == 2 else "while no channel has an angle"
        stretches: list[Beam | Segment] = [self, *self.segment]
        attached: list[GroundSpring | PointMass] = [*self.spring, *self.mass]
        for stretch in stretches:
            for section in filter(None, (stretch.section, stretch.taper_to)):
                section.check_keys_in_space(2 * (planes - 1), use)
        for part in attached if planes == 1 else ():
            for key in _sideways_values(part):
                raise ValueError(f"{key}_sideways has no effect {use}; remove it")
        if planes == 2 and self.is_nonlinear:
            raise ValueError("a nonlinear beam bends in one plane only; remove every angle")

    def sideways(self) -> "Beam":
        """The same beam, seen in the plane at 90 degrees."""
        beam = self.model_copy(
            update={
                "spring": [spring.model_copy(update=_sideways_values(spring)) for spring in self.spring],
                "mass": [point.model_copy(update=_sideways_values(point)) for point in self.mass],
            }
        )
        beam._is_sideways = True
        return beam

    def _segment_at(self, metres: float) -> Segment | None:
        return next((part for part in self.segment if part.between[0] <= metres <= part.between[1]), None)

    def section_at(self, metres: float) -> Properties:
        section, taper_to, share = self.taper_at(metres)
        return section.sideways(taper_to, share) if self._is_sideways else section.properties(taper_to, share)

    def fibre_at(self, metres: float, angle: float) -> tuple[float, float]:
        """See `CrossSection.fibre`."""
        section, taper_to, share = self.taper_at(metres)
        return section.fibre(angle, taper_to, share)

    def taper_at(self, metres: float) -> tuple[CrossSection, CrossSection | None, float]:
        """The sections at the ends of the stretch, and the share of the way between them."""
        segment = self._segment_at(metres)
        section, taper_to, (start, end) = self.section, self.taper_to, (0.0, self.length)
        if segment and (segment.section or segment.taper_to):
            section, taper_to, (start, end) = segment.section, segment.taper_to, segment.between
        elif self.width and self.thickness:
            section = CrossSection(shape="rectangle", width=self.width, height=self.thickness)
        if section is None:
            raise ValueError(f"there is no section at {metres:g} m; give width and thickness, or section")
        if taper_to and taper_to.shape != section.shape:
            raise ValueError("taper_to is another shape than the section; give both ends the same shape")
        return section, taper_to, (metres - start) / (end - start)

    def material_at(self, metres: float) -> tuple[float, float, float]:
        """Young's modulus, density and added mass."""
        part = self._segment_at(metres) or self
        added = self.added_mass if part.added_mass is None else part.added_mass
        return part.youngs_modulus or self.youngs_modulus, part.density or self.density, added

    def check_stretch(self, between: list[float]) -> None:
        if not 0 <= between[0] < between[1] <= self.length * (1 + 1e-9):
            raise ValueError(
                f"between = {between} is not a part of the beam; give [from, to] within 0 to {self.length:g} m"
            )

    def check_ground(self, direction: list[float] | None) -> None:
        if self.may_move_freely and not self.spring:
            raise ValueError("nothing joins the beam to the ground; give it a support")
        super().check_ground(direction)

    def check_place(self, at: Place | None, quantity: str) -> None:
        spot, (metres, direction) = spot_of(at), beam_place(at)
        if not 0 <= metres <= self.length * (1 + 1e-9):
            found = "at is missing" if spot.at is None else f"at = {spot.at!r} is not on the beam"
            raise ValueError(f"{found}; give metres from the left end, 0 to {self.length:g}")
        if spot.direction:
            raise ValueError("direction has no effect on a beam; remove it, or give angle, in degrees")
        if spot.face and spot.angle is not None:
            raise ValueError("face and angle both say which side it is on; keep one")
        if quantity in ("strain", "stress"):
            if direction != "y":
                raise ValueError(f"at = {spot.at!r} has a direction, and a strain has none; give {metres:g}")
            return
        if direction == "x" and not self.large_deflection:
            raise ValueError(
                f"at = {spot.at!r} is along the axis, which is rigid; set large_deflection = true"
            )
        for place, support in self.held:
            if direction in HELD[support] and abs(metres - place) <= 1e-9 * self.length:
                raise ValueError(
                    f"at = {spot.at!r} is on a {support} support, which does not move; move it inward"
                )

    @property
    def held(self) -> list[tuple[float, str]]:
        """The place and kind of every support, the ends' too."""
        ends = [(0.0, self.supports[0]), (self.length, self.supports[1])]
        return [*ends, *((support.at, support.kind) for support in self.support)]


def _sideways_values(part: GroundSpring | PointMass) -> dict[str, float]:
    """The `..._sideways` values that were given, each under the key that it replaces in the plane at 90 degrees."""
    given = {key: value for key, value in part if key.endswith("_sideways") and value is not None}
    return {key.removesuffix("_sideways"): value for key, value in given.items()}


def beam_angle(at: Place | None) -> float:
    """Degrees from the top face."""
    spot = spot_of(at)
    return 180.0 if spot.face == "bottom" else spot.angle or 0.0


def beam_place(at: Place | None) -> tuple[float, str]:
    """Metres from the left end, NaN if `at` is no place, and the direction: x along, y across or r turning."""
    spot = spot_of(at)
    if isinstance(spot.at, int | float):
        return float(spot.at), "r" if spot.turning else "y"
    match = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{0,20})?) ?([xyr])", str(spot.at).strip().lower())
    return (float(match[1]), "r" if spot.turning else match[2]) if match else (math.nan, "y")
