"""The rig's `[structure]` table for models made elsewhere: matrices, mode shapes, or a calibration."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, PrivateAttr, Tag, model_serializer, model_validator

from edgeforce.errors import suggest
from edgeforce.rig.section import Name, NonNegative, Number, Positive, RigPath, Section, format_problem
from edgeforce.rig.structures import Pair, Place, StructureBase, check_number, check_plain, spot_of

MAX_IMPORTED_DOF = 50_000
"""Rows of an imported matrix. The stiffness is factorised at every start, which takes too long beyond this."""
MAX_MEASURED_MODES = 300
"""The estimators' limit, `structures.discrete.MAX_MODES`."""
MODEL_FORMAT = 1

Matrix = list[list[Number]]


class Variable(Section):
    """One matrix in a file that holds several."""

    file: RigPath
    """The file."""
    variable: str
    """The name of the matrix in that file."""


def _form(source: object) -> str:
    if isinstance(source, str):
        return "as a path"
    return "in a file" if isinstance(source, dict | Variable) else "inline"


MatrixSource = Annotated[
    Annotated[Matrix, Tag("inline")]
    | Annotated[RigPath, Tag("as a path")]
    | Annotated[Variable, Tag("in a file")],
    Discriminator(_form),
]


class Imported(StructureBase):
    """A model from files.

    The factors convert other units, and let `calibrate` update it without changing a file.
    """

    mass_scale: Positive = 1.0
    """Multiplies the mass. Use 1000 for matrices in tonnes, mm and N."""
    stiffness_scale: Positive = 1.0
    """Multiplies the stiffness. Use 1000 for matrices in tonnes, mm and N."""
    damping_scale: Positive = 1.0
    """Multiplies the imported damping. Use 1000 for matrices in tonnes, mm and N."""


class Matrices(Imported):
    """Matrices from another program, with up to 50 000 rows.

    Remove the supported degrees of freedom first. A channel's `at` is a row of `mass`. For a strain, `at` is
    a row of `strain`. By default a large model keeps the modes below half of `sample_rate`, and at most 96.
    """

    kind: Literal["matrices"]
    """Chooses imported matrices."""
    mass: MatrixSource
    """The mass matrix, in kg."""
    stiffness: MatrixSource
    """The stiffness matrix, in N/m."""
    damping_matrix: MatrixSource | None = None
    """The damping matrix, in N s/m. It may be called `damping` if there is no modal damping as well."""
    strain: MatrixSource | None = None
    """A row for each gauge, which gives the gauge's strain from the displacements in m."""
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
        given = {key: getattr(self, key) for key in ("mass", "stiffness", "damping_matrix", "strain")}
        inline = {key: rows for key, rows in given.items() if isinstance(rows, list)}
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
    """Mode shapes from a finite-element program or a modal test.

    A channel's `at` is a point `[x, y, z]` in m or a node's number, with a `direction`. It may also be a node
    and an axis, such as `"12z"`, or the name of a column in a table of modes.
    """

    kind: Literal["modes"]
    """Chooses imported mode shapes."""
    file: RigPath
    """The file with the mode shapes: CalculiX `.frd`, Ansys `.rst`, a universal file, or a table."""
    units: Literal["m", "mm", "in"] | None = None
    """The units of a finite-element result: `"m"` (with kg and N), `"mm"` (tonnes and N) or `"in"` (lbf
    s^2/in and lbf). Default: the units that the file states, or else SI. Places in the rig are always in
    m."""
    mass_normalised: bool = False
    """Set it to true to confirm that the shapes are mass-normalised. A finite-element result that gives no
    modal masses needs it."""
    shear: Literal["tensor", "engineering"] | None = None
    """How a universal file gives shear strain. A gauge at an angle to the axes needs it."""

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
    """One mode of a measured model. Its frequency and damping give its discrete pole."""

    frequency: Positive
    """The natural frequency, in Hz."""
    damping: Annotated[float, Field(gt=0, le=1)]
    """The damping ratio: 0.01 is 1 %."""
    participation: list[Pair]
    """`[real part, imaginary part]` for each force."""
    shape: list[Pair]
    """`[real part, imaginary part]` for each sensor."""


class MeasuredModel(Section):
    """A modal model in discrete time, from the forces to the sensors, in SI units.

    Each mode has a complex state, with `x[k+1] = pole x[k] + participation f[k]`. The mode adds the real part
    of `shape x[k]` to the sensors.
    """

    format: int
    """The version of this table's format. This release reads format 1."""
    sample_rate: Positive
    """The rate at which the model was fitted, in Hz. The rig's `sample_rate` must be the same."""
    band: Annotated[list[NonNegative], Field(min_length=2, max_length=2)]
    """`[low, high]`: the frequency band in which the model holds, in Hz."""
    forces: list[Name]
    """The names of the forces."""
    sensors: list[Name]
    """The names of all responses that were measured, including those of virtual channels."""
    feedthrough: Matrix
    """The response within the same sample. It has a row for each sensor and a column for each force."""
    modes: Annotated[list[MeasuredMode], Field(min_length=1, max_length=MAX_MEASURED_MODES)]
    """The modes."""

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
    """A model that `calibrate` measures from a hammer test, a shaker test or FRFs.

    Write only `kind`. The channels need no `at`.
    """

    kind: Literal["measured"]
    """Chooses a measured model."""
    model: MeasuredModel | None = None
    """The model. `calibrate` writes this table."""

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
