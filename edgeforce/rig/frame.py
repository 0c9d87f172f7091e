"""The rig's `[structure]` table for a frame: straight members in space, joined rigidly."""

import math
import re
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, PlainValidator, PrivateAttr, model_validator

from edgeforce.numerics.arrays import Array
from edgeforce.rig.channels import At, Direction
from edgeforce.rig.cross_sections import CrossSection
from edgeforce.rig.frame_geometry import Geometry, Hold, point_text
from edgeforce.rig.section import LARGEST, NonNegative, Number, Positive, Section
from edgeforce.rig.structures import Place, StructureBase, check_number, spot_of

MAX_MEMBERS = 500
"""The time to find the modes grows in proportion."""
MAX_MODES = 240
"""The most that `modes` may ask for. The mesh, which is sized for the default, cannot resolve many more."""
_DEFAULT_MODES = 60
"""The most modes that are kept by default. The others follow the load statically."""
_LEAST_ACROSS = 0.1
"""The sine of 6 degrees. A direction that is nearer than this to a member's axis names no side of the member."""
Point = Annotated[list[Number], Field(min_length=3, max_length=3)]


def _by_axis(value: Any) -> Any:
    parts = value if isinstance(value, list) else [value] * 3
    if len(parts) != 3 or not all(type(part) in (int, float) and 0 <= part < LARGEST for part in parts):
        raise ValueError("give one number, 0 or more, or three: [x, y, z]")
    return value


ByAxis = Annotated[Any, PlainValidator(_by_axis)]
"""One value for all three axes, or one for each."""


class FrameSpring(Section):
    """A spring between a frame and the ground."""

    at: At
    """A point `[x, y, z]` on a member's axis, in m, or the number of a node."""
    stiffness: ByAxis = 0.0
    """The stiffness along each axis, in N/m."""
    rotational: ByAxis = 0.0
    """The stiffness about each axis, in N m/rad."""


class FrameMass(Section):
    """A mass that is fixed to a frame."""

    at: At
    """A point `[x, y, z]` on a member's axis, in m, or the number of a node."""
    mass: Positive
    """The mass, in kg."""
    inertia: ByAxis = 0.0
    """Its moment of inertia about each axis, in kg m^2."""


class Member(Section):
    """Members that differ from the rest of the frame. A key that is left out has the frame's value."""

    numbers: Annotated[list[int], Field(min_length=1)]
    """The members, by their positions in `members`, counted from 1."""
    section: CrossSection | None = None
    """The cross-section."""
    up: Direction | None = None
    """The direction `[x, y, z]` of the section's height. Default: z, or x for a member within 6 degrees of z."""
    youngs_modulus: Positive | None = None
    """Young's modulus, in Pa."""
    density: Positive | None = None
    """The density, in kg/m^3."""
    added_mass: NonNegative | None = None
    """Mass that adds no stiffness, in kg/m."""


class Bar(NamedTuple):
    """All that is known of one member."""

    section: CrossSection
    youngs_modulus: float
    density: float
    added_mass: float
    axes: Array
    """Rows: along it, up its section, and sideways."""

    def angle_of(self, face: Array) -> float:
        """Degrees round the section from its top."""
        _, up, sideways = self.axes @ face
        return math.degrees(math.atan2(sideways, up))


class Site(NamedTuple):
    """A place, found on the frame."""

    span: int
    share: float
    """How far along the span the place is, as a fraction of the span's length."""
    way: Array
    """A unit vector: the direction of a motion or a load, or the face of a gauge."""
    turning: bool


