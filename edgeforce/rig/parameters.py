"""The rig's `[[parameter]]` tables."""

from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import Field

from edgeforce.errors import suggest
from edgeforce.rig.beam import Beam
from edgeforce.rig.section import Name, Positive, Section
from edgeforce.rig.simulation import Change
from edgeforce.rig.structures import Chain, StructureBase, Truss, check_number

_LUMPED_UNITS = {"stiffness": "N/m", "damping": "N s/m", "mass": "kg"}
_BEAM_UNITS = {"stiffness": "N m^2", "damping": "N s/m^2", "mass": "kg/m"}


class Parameter(Section):
    """A property of one part of a chain, a beam or a truss.

    Only `method = "ekf"` estimates it. On a chain its unit is N/m, N s/m or kg. On a beam it is EI in N m^2,
    damping to the ground in N s/m^2, or kg/m. On a truss it is EA/L in N/m, damping along the member in N
    s/m, or kg.
    """

    name: Name
    """The name of the result. Its standard deviation is in the column `NAME_std`."""
    kind: Literal["stiffness", "damping", "mass"]
    """The property to estimate."""
    at: int
    """The number of a chain's link or mass, of a beam's element, or of a truss's member."""
    initial: Positive | None = None
    """The first guess, in the parameter's unit. Default: the value in `[structure]`. It is needed where that
    value is zero."""
    uncertainty: Annotated[float, Field(ge=1e-6, le=2)] = 0.3
    """The standard deviation of the first guess, as a fraction of that guess."""
    drift: Annotated[float, Field(ge=0, le=10)] = 0.03
    """The standard deviation of the change in one second, as a fraction of the value. Use 0 for a constant."""

    def unit_in(self, structure: StructureBase) -> str:
        return (_BEAM_UNITS if isinstance(structure, Beam) else _LUMPED_UNITS)[self.kind]


def check_parameters(
    structure: StructureBase, parameters: Sequence[Parameter], changes: Sequence[Change]
) -> None:
    """Raise `ValueError` unless each parameter is a part of the structure, and each change names one."""
    taken: dict[tuple[str, int], str] = {}
    for parameter in parameters:
        try:
            _check_part(structure, parameter)
        except ValueError as error:
            raise ValueError(f"[[parameter]] {parameter.name!r}: {error}") from None
        other = taken.setdefault((parameter.kind, parameter.at), parameter.name)
        if other != parameter.name:
            raise ValueError(f"[[parameter]] {parameter.name!r} has the kind and at of {other!r}; remove one")
    names = [parameter.name for parameter in parameters]
    for change in changes:
        if change.parameter not in names:
            remedy = suggest(change.parameter, names) if names else "add a [[parameter]] of that name"
            raise ValueError(f"[[simulation.change]]: no parameter is called {change.parameter!r}; {remedy}")


def _check_part(structure: StructureBase, parameter: Parameter) -> None:
    is_zero = parameter.kind == "damping"
    match structure:
        case Chain() if parameter.kind == "mass":
            check_number(parameter.at, len(structure.masses), "mass")
        case Chain():
            link = check_number(parameter.at, len(structure.springs), "link")
            values = structure.springs if parameter.kind == "stiffness" else structure.dampers
            is_zero = not values or not values[link - 1]
        case Beam() if structure.planes == 2:
            raise ValueError(
                "a beam's parts are tracked in one plane only; remove the parameter, or remove every angle"
            )
        case Beam():
            check_number(parameter.at, structure.mesh_size, "element")
        case Truss():
            check_number(parameter.at, len(structure.members), "member")
        case _:
            raise ValueError("only a chain, a beam or a truss has parts that can be tracked; remove it")
    if is_zero and parameter.initial is None:
        raise ValueError(
            f"[structure] has no {parameter.kind} there to start from; "
            f"give initial, in {parameter.unit_in(structure)}"
        )
