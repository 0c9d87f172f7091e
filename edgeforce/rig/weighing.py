"""The rig's tables for weighing vehicles: a moving force's `reference`, and `[influence]`."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from edgeforce.rig.section import Name, Number, Positive, Section, format_problem

INFLUENCE_FORMAT = 1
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
                f"give one of spacings fewer than axles, which is {len(self.axles) - 1}: "
                "the metres from each axle to the next"
            )
        return self


class MeasuredLines(Section):
    """The influence lines for one direction of travel."""

    doubt: Annotated[float, Field(ge=0, le=1)]
    """One standard deviation of their scale, as a share."""
    lines: dict[Name, Annotated[list[Number], Field(min_length=3, max_length=4000)]]
    """For each gauge: what it records, before its `scale`, with 1 kN at each place."""


class Influence(Section):
    """Written by `calibrate`."""

    format: int = INFLUENCE_FORMAT
    first: Annotated[float, Field(ge=-1e4, le=1e4)]
    step: Annotated[float, Field(ge=0.01, le=10)]
    """m: the first place, from the beam's left end, and the way to the next."""
    places: dict[Name, str]
    """Each gauge's place and unit when it was calibrated."""
    from_left: MeasuredLines | None = None
    from_right: MeasuredLines | None = None

    @model_validator(mode="before")
    @classmethod
    def _known_format(cls, table: Any) -> Any:
        if problem := format_problem(table, INFLUENCE_FORMAT):
            raise ValueError(problem)
        return table

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        directions = [each.lines for each in (self.from_left, self.from_right) if each]
        lines = [line for each in directions for line in each.values()]
        if (
            len({len(line) for line in lines}) != 1
            or not all(map(any, lines))
            or any(each.keys() != self.places.keys() for each in directions)
        ):
            raise ValueError(
                "its lines are not whole; delete [influence], and run `edgeforce calibrate` again"
            )
        return self


class WeighingTables(Section):
    """Part of `Rig`."""

    influence: Influence | None = None

    @model_validator(mode="after")
    def _vehicles_can_be_weighed(self: Any) -> Any:
        if self.influence and not self.weighs_vehicles:
            raise ValueError('[influence] has an effect only with a force of kind = "moving"; remove it')
        if self.weighs_vehicles and any(table.name == self.forces[0].name for table in self.events):
            raise ValueError(
                f"[[event]] {self.forces[0].name!r} has the name of the moving force, whose vehicles are "
                "events of that name; rename one"
            )
        return self
