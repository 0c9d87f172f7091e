"""The rig's `[structure]` table for models made elsewhere: matrices, mode shapes, or a calibration."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, PrivateAttr, Tag, model_serializer, model_validator

from edgeforce.errors import suggest
from edgeforce.rig.section import Name, NonNegative, Number, Positive, RigPath, Section, format_problem
from edgeforce.rig.structures import Pair, Place, StructureBase, check_number, check_plain, spot_of

MAX_IMPORTED_DOF = 50_000
MAX_MEASURED_MODES = 300
MODEL_FORMAT = 1

Matrix = list[list[Number]]


class Variable(Section):
    """One of several matrices in a file."""

    file: RigPath
    variable: str


def _form(source: object) -> str:
    return (
        "as a path"
        if isinstance(source, str)
        else "in a file"
        if isinstance(source, dict | Variable)
        else "inline"
    )


MatrixSource = Annotated[
    Annotated[Matrix, Tag("inline")]
    | Annotated[RigPath, Tag("as a path")]
    | Annotated[Variable, Tag("in a file")],
    Discriminator(_form),
]


class Imported(StructureBase):
    """The factors convert other units, and let `calibrate` update a model without touching its files."""

    mass_scale: Positive = 1.0
    stiffness_scale: Positive = 1.0
    damping_scale: Positive = 1.0


class Matrices(Imported):
    kind: Literal["matrices"]
    mass: MatrixSource
    stiffness: MatrixSource
    damping_matrix: MatrixSource | None = None
    strain: MatrixSource | None = None
    _damping_key: str = PrivateAttr("damping_matrix")

    @model_validator(mode="wrap")
    @classmethod
    def _damping_may_be_a_matrix(cls, table: Any, validate: Any) -> Any:
        damping = table.get("damping") if isinstance(table, dict) and "damping_matrix" not in table else None
        if not (isinstance(damping, list | str) or (isinstance(damping, dict) and "file" in damping)):
            return validate(table)
        matrices = validate({("damping_matrix" if key == "damping" else key): table[key] for key in table})
        matrices._damping_key = "damping"
        return matrices

    @model_serializer(mode="wrap")
    def _under_the_users_key(self, serialise: Any) -> dict[str, Any]:
        table = serialise(self)
        if "damping_matrix" in table:
            table[self._damping_key] = table.pop("damping_matrix")
        return table

    @model_validator(mode="after")
    def _same_size(self) -> Self:
        inline = {
            key: rows
            for key in ("mass", "stiffness", "damping_matrix", "strain")
            if isinstance(rows := getattr(self, key), list)
        }
        size = next((len(rows) for key, rows in inline.items() if key != "strain"), None)
        for key, rows in inline.items():
            size = len(rows[0]) if size is None and rows else size
            if not rows or any(len(row) != size for row in rows) or (key != "strain" and len(rows) != size):
                raise ValueError(f"{key} does not fit a model of {size} rows; give {size} values in each row")
        return self

    def check_place(self, at: Place | None, quantity: str) -> None:
        """The size of a matrix in a file is known, and checked, only when it is read."""
        check_plain(at, quantity)
        if quantity == "strain" and self.strain is None:
            raise ValueError("strain needs a strain matrix; add strain = [[...]] to [structure]")
        rows, noun = (self.strain, "strain row") if quantity == "strain" else (self.mass, "row")
        check_number(at, len(rows) if isinstance(rows, list) else 10 * MAX_IMPORTED_DOF, noun)

    def check_ground(self, direction: list[float] | None) -> None:
        """`direction` has a value for each row, and is checked when the matrices are read."""


class Modes(Imported):
    kind: Literal["modes"]
    file: RigPath
    units: Literal["m", "mm", "in"] | None = None
    """Of a finite-element result: m, kg, N; or mm, tonne, N; or inch, lbf s^2/in, lbf."""
    mass_normalised: bool = False
    """Vouches for shapes whose file does not give their modal mass."""
    shear: Literal["tensor", "engineering"] | None = None
    """How a universal file gives shear strain."""

    def check_place(self, at: Place | None, quantity: str) -> None:
        spot = spot_of(at)
        if spot.at is None:
            raise ValueError('at is missing; give a point of the mode shapes, such as "12z" or [x, y, z]')
        if spot.face:
            raise ValueError("face is for a beam; give at on the face that is meant")
        if spot.direction and len(spot.direction) != 3:
            raise ValueError("direction needs three parts; give [x, y, z], such as [0, 0, 1]")
        if isinstance(spot.at, tuple) and not spot.direction:
            raise ValueError("direction is missing; add it, such as direction = [0, 0, 1]")

    def check_ground(self, direction: list[float] | None) -> None:
        if len(direction or ()) != 3:
            raise ValueError("say which way the ground moves, such as direction = [1, 0, 0]")


class MeasuredMode(Section):
    frequency: Positive
    damping: Annotated[float, Field(gt=0, le=1)]
    participation: list[Pair]
    """Real and imaginary part for each force."""
    shape: list[Pair]
    """Real and imaginary part for each sensor."""


class MeasuredModel(Section):
    """A modal model in discrete time, from newtons to sensors in SI units. `calibrate` writes it."""

    format: int
    sample_rate: Positive
    band: Annotated[list[NonNegative], Field(min_length=2, max_length=2)]
    forces: list[Name]
    sensors: list[Name]
    """Every response that was measured: those of the virtual channels too."""
    feedthrough: Matrix
    modes: Annotated[list[MeasuredMode], Field(min_length=1, max_length=MAX_MEASURED_MODES)]

    @model_validator(mode="before")
    @classmethod
    def _known_format(cls, table: Any) -> Any:
        if problem := format_problem(table, MODEL_FORMAT):
            raise ValueError(problem)
        return table

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        sizes = {(len(mode.shape), len(mode.participation)) for mode in self.modes}
        sizes |= {(len(self.feedthrough), len(row)) for row in self.feedthrough or [[]]}
        if sizes != {(len(self.sensors), len(self.forces))}:
            raise ValueError("its numbers do not fit its forces and sensors; run `edgeforce calibrate` again")
        return self


class Measured(StructureBase):
    kind: Literal["measured"]
    model: MeasuredModel | None = None

    @model_validator(mode="after")
    def _nothing_to_set(self) -> Self:
        if self.damping is not None or self.modes is not None or self.free:
            raise ValueError(
                "a measured structure takes its modes and damping from the test; remove these keys"
            )
        return self

    def check_kind(self, kind: str) -> None:
        """A measured model gives whatever was measured."""

    def check_place(self, at: Place | None, quantity: str) -> None:
        """A measured model needs no places."""

    def check_rig(
        self, rate: float, forces: Sequence[str], sensors: Sequence[str], virtuals: Sequence[str]
    ) -> None:
        """Raise `ValueError` unless the model covers the rig.

        Channels may be dropped or reordered, and a sensor may become a virtual channel of the same name.
        """
        for name in set(sensors) & set(virtuals):
            raise ValueError(
                f"[[virtual]] {name!r}: a measured model knows a sensor by that name; rename one"
            )
        if self.model is None:
            return
        if abs(rate / self.model.sample_rate - 1) > 1e-9:
            raise ValueError(
                f"sample_rate = {rate:.10g}, but the model was fitted at {self.model.sample_rate:.10g}; "
                f"restore that, or run `edgeforce calibrate` again with --sample-rate {rate:.10g}"
            )
        for table, names, known in (
            ("force", forces, self.model.forces),
            ("sensor", sensors, self.model.sensors),
            ("virtual", virtuals, self.model.sensors),
        ):
            for name in names:
                if name not in known:
                    raise ValueError(
                        f"[[{table}]] {name!r} is not in the measured model; run `edgeforce calibrate` again, "
                        f"or {suggest(name, known)}"
                    )
