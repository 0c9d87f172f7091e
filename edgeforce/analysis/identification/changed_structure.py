"""What the physical changes of a structure do to its modes.

A change adds `dK` to the stiffness and `dM` to the mass, both written in the mass-normalised modes. The
modes of a changed structure are found exactly. About them, to first order
(Fox and Kapoor, 1968), for mode j and every other mode i:

    d(w_j^2) = dK[j, j] - w_j^2 dM[j, j]
    d(shape_j) = sum over i of shape_i (dK[i, j] - w_j^2 dM[i, j]) / (w_j^2 - w_i^2) - shape_j dM[j, j] / 2

So a few changes move all the frequencies and shapes together. That is a much stronger prior than letting each move by
itself, and it reaches the places of the virtual channels, where there is no sensor.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.optimize import linear_sum_assignment

from edgeforce.analysis.identification.changes import PhysicalChange, attached_masses, parts_of
from edgeforce.analysis.identification.nodes import Nodes
from edgeforce.numerics.arrays import Array
from edgeforce.rig.imported import Measured
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.schema import Rig
from edgeforce.structures.assembly import DERIVATIVE_ORDER, Assembly
from edgeforce.structures.building import assemble
from edgeforce.structures.frame import FrameAssembly
from edgeforce.structures.modal import natural_modes
from edgeforce.structures.ports import outputs_of, ports_of

_MOST_COORDINATES = 800  # all the modes are needed, and their cost goes with the cube
_CLOSE = 0.02  # of the frequency: closer modes mix more than first-order theory can describe


Effects = dict[str, Array]
"""By the name of a group of entries, with a last axis for the changes: the logarithms of the frequencies `(modes,)`;
the shares of the shapes `(outputs, modes)` and of the participation `(modes, forces)`;
and the residuals `(outputs, forces)`."""


@dataclass(frozen=True)
class _ModalSolution:
    eigenvalues: Array
    """The squared angular frequencies."""
    outputs: Array
    loads: Array

    @property
    def flexibility(self) -> Array:
        return np.divide(1, self.eigenvalues, out=np.zeros_like(self.eigenvalues), where=self.eigenvalues > 0)

    def residual(self, modes: np.ndarray) -> Array:
        """The static response of all the other modes."""
        rest = self.flexibility
        rest[modes] = 0.0
        return self.outputs * rest @ self.loads


class ChangedStructure:
    """A model in all its modes, to which any amounts of its changes can be made."""

    def __init__(self, rig: Rig, assembly: Assembly, modes: np.ndarray, nodes: Nodes | None) -> None:
        self._modes = modes
        omega, vectors = natural_modes(assembly)
        ports = ports_of(rig, assembly)
        parts = list(parts_of(rig, assembly))
        self.has_parts = bool(parts)
        """Whether the changes cover the structure's own stiffness, and not only masses on it."""
        self.changes = [*parts, *attached_masses(rig, assembly, vectors[:, modes[:3]])]
        self._rows = [change.rows @ vectors for change in self.changes]
        self._nominal = _ModalSolution(
            omega**2, ports.rows @ vectors, vectors.T @ ports.loads[:, : len(rig.forces)]
        )
        shapes = np.vstack([self._nominal.outputs, self._nominal.loads.T])[:, modes]
        self._units = nodes.units(shapes) if nodes else shapes
        """(outputs and then forces, modes): what the effects on shapes and participation are shares of."""
        is_static = [DERIVATIVE_ORDER[quantity] == 0 for quantity in ports.quantities]
        self._is_static = np.array(is_static)[:, None]
        self._unseen = {
            index: change.series_ratio * _unseen_rows(rig, assembly, change) @ vectors
            for index, change in enumerate(self.changes)
            if change.adjacent_elements or change.sections
        }
        """By change, `(outputs, modes)`: what its softened part would add to each output for one unit, and does not."""

    @classmethod
    def of(cls, rig: Rig, modes: np.ndarray, nodes: Nodes | None = None) -> "ChangedStructure | None":
        """For the modes with these numbers, from 0. None for a model that has no matrices, or too large ones."""
        if isinstance(rig.structure, Measured) or not len(modes):
            return None
        assembly = assemble(rig.structure, np.pi * rig.sample_rate)
        if isinstance(assembly, FrameAssembly):
            loaded = [("displacement", force.place) for force in rig.forces if force.at is not None]
            assembly = assembly.exact_at([*outputs_of(rig), *loaded])
        structure = cls(rig, assembly, modes, nodes) if len(assembly.mass) <= _MOST_COORDINATES else None
        return structure if structure and structure.changes else None

    def slopes(self, amounts: Array | None = None) -> Effects:
        """What one more unit of each change does, about the nominal model or about these amounts."""
        modes, nominal = self._modes, self._nominal
        current, vectors = (nominal, None) if amounts is None else self._changed(amounts)
        eigenvalues = current.eigenvalues
        outputs = current.outputs
        loads = current.loads
        flexibility = current.flexibility
        gaps = eigenvalues[modes] - eigenvalues[:, None]
        per_gap = gaps / (
            gaps**2 + (2 * _CLOSE * eigenvalues[modes]) ** 2
        )  # 1 / gap, but finite for close modes
        diagonal = modes, np.arange(len(modes))
        found = []
        for index, (change, rows) in enumerate(zip(self.changes, self._rows, strict=True)):
            unseen = self._unseen.get(index, 0 * outputs)
            if amounts is not None and vectors is not None:
                slope = change.added(amounts[index])[1]
                rows = rows @ vectors * slope**0.5
                unseen = unseen @ vectors * slope
            coupling = (
                change.sign * rows.T @ rows[:, modes] * (-eigenvalues[modes] if change.is_mass else 1.0)
            )
            mixing = coupling * per_gap
            frequencies = coupling[diagonal] / (2 * eigenvalues[modes])
            mixing[diagonal] = frequencies * change.is_mass
            shapes, participation = outputs @ mixing, mixing.T @ loads
            # The residual changes as the whole static response does, minus the part that the fitted modes carry.
            static = -change.sign * (outputs * flexibility @ rows.T) @ (rows * flexibility @ loads)
            shapes -= unseen[:, modes]
            static -= unseen * flexibility @ loads
            modal_static = (shapes - 2 * frequencies * outputs[:, modes]) * flexibility[modes] @ loads[modes]
            modal_static += outputs[:, modes] * flexibility[modes] @ participation
            found.append(
                self._entries(
                    frequencies, shapes, participation, static * (not change.is_mass) - modal_static
                )
            )
        return {name: np.stack([each[name] for each in found], axis=-1) for name in found[0]}

    def exact(self, amounts: Array) -> Effects:
        """What these amounts do together, however large. The last axis has one entry."""
        modes = self._modes
        nominal = self._nominal
        current = self._changed(amounts)[0]
        entries = self._entries(
            np.log(current.eigenvalues[modes] / nominal.eigenvalues[modes]) / 2,
            (current.outputs - nominal.outputs)[:, modes],
            (current.loads - nominal.loads)[modes],
            current.residual(modes) - nominal.residual(modes),
        )
        return {name: values[..., None] for name, values in entries.items()}

    def _entries(self, frequencies: Array, shapes: Array, participation: Array, residuals: Array) -> Effects:
        return {
            "mode_frequencies": frequencies,
            "shapes": _shares(shapes, self._units[: len(shapes)]),
            "participation": _shares(participation, self._units[len(shapes) :].T),
            "residuals": residuals * self._is_static,
        }

    def _changed(self, amounts: Array) -> tuple[_ModalSolution, Array]:
        """The new modes, each in the place of the nominal one that it is most like; and their shapes in those."""
        nominal = self._nominal
        mass = np.eye(len(nominal.eigenvalues))
        stiffness = np.diag(nominal.eigenvalues)
        for change, rows, amount in zip(self.changes, self._rows, amounts, strict=True):
            matrix = mass if change.is_mass else stiffness
            matrix += change.sign * change.added(amount)[0] * rows.T @ rows
        # The inverse problem keeps the low modes accurate. The shift lets it have rigid-body motions.
        shift = nominal.eigenvalues[self._modes[0]]
        inverses, vectors = scipy.linalg.eigh(mass, stiffness + shift * mass)
        vectors /= np.sqrt(np.abs(inverses))
        order = linear_sum_assignment(-(vectors**2))[1]
        vectors = vectors[:, order] * np.where(np.diag(vectors[:, order]) < 0, -1, 1)
        eigenvalues = np.abs(1 / inverses[order] - shift) * (nominal.eigenvalues > 0)
        outputs = nominal.outputs - sum(
            self.changes[index].added(amounts[index])[0] * unseen for index, unseen in self._unseen.items()
        )
        return _ModalSolution(eigenvalues, outputs @ vectors, vectors.T @ nominal.loads), vectors


def _unseen_rows(rig: Rig, assembly: Assembly, change: PhysicalChange) -> Array:
    """(outputs, coordinates): what of each lies in a softened part, and yet does not grow with its flexibility."""
    rows = np.zeros((len(rig.outputs), len(assembly.mass)))
    for row, output in zip(rows, rig.outputs, strict=True):
        if KINDS[output.kind].is_load and output.at in change.sections:
            row[:] = assembly.row(output.kind, output.place)
        elif output.kind in ("strain", "stress") and change.adjacent_elements:
            row[:] = assembly.row_within(output.kind, output.place, change.adjacent_elements)
    return rows


def _shares(change: Array, value: Array) -> Array:
    """A factor cannot move a value that is exactly zero, as at a node."""
    return change * value / (value**2 + (1e-6 * change) ** 2 + 1e-300)