class Frame(StructureBase):
    """Straight members in three dimensions, with rigid joints.

    A channel's `at` is a point `[x, y, z]` on a member's axis, or the number of a node. By default a frame
    keeps at most 60 modes, and `modes` may ask for up to 240.
    """

    kind: Literal["frame"]
    """Chooses a frame."""
    nodes: Annotated[list[Point], Field(min_length=2)]
    """`[x, y, z]` of each node, in m. A frame may have 1000 nodes."""
    members: Annotated[list[Annotated[list[int], Field(min_length=2, max_length=2)]], Field(min_length=1)]
    """The two node numbers of each member. A frame may have 500 members."""
    section: CrossSection | None = None
    """The cross-section of every member that `[[structure.member]]` gives no other."""
    youngs_modulus: Positive
    """Young's modulus, in Pa."""
    poissons_ratio: Annotated[float, Field(gt=-1, le=0.5)] = 0.3
    """Poisson's ratio. It sets the stiffness against twisting."""
    density: Positive
    """The density, in kg/m^3."""
    added_mass: NonNegative = 0.0
    """Mass that adds no stiffness, such as cables or cladding, in kg/m."""
    clamped: list[int] = []
    """The nodes that can neither move nor turn."""
    pinned: list[int] = []
    """The nodes that cannot move, but turn freely about every axis."""
    member: list[Member] = []
    """Members with another section, orientation or material."""
    spring: Annotated[list[FrameSpring], Field(max_length=MAX_MEMBERS)] = []
    """Springs to the ground, such as mounts or rollers."""
    mass: Annotated[list[FrameMass], Field(max_length=MAX_MEMBERS)] = []
    """Point masses, such as machines."""
    _geometry: Geometry = PrivateAttr()

    @model_validator(mode="before")
    @classmethod
    def _is_small_enough(cls, table: Any) -> Any:
        for key, most in (("members", MAX_MEMBERS), ("nodes", 2 * MAX_MEMBERS)):
            if isinstance(table, dict) and isinstance(table.get(key), list) and len(table[key]) > most:
                raise ValueError(
                    f"it has {len(table[key])} {key}, and a frame may have {most}; "
                    'find its modes with a finite-element program, and import them as kind = "modes"'
                )
        return table

    @model_validator(mode="after")
    def _can_stand(self) -> Self:
        self._geometry = Geometry(self.nodes, self.members)
        if (self.modes or 0) > MAX_MODES:
            raise ValueError(f"modes = {self.modes}, and a frame may have {MAX_MODES}; lower it")
        for key in ("clamped", "pinned"):
            for node in getattr(self, key):
                if not 1 <= node <= len(self.nodes):
                    raise ValueError(f"{key} names node {node}; nodes run from 1 to {len(self.nodes)}")
        for node in set(self.clamped) & set(self.pinned):
            raise ValueError(f"node {node} is both clamped and pinned; keep one")
        self._check_members()
        for noun, parts in (("spring", self.spring), ("mass", self.mass)):
            for part in parts:
                try:
                    self._geometry.check_on_one_member(*self.locate(part.at)[0])
                except ValueError as error:
                    raise ValueError(f"a {noun}'s {error}") from None
        self._geometry.check_held(self._holds(), self.free)
        return self

    def _check_members(self) -> None:
        stated: set[tuple[int, str]] = set()
        for table in self.member:
            for number in table.numbers:
                if not 1 <= number <= len(self.members):
                    raise ValueError(
                        f"there is no member {number}; numbers run from 1 to {len(self.members)}"
                    )
                for key in table.model_fields_set - {"numbers"}:
                    if (number, key) in stated:
                        raise ValueError(f"the {key} of member {number} is given twice; keep one")
                    stated.add((number, key))
        for member in range(len(self.members)):
            self.bar(member).section.check_keys_in_space(3, "in a frame")

    def _holds(self) -> list[Hold]:
        nodes, every = self.geometry.nodes, np.ones(3, bool)
        holds = [Hold(nodes[node - 1], every, every) for node in self.clamped]
        holds += [Hold(nodes[node - 1], every, ~every) for node in self.pinned]
        for spring in self.spring:
            stiff = (np.broadcast_to(values, 3) > 0 for values in (spring.stiffness, spring.rotational))
            holds.append(Hold(self.geometry.point(*self.locate(spring.at)[0]), *stiff))
        return holds

    @property
    def geometry(self) -> Geometry:
        return self._geometry

    @property
    def rigid_motions(self) -> int:
        return self.geometry.check_held(self._holds(), self.free)

    @property
    def default_modes(self) -> int:
        return _DEFAULT_MODES

    def bar(self, member: int) -> Bar:
        """`member` counts from 0. By default a section's height points up z, or along x if the member is upright."""
        tables = [table for table in self.member if member + 1 in table.numbers]

        def stated(key: str) -> Any:
            """The member's value, or else the frame's."""
            given = (getattr(table, key, None) for table in (*tables, self))
            return next((value for value in given if value is not None), None)

        if stated("section") is None:
            raise ValueError(f"member {member + 1} has no section; give section")
        along = self.geometry.directions[member]
        up = _across(stated("up") or [0.0, 0.0, 1.0], along)
        if up is None and stated("up"):
            raise ValueError(
                f"up = {stated('up')} is not a direction across member {member + 1}; give [x, y, z]"
            )
        up = _across([1.0, 0.0, 0.0], along) if up is None else up
        assert up is not None
        axes = np.array([along, up, np.cross(along, up)])
        return Bar(stated("section"), stated("youngs_modulus"), stated("density"), stated("added_mass"), axes)

    def locate(self, at: Any) -> list[tuple[int, float]]:
        """For a node's number or a point: each span that it lies on, and the share of that span's length."""
        if isinstance(at, list | tuple):
            return self.geometry.locate(np.array(at, float))
        if not isinstance(at, int | float):
            found = "at is missing" if at is None else f"at = {at!r} is not on the frame"
            raise ValueError(f"{found}; give a point [x, y, z] on a member's axis, or a node's number")
        return self.geometry.locate(self.geometry.nodes[check_number(at, len(self.nodes), "node") - 1])

    def site(self, at: Place | None, quantity: str) -> Site:
        """Raises `ValueError` unless a load or a response of this `quantity` can be there."""
        spot = spot_of(at)
        if quantity in ("strain", "stress"):
            return self._gauge_site(spot.at, spot.face, spot.direction)
        where, direction, turning = spot.at, spot.direction, spot.turning
        named = isinstance(where, str) and re.fullmatch(r"([0-9]{1,6}) ?(r?)([xyz])", where.strip().lower())
        if named and not direction:
            where, turning = int(named[1]), turning or bool(named[2])
            direction = tuple(float(axis == named[3]) for axis in "xyz")
        span, share = self.locate(where)[0]
        if direction is None or len(direction) != 3:
            raise ValueError("say which way it points with three numbers, such as direction = [0, 0, 1]")
        return Site(span, share, np.divide(direction, np.linalg.norm(direction)), turning)

    def _gauge_site(self, at: Any, face: Any, direction: Any) -> Site:
        found, geometry = self.locate(at), self.geometry
        if direction or not isinstance(face, tuple) or len(face) != 3:
            raise ValueError(
                "a strain or a stress lies along its member; give the side that it is on, "
                "such as face = [1, 0, 0], and no direction"
            )
        members = [int(geometry.owners[span]) for span, _ in found]
        along = geometry.directions[members]
        if len(found) > 2 or abs(along[0] @ along[-1]) < 1 - 1e-6:
            raise ValueError(
                f"at = {point_text(geometry.point(*found[0]))} is the joint of members "
                f"{', '.join(str(member + 1) for member in sorted(set(members)))}; "
                "move it a little along the one that is meant"
            )
        way = _across(face, along[0])
        if way is None:
            raise ValueError(
                f"face = {point_text(np.array(face))} points along member {members[0] + 1}; "
                f"give the side that it is on, such as {point_text(self.bar(members[0]).axes[1])}"
            )
        return Site(*found[0], way, False)

    def check_place(self, at: Place | None, quantity: str) -> None:
        site = self.site(at, quantity)
        self.geometry.check_on_one_member(site.span, site.share)
        if site.share in (0, 1) and quantity not in ("strain", "stress"):
            node = int(self.geometry.spans[site.span, int(site.share)]) + 1
            if node in self.clamped or (node in self.pinned and not site.turning):
                raise ValueError(
                    f"it is on node {node}, a support, which does not move; move it along a member"
                )

    def check_ground(self, direction: list[float] | None) -> None:
        if not (self.clamped or self.pinned or self.spring):
            raise ValueError("nothing joins the frame to the ground; give it a support")
        if len(direction or ()) != 3:
            raise ValueError("say which way the ground moves, such as direction = [1, 0, 0]")


def _across(direction: Any, along: Array) -> Array | None:
    """The unit vector across a member that is nearest to `direction`; None if `direction` is nearly along it."""
    if len(direction) != 3:
        return None
    across = np.array(direction, float) - along * (along @ direction)
    size = float(np.linalg.norm(across))
    return across / size if size > _LEAST_ACROSS * np.linalg.norm(direction) else None
