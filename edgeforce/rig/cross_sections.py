"""A beam's or a member's cross-section: a named shape, or its properties."""

import math
from typing import Literal, NamedTuple, Self

from pydantic import model_validator

from edgeforce.rig.section import NonNegative, Positive, Section

KEYS_OF_SHAPE = {
    None: ("area", "second_moment", "top", "bottom"),
    "rectangle": ("height", "width"),
    "I": ("height", "width", "web", "flange"),
    "box": ("height", "width", "wall"),
    "tube": ("diameter", "wall"),
    "round": ("diameter",),
}
_IN_SPACE = ("second_moment_sideways", "side", "torsion_constant")
"""What a section with no shape may add, to bend sideways and to twist."""


class Properties(NamedTuple):
    """SI units. `top` and `bottom` are the faces' distances from the neutral axis."""

    area: float
    second_moment: float
    top: float
    bottom: float


class CrossSection(Section):
    """The cross-section of a beam or of a frame's member.

    Give a `shape` and its sizes, or give no `shape` and the section's properties.
    """

    shape: Literal["rectangle", "I", "box", "tube", "round"] | None = None
    """The shape. Leave it out to give the properties yourself."""
    area: Positive | None = None
    """The area, in m^2."""
    second_moment: Positive | None = None
    """The second moment of area, in m^4."""
    top: NonNegative | None = None
    """The distance from the neutral axis to the top face, in m."""
    bottom: NonNegative | None = None
    """The distance from the neutral axis to the bottom face, in m."""
    height: Positive | None = None
    """The outside size from the top face to the bottom face, in m."""
    width: Positive | None = None
    """The outside size from side to side, in m."""
    web: Positive | None = None
    """The thickness of the web, in m."""
    flange: Positive | None = None
    """The thickness of each flange, in m."""
    wall: Positive | None = None
    """The thickness of the wall, in m."""
    diameter: Positive | None = None
    """The outside diameter, in m."""
    second_moment_sideways: Positive | None = None
    """The second moment of area for sideways bending, in m^4. A section with no `shape` needs it in a frame,
    and on a beam that bends in two planes."""
    side: NonNegative | None = None
    """The distance from the neutral axis to either side, in m. It goes with `second_moment_sideways`."""
    torsion_constant: Positive | None = None
    """Saint-Venant's torsion constant, in m^4. A section with no `shape` needs it in a frame."""

    def _sizes(self, other: "CrossSection | None" = None, share: float = 0.0) -> list[float]:
        pairs = [(getattr(self, key), getattr(other or self, key)) for key in KEYS_OF_SHAPE[self.shape]]
        return [near + share * (far - near) for near, far in pairs]

    def check_keys_in_space(self, needed: int, use: str) -> None:
        """A section with no shape must state the first `needed` of the further keys, and no others."""
        for number, key in enumerate(_IN_SPACE if self.shape is None else ()):
            if getattr(self, key) is None and number < needed:
                raise ValueError(f"a section with no shape needs {key} {use}; add it, or give a shape")
            if getattr(self, key) is not None and number >= needed:
                raise ValueError(f"the section's {key} has no effect {use}; remove it")

    @model_validator(mode="after")
    def _can_be_built(self) -> Self:
        wanted = KEYS_OF_SHAPE[self.shape]
        optional = {"shape", *(() if self.shape else _IN_SPACE)}
        if {key for key, value in self if value is not None} - optional != set(wanted):
            named = f'shape = "{self.shape}"' if self.shape else "with no shape, a section"
            raise ValueError(f"{named} takes {', '.join(wanted)}; give these and no others, in metres")
        across = min(size for size in (self.height, self.width, self.diameter, math.inf) if size)
        if 2 * (self.wall or 0) > across or 2 * (self.flange or 0) > (self.height or 0):
            raise ValueError("its walls or flanges are thicker than the section; give every size in metres")
        if (self.web or 0) > (self.width or 0):
            raise ValueError("its web is thicker than the section is wide; give every size in metres")
        area, second_moment, top, bottom = self.properties()
        # The second moment is largest, area * distance^2, with all the area on a face. The 1.5 is a margin.
        if second_moment > 1.5 * area * max(top, bottom) ** 2:
            raise ValueError(
                f"second_moment = {second_moment:g} is more than that area can have between these faces; "
                "give area in m^2, second_moment in m^4, and top and bottom in m from the neutral axis"
            )
        return self

    def properties(self, other: "CrossSection | None" = None, share: float = 0.0) -> Properties:
        """The properties on a taper, at the fraction `share` of the way from this section to `other`."""
        sizes = self._sizes(other, share)
        if self.shape is None:
            return Properties(*sizes)
        if self.shape in ("tube", "round"):
            outer = sizes[0] / 2
            inner = outer - sizes[1] if self.shape == "tube" else 0.0
            return Properties(
                math.pi * (outer**2 - inner**2), math.pi * (outer**4 - inner**4) / 4, outer, outer
            )
        height, width, *walls = sizes
        # Each shape is a full rectangle less an empty one.
        if self.shape == "box":
            webs, flange = 2 * walls[0], walls[0]
        elif self.shape == "I":
            webs, flange = walls
        else:
            webs, flange = width, 0.0
        hollow_width, hollow_height = width - webs, height - 2 * flange
        second_moment = (width * height**3 - hollow_width * hollow_height**3) / 12
        return Properties(
            width * height - hollow_width * hollow_height, second_moment, height / 2, height / 2
        )

    def sideways(self, other: "CrossSection | None" = None, share: float = 0.0) -> Properties:
        """As `properties`, for bending across the width."""
        upright = self.properties(other, share)
        if self.shape in ("tube", "round"):
            return upright
        if self.shape is None:
            second_moment, side = (
                (1 - share) * getattr(self, key) + share * getattr(other or self, key)
                for key in _IN_SPACE[:2]
            )
            return Properties(upright.area, second_moment, side, side)
        height, width, *walls = self._sizes(other, share)
        second_moment = height * width**3 / 12
        if self.shape == "box":
            second_moment -= (height - 2 * walls[0]) * (width - 2 * walls[0]) ** 3 / 12
        if self.shape == "I":
            second_moment -= (height - 2 * walls[1]) * (width**3 - walls[0] ** 3) / 12
        return Properties(upright.area, second_moment, width / 2, width / 2)

    def torsion(self) -> float:
        """Saint-Venant's constant, m^4. Warping is free."""
        if self.shape is None:
            return self.torsion_constant or 0.0
        if self.shape in ("tube", "round"):
            return 2 * self.properties().second_moment
        height, width, *walls = self._sizes()
        if self.shape == "I":
            return 2 * _bar_torsion(width, walls[1]) + (height - 2 * walls[1]) * walls[0] ** 3 / 3
        if self.shape == "box":  # Bredt's formula, and the walls' own share
            high, wide, wall = height - walls[0], width - walls[0], walls[0]
            thin = 2 * wall * (high * wide) ** 2 / (high + wide) + 2 * (high + wide) * wall**3 / 3
            return min(thin, _bar_torsion(height, width))
        return _bar_torsion(height, width)

    def fibre(
        self, angle: float, other: "CrossSection | None" = None, share: float = 0.0
    ) -> tuple[float, float]:
        """The point of the surface that lies `angle` degrees from the top: metres up and sideways from the axis."""
        up, aside = way_of(angle)
        upright, half_width = self.properties(other, share), self.sideways(other, share).top
        half_height = upright.top if up >= 0 else upright.bottom
        if self.shape in ("tube", "round"):
            return up * half_height, aside * half_height
        reach = min(size / abs(part) for size, part in ((half_height, up), (half_width, aside)) if part)
        if self.shape == "I":
            _, _, web, flange = self._sizes(other, share)
            if reach * abs(up) < half_height - flange:  # between the flanges
                reach = web / 2 / abs(aside)
        return up * reach, aside * reach

    def corners(self, other: "CrossSection | None" = None, share: float = 0.0) -> list[float]:
        """The angles of the section's corners from the top, in degrees."""
        if self.shape in ("tube", "round"):
            return []
        upright, side = self.properties(other, share), self.sideways(other, share).top
        points = [(aside, up) for aside in (side, -side) for up in (upright.top, -upright.bottom)]
        return [math.degrees(math.atan2(*point)) % 360 for point in points]


def way_of(angle: float) -> tuple[float, float]:
    """The unit vector (up, sideways) at `angle` degrees from the top. At a right angle, one part is exactly 0."""
    return round(math.cos(math.radians(angle)), 14), round(math.sin(math.radians(angle)), 14)


def _bar_torsion(one_side: float, other_side: float) -> float:
    """Of a solid rectangle, to 0.5 % (Roark's Formulas for Stress and Strain, table 10.1)."""
    thin, thick = sorted((one_side, other_side))
    return thick * thin**3 * (1 / 3 - 0.21 * thin / thick * (1 - (thin / thick) ** 4 / 12))
