"""The rig's tables for weighing vehicles: a moving force's `reference`, and `[influence]`."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from edgeforce.rig.section import Positive, Section

MOST_AXLES = 64


class ReferenceVehicle(Section):
    """The known vehicle in the records that `calibrate` is given."""

    axles: Annotated[list[Positive], Field(min_length=1, max_length=MOST_AXLES)]
    """N on each axle, front first."""
    spacings: list[Annotated[float, Field(ge=0.3, le=50)]] = []
    """m from each axle to the next."""

    @model_validator(mode="after")
    def _one_spacing_between_axles(self) -> Self:
        if len(self.spacings) != len(self.axles) - 1:
            raise ValueError(
                f"{len(self.axles)} axles have {len(self.axles) - 1} spacings between them, and "
                f"{len(self.spacings)} are given; give the metres from each axle to the next"
            )
        return self


class WeighingTables(Section):
    """Part of `Rig`."""
