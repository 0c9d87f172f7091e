"""The rig's `[structure]` table for a shaft in torsion."""

from dataclasses import replace
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from edgeforce.rig.section import NonNegative, Positive
from edgeforce.rig.structures import (
    MAX_DENSE_DOF,
    Place,
    Spot,
    StructureBase,
    check_number,
    check_plain,
    spot_of,
)

_OF_A_SECTION = ("torque", "angle")
_OF_A_DISC = ("speed", "angular-acceleration")


class Shaft(StructureBase):
    """Discs in a row that are free to turn.

    Section i joins disc i to disc i + 1. A channel's `at` is the number of a disc. For a torque sensor or an
    angle of twist, `at` is the number of a section.
    """

    kind: Literal["shaft"]
    """Chooses a shaft in torsion."""
    inertias: Annotated[list[Positive], Field(min_length=2, max_length=MAX_DENSE_DOF)]
    """The moment of inertia of each disc, in kg m^2."""
    stiffnesses: list[Positive]
    """The torsional stiffness of each section, in N m/rad. There is one section fewer than discs."""
    dampers: list[NonNegative] | None = None
    """The viscous damping across each section, in N m s/rad."""
    free: Literal[True] = True
    """A shaft is always free to turn."""

    @model_validator(mode="after")
    def _one_value_a_section(self) -> Self:
        discs = len(self.inertias)
        for key in ("stiffnesses", "dampers"):
            values = getattr(self, key)
            if values is not None and len(values) != discs - 1:
                raise ValueError(
                    f"{key} has {len(values)} values for {discs} discs; give {discs - 1}, one for each section"
                )
        return self

    def check_kind(self, kind: str) -> None:
        if kind not in _OF_A_SECTION + _OF_A_DISC:
            raise ValueError(
                f'a shaft gives no {kind}; use "torque" or "angle" in a section, '
                'or "speed" or "angular-acceleration" at a disc'
            )

    def check_place(self, at: Place | None, quantity: str) -> None:
        spot = replace(spot_of(at), turning=False)
        is_plain = spot == Spot(spot.at) and not isinstance(spot.at, tuple)
        check_plain(spot.at if is_plain else spot, quantity)
        if quantity in _OF_A_SECTION:
            check_number(spot.at, len(self.stiffnesses), "section")
        else:
            check_number(spot.at, len(self.inertias), "disc")
