"""A beam's cross-section: a named shape, or its properties."""

import math
from typing import Literal, NamedTuple, Self

from pydantic import model_validator

from edgeforce.rig.section import NonNegative, Positive, Section

_KEYS = {
    None: ("area", "second_moment", "top", "bottom"),
    "rectangle": ("height", "width"),
    "I": ("height", "width", "web", "flange"),
    "box": ("height", "width", "wall"),
    "tube": ("diameter", "wall"),
    "round": ("diameter",),
}


class Properties(NamedTuple):
    """SI units. `top` and `bottom` are the faces' distances from the neutral axis."""

    area: float
    second_moment: float
    top: float
    bottom: float


class CrossSection(Section):
    shape: Literal["rectangle", "I", "box", "tube", "round"] | None = None
    area: Positive | None = None
    second_moment: Positive | None = None
    top: NonNegative | None = None
    bottom: NonNegative | None = None
    height: Positive | None = None
    width: Positive | None = None
    web: Positive | None = None
    flange: Positive | None = None
    wall: Positive | None = None
    diameter: Positive | None = None

    def _sizes(self) -> list[float]:
        return [getattr(self, key) for key in _KEYS[self.shape]]

    @model_validator(mode="after")
    def _can_be_built(self) -> Self:
        wanted = _KEYS[self.shape]
        if {key for key, value in self if value is not None} - {"shape"} != set(wanted):
            named = f'shape = "{self.shape}"' if self.shape else "with no shape, a section"
            raise ValueError(f"{named} takes {', '.join(wanted)}; give these and no others, in metres")
        across = min(size for size in (self.height, self.width, self.diameter, math.inf) if size)
        if 2 * (self.wall or 0) > across or 2 * (self.flange or 0) > (self.height or 0):
            raise ValueError("its walls or flanges are thicker than the section; give every size in metres")
        if (self.web or 0) > (self.width or 0):
            raise ValueError("its web is thicker than the section is wide; give every size in metres")
        area, second_moment, top, bottom = self.properties()
        # No area between the faces can have more: it would all lie on them.
        if second_moment > 1.5 * area * max(top, bottom) ** 2:
            raise ValueError(
                f"second_moment = {second_moment:g} is more than that area can have between these faces; "
                "give area in m^2, second_moment in m^4, and top and bottom in m from the neutral axis"
            )
        return self

    def properties(self, other: "CrossSection | None" = None, share: float = 0.0) -> Properties:
        """Of the section whose sizes are `share` of the way from this one's to the other's."""
        sizes = [a + share * (b - a) for a, b in zip(self._sizes(), (other or self)._sizes(), strict=True)]
        if self.shape is None:
            return Properties(*sizes)
        if self.shape in ("tube", "round"):
            outer = sizes[0] / 2
            inner = outer - sizes[1] if self.shape == "tube" else 0.0
            return Properties(
                math.pi * (outer**2 - inner**2), math.pi * (outer**4 - inner**4) / 4, outer, outer
            )
        height, width, *walls = sizes
        beside, above = (2 * walls[0], walls[0]) if self.shape == "box" else walls or (width, 0.0)
        hollow_width, hollow_height = width - beside, height - 2 * above
        second_moment = (width * height**3 - hollow_width * hollow_height**3) / 12
        return Properties(
            width * height - hollow_width * hollow_height, second_moment, height / 2, height / 2
        )
