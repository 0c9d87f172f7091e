"""Everything that is not in a structure's linear part, as forces fed back into that part.

A term takes one reading, `row @ (a u + b u' + c u'')`, and pushes back along the same row with a force that
depends on its own reading and on up to three others. Cubic and tabulated springs, the stretching of a beam and
the gap between a tracked parameter and its value in the linear part all take this form. The linear part can
then be reduced and stepped exactly, however stiff it is.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.rig.beam import Beam
from edgeforce.rig.parameters import Parameter
from edgeforce.rig.structures import Chain, Damping, Place, StructureBase
from edgeforce.structures.assembly import Assembly
from edgeforce.structures.beam import BeamAssembly
from edgeforce.structures.restoring import RestoringForce

# The kinds of term. `laws.apply_laws` gives the force of each.
CUBIC = 0  # a cubic spring or damper
TABLE = 1  # a spring with a table of points
AXIAL = 2  # the stretching of a beam's element; three SLOPE terms follow it
SLOPE = 3
PARAMETER = 4  # the difference between a tracked value and its value in the linear part
LOGARITHM = 5  # holds the logarithm of a tracked value, and exerts no force
USER_SPRING = 6  # a `RestoringForce` at zero velocity; a USER_DAMPER term follows it
USER_DAMPER = 7  # the rest of that force

# The columns of `Laws.wiring`.
KIND = 0
FIRST = 1  # the first point of the term's table, or the address of a user's law
LAST = 2  # the last point of its table
PARTNERS = 4  # the first of MOST_PARTNERS columns with the indices of its partners

# The columns of `Laws.values`.
COEFFICIENT = 0  # a cubic coefficient, an element's EA/L, or a parameter's initial value
NOMINAL = 1  # a parameter's value in the linear part

MOST_PARTNERS = 4
"""The largest group of terms is a beam element's: its lengthening and three slopes."""
WIDEST_LOG = math.log(1000.0)
"""A parameter stays within a factor of 1000 of its initial value, so that a diverging filter cannot overflow."""

# Values of `Term.reads`.
DISPLACEMENT = (1.0, 0.0, 0.0)
VELOCITY = (0.0, 1.0, 0.0)


class Laws(NamedTuple):
    """The terms as arrays, for `laws.apply_laws`."""

    wiring: NDArray[np.int64]
    """(terms, PARTNERS + MOST_PARTNERS). A term with fewer partners repeats its own index."""
    values: Array
    """(terms, 2)."""
    points: Array
    """(points, 2): the displacement in m and the force in N at the points of all tables."""


@dataclass(frozen=True)
class Term:
    kind: int
    row: Array
    partners: Sequence[int]
    """The terms on whose readings its force depends."""
    reads: tuple[float, float, float] = DISPLACEMENT
    """The weights of displacement, velocity and acceleration in its reading."""
    values: tuple[float, float] = (0.0, 0.0)
    span: tuple[int, int] = (0, 0)
    """The first and last points of its table, or the address of a user's law."""


def compiled_laws(terms: Sequence[Term], points: Sequence[Sequence[float]]) -> Laws:
    wiring = np.zeros((len(terms), PARTNERS + MOST_PARTNERS), dtype=np.int64)
    for index, term in enumerate(terms):
        wiring[index, [KIND, FIRST, LAST]] = term.kind, *term.span
        wiring[index, PARTNERS:] = [*term.partners, *[index] * (MOST_PARTNERS - len(term.partners))]
    values = np.array([term.values for term in terms], dtype=float).reshape(-1, 2)
    return Laws(wiring, values, np.array(points, dtype=float).reshape(-1, 2))


