"""The rig's tables for weighing vehicles: a moving force's `reference`, and `[influence]`."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from edgeforce.rig.section import Name, Number, Positive, Section, format_problem

INFLUENCE_FORMAT = 1
MOST_AXLES = 64
"""Axles of the reference vehicle, which may be a whole train."""


class ReferenceVehicle(Section):
    """The known vehicle in the recordings that `calibrate` is given."""

    axles: Annotated[list[Positive], Field(min_length=1, max_length=MOST_AXLES)]
    """The load on each axle in N, from the front."""
    spacings: list[Annotated[float, Field(ge=0.3, le=50)]] = []
    """The distance from each axle to the next, in m."""

    @model_validator(mode="after")
    def _one_spacing_between_axles(self) -> Self:
        if len(self.spacings) != len(self.axles) - 1:
            raise ValueError(
                f"spacings has {len(self.spacings)} values for {len(self.axles)} axles; give {len(self.axles) - 1}: "
                "the metres from each axle to the next"
            )
        return self


class MeasuredLines(Section):
    """The influence lines for one direction of travel."""

    doubt: Annotated[float, Field(ge=0, le=1)]
    """The standard deviation of their scale, as a fraction."""
    lines: dict[Name, Annotated[list[Number], Field(min_length=3, max_length=4000)]]
    """For each gauge by name: what it records with 1 kN at each place, before its `scale` is applied."""


class Influence(Section):
    """Measured influence lines.

    An influence line is what a gauge reads with a unit weight at each place. After a gauge is moved or its
    unit is changed, the rig is refused until you calibrate again.
    """

    format: int = INFLUENCE_FORMAT
    """The version of this table's format. This release reads format 1."""
    first: Annotated[float, Field(ge=-1e4, le=1e4)]
    """The first place of each line, in m from the beam's left end."""
    step: Annotated[float, Field(ge=0.01, le=10)]
    """The distance from one place to the next, in m."""
    places: dict[Name, str]
    """Each gauge's place and unit when it was calibrated. A gauge that is not listed is not used for weighing."""
    from_left: MeasuredLines | None = None
    """The lines for vehicles that come from the left."""
    from_right: MeasuredLines | None = None
    """The lines for vehicles that come from the right."""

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
                "its lines are incomplete; delete [influence], and run `edgeforce calibrate` again"
            )
        return self


class WeighingTables(Section):
    """The part of `Rig` that weighs vehicles."""

    influence: Influence | None = None
    """Influence lines for weighing vehicles. `calibrate` writes this table."""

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
