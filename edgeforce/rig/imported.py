"""The rig's `[structure]` table for models made elsewhere."""

from typing import Literal, Self

from pydantic import model_validator

from edgeforce.rig.section import Number
from edgeforce.rig.structures import Place, StructureBase, check_number

Matrix = list[list[Number]]


class Matrices(StructureBase):
    kind: Literal["matrices"]
    mass: Matrix
    stiffness: Matrix
    damping_matrix: Matrix | None = None
    strain: Matrix | None = None

    @model_validator(mode="before")
    @classmethod
    def _damping_may_be_a_matrix(cls, table: object) -> object:
        if (
            isinstance(table, dict)
            and isinstance(table.get("damping"), list)
            and "damping_matrix" not in table
        ):
            return {("damping_matrix" if key == "damping" else key): value for key, value in table.items()}
        return table

    @model_validator(mode="after")
    def _same_size(self) -> Self:
        size = len(self.mass)
        for key in ("mass", "stiffness", "damping_matrix", "strain"):
            rows = getattr(self, key)
            if rows is None:
                continue
            if not rows or any(len(row) != size for row in rows) or (key != "strain" and len(rows) != size):
                raise ValueError(f"{key} does not fit a model of {size} rows; give {size} values in each row")
        return self

    def check_place(self, at: Place | None, quantity: str) -> None:
        if quantity != "strain":
            check_number(at, len(self.mass), "row")
        elif self.strain is None:
            raise ValueError("strain needs a strain matrix; add strain = [[...]] to [structure]")
        else:
            check_number(at, len(self.strain), "strain row")


class Measured(StructureBase):
    kind: Literal["measured"]

    def check_place(self, at: Place | None, quantity: str) -> None:
        """A measured model needs no places."""