@dataclass
class Terms:
    assembly: Assembly
    members: list[Term] = field(default_factory=list)
    _points: list[list[float]] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.members)

    def of_kind(self, kind: int) -> list[int]:
        return [index for index, term in enumerate(self.members) if term.kind == kind]

    def laws(self) -> Laws:
        return compiled_laws(self.members, self._points)

    def stretching(self, quantity: str, at: Place) -> Array:
        """The strain or stress at a place for each term's unit force: bending stretches a beam's axis."""
        response, beam = np.zeros(len(self)), self.assembly
        axial = self.of_kind(AXIAL)
        if axial and quantity in ("strain", "stress") and isinstance(beam, BeamAssembly):
            sides = beam.elements_at(at)
            for element, _ in sides:
                response[axial[element]] = (
                    beam.per_strain(quantity, element) / beam.axial_rigidity[element] / len(sides)
                )
        return response

    def add_nonlinearities(self, structure: StructureBase, stiffness_factor: float = 1.0) -> None:
        if isinstance(structure, Chain):
            for link, cubic in enumerate(structure.cubic_springs or (), 1):
                self._add_cubic(self.assembly.strain(link), DISPLACEMENT, stiffness_factor * cubic)
            for link, cubic in enumerate(structure.cubic_dampers or (), 1):
                self._add_cubic(self.assembly.strain(link), VELOCITY, cubic)
        if isinstance(structure, Beam):
            for spring in structure.spring:
                row = self.assembly.motion(spring.at)
                self._add_cubic(row, DISPLACEMENT, stiffness_factor * spring.cubic)
                if spring.table:
                    span = len(self._points), len(self._points) + len(spring.table) - 1
                    self._points += [
                        [x, stiffness_factor * (f - spring.table_slope * x)] for x, f in spring.table
                    ]
                    self.members.append(Term(TABLE, row, [len(self)], span=span))
            if structure.large_deflection:
                for element in range(structure.mesh_size * structure.refinement):
                    self._add_stretching(element, stiffness_factor)

    def _add_cubic(self, row: Array, reads: tuple[float, float, float], coefficient: float) -> None:
        if coefficient:
            self.members.append(Term(CUBIC, row, [len(self)], reads, (coefficient, 0.0)))

    def _add_stretching(self, element: int, stiffness_factor: float) -> None:
        """Von Karman's strain, averaged over the element so that it cannot lock."""
        beam, group = self.assembly, range(len(self), len(self) + 4)
        assert isinstance(beam, BeamAssembly)
        stiffness = stiffness_factor * beam.axial_rigidity[element] / beam.lengths[element]
        self.members.append(Term(AXIAL, beam.lengthening(element), group, values=(stiffness, 0.0)))
        self.members += [Term(SLOPE, row, group) for row in beam.slopes(element)]

    def add_restoring(self, structure: StructureBase, restoring: RestoringForce) -> None:
        try:
            structure.check_place(restoring.at, "displacement")
            row = self.assembly.motion(restoring.at)
            if restoring.relative_to is not None:
                structure.check_place(restoring.relative_to, "displacement")
                row = row - self.assembly.motion(restoring.relative_to)
        except ValueError as error:
            raise InputError(f"RestoringForce: {error}") from None
        pair = len(self), len(self) + 1
        self.members.append(Term(USER_SPRING, row, pair, span=(restoring.address, 0)))
        self.members.append(Term(USER_DAMPER, row, pair, VELOCITY))

    def add_parameter(self, parameter: Parameter, damping: Damping | None) -> None:
        """Add a term whose reading is log(value / initial), and then the terms that depend on that value."""
        nominal, rows = self.assembly.part(parameter.kind, parameter.at)
        values, logarithm = (parameter.initial or nominal, nominal), len(self)
        self.members.append(Term(LOGARITHM, 0 * rows[0], [], values=values))
        for row in rows[rows.any(axis=1)]:
            reads = parameter_reads(parameter, damping)
            self.members.append(Term(PARAMETER, row, [len(self), logarithm], reads, values))


def parameter_reads(parameter: Parameter, damping: Damping | None) -> tuple[float, float, float]:
    """Its weight in the stiffness, damping and mass matrices. Rayleigh damping follows mass and stiffness."""
    alpha, beta = (damping and damping.rayleigh) or (0.0, 0.0)
    return {"stiffness": (1.0, beta, 0.0), "damping": VELOCITY, "mass": (0.0, alpha, 1.0)}[parameter.kind]
