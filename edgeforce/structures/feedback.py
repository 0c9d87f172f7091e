"""A structure's linear part in modal coordinates, with its terms' forces as further inputs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.rig.parameters import Parameter
from edgeforce.rig.schema import Rig
from edgeforce.rig.structures import Place
from edgeforce.structures.building import assemble, direct_coupled
from edgeforce.structures.correction import with_correction
from edgeforce.structures.discrete import HIGHEST_MODE, hold_integrals, sampled_modes
from edgeforce.structures.modal import ModalModel, reduce
from edgeforce.structures.ports import Ports, outputs_of, ports_of
from edgeforce.structures.restoring import RestoringForce
from edgeforce.structures.terms import PARAMETER, Term, Terms

MAX_TERMS = 256
"""Each substep solves a dense system with one equation for each term."""
_MAX_STAGED_TERMS = 2048
"""Terms times substeps. The matrices of `through_sample` grow with the square of this."""
_SUBSTEPS = 4
"""In each sample, by default. The error of the terms' forces falls with the square of this."""
_MOST_DEFAULT_SUBSTEPS = 16
"""High modes raise the default up to this, if parameters are tracked. The time for a sample grows in proportion."""
_WIDEST_TURN = 1.5
"""rad in one substep, about a quarter of a period. A faster mode follows the terms' forces statically."""
_DERIVATIVES = ("displacement", "velocity", "acceleration")
_DAMPER_WEIGHT = 0.6
"""See `_end_weight`. It is a little above one half, which keeps nearly the accuracy of the trapezoidal rule."""
_ROUNDING = 1e-8
"""A fraction of a term's largest load on any mode. A smaller load on a rigid-body mode is only rounding."""


@dataclass(frozen=True)
class FeedbackModel:
    """`x' = a x + b u`, `outputs = c x + d u` and `readings = reading_c x + reading_d u`, in SI units.

    `u` holds the forces and then the terms' forces; the outputs are the sensors and then the virtual channels.
    Modes that are left out follow all of `u` statically.
    """

    modal: ModalModel
    """The linear part alone, over the same modes."""
    terms: Terms
    substeps: int
    a: Array
    b: Array
    c: Array
    d: Array
    reading_c: Array
    reading_d: Array

    def through_sample(self, interval: float, linear_hold: Sequence[bool]) -> tuple[Array, Array]:
        """The readings `(substeps + 1, terms, v)` at the ends of the substeps, and the last state `(states, v)`.

        `v` runs over the first state, the forces at the sample's start and at its end, and the terms' forces at
        the ends of the substeps in turn. The linear part is exact: with `hold_integrals` for one substep,

            x[k] = transition x[k-1] + constant u[k-1] + rising (u[k] - u[k-1])

        Each variable below is a matrix that gives that quantity from `v`.
        """
        states, forces, terms, substeps = len(self.a), len(linear_hold), len(self.terms), self.substeps
        known = states + 2 * forces
        state, early, late, pushes = np.split(
            np.eye(known + (substeps + 1) * terms), [states, states + forces, known]
        )
        rise = np.array(linear_hold)[:, None] * (late - early) / substeps
        transition, constant, rising = hold_integrals(self.a, self.b, interval / substeps)
        for column, term in enumerate(self.terms.members, forces):
            if term.kind != PARAMETER:
                rising[:, column] = _end_weight(term) * constant[:, column]
        inputs = [np.vstack([early + k * rise, pushes[k * terms :][:terms]]) for k in range(substeps + 1)]
        readings = []
        for k, now in enumerate(inputs):
            if k:
                state = transition @ state + (constant - rising) @ inputs[k - 1] + rising @ now
            readings.append(self.reading_c @ state + self.reading_d @ now)
        return np.array(readings), state


def _end_weight(term: Term) -> float:
    """The weight w with which a nonlinear force is held at (1 - w) first + w last through a substep.

    One half is the trapezoidal rule, which is stable for any stiffness; a force that rose along the substep would
    not be. A little more stops a very stiff damper from ringing.
    """
    return _DAMPER_WEIGHT if term.reads[1] else 0.5


def feedback_model(
    rig: Rig, restoring: Sequence[RestoringForce] = (), parameters: Sequence[Parameter] = ()
) -> FeedbackModel:
    """With terms for the structure's nonlinearities, for a user's restoring forces, and for these parameters."""
    structure = rig.structure
    assembly = assemble(structure, math.pi * rig.sample_rate)
    terms = Terms(assembly)
    terms.add_nonlinearities(structure)
    for force in restoring:
        terms.add_restoring(structure, force)
    for parameter in parameters:
        terms.add_parameter(parameter, structure.damping)

    if len(terms) > MAX_TERMS:
        raise InputError(
            f"the structure's nonlinear parts and parameters make {len(terms)} terms, and the limit is {MAX_TERMS}; "
            'use fewer elements, cubic links or parameters, or method = "akf" on the linear part'
        )

    responses = outputs_of(rig)
    ports = _with_terms(ports_of(rig, assembly), terms, responses)
    whole = with_correction(rig, reduce(assembly, ports, structure.damping, len(sampled_modes(rig).omega)))
    forces, outputs = len(rig.forces), len(responses)
    substeps = _substeps(rig, len(terms), whole.omega.max() if parameters else 0.0)
    whole = _static_in_terms(
        whole, forces, rig.sample_rate * max(_WIDEST_TURN * substeps, HIGHEST_MODE * math.pi)
    )
    if not _is_held_by_terms(whole, forces):
        whole = whole.floating(direct_coupled(rig))
    a, b, c, d = whole.state_space()
    reads = np.array([term.reads for term in terms.members]).reshape(-1, 3, 1)
    reading_c, reading_d = (np.sum(reads * m[outputs:].reshape(-1, 3, m.shape[1]), axis=1) for m in (c, d))
    modal = replace(
        whole,
        participation=whole.participation[:, :forces],
        quantities=whole.quantities[:outputs],
        output_shapes=whole.output_shapes[:outputs],
        residual=whole.residual[:outputs, :forces],
        carried=ports.carried[:outputs, :forces],
    )
    return FeedbackModel(modal, terms, substeps, a, b, c[:outputs], d[:outputs], reading_c, reading_d)


def _is_held_by_terms(modal: ModalModel, forces: int) -> bool:
    """Whether a term pushes against the ground. The linear part then keeps its suspension, in that term's place."""
    pushes = np.abs(modal.participation[:, forces:])
    return bool(np.any(pushes[: modal.rigid] > _ROUNDING * pushes.max(axis=0)))


def _substeps(rig: Rig, terms: int, changing_omega: float) -> int:
    """A parameter moves every mode, so by default none of them may turn more than a radian in a substep."""
    wanted = min(
        math.ceil(changing_omega / rig.sample_rate), _MOST_DEFAULT_SUBSTEPS, _MAX_STAGED_TERMS // terms
    )
    substeps = rig.estimator.substeps or max(_SUBSTEPS, wanted)
    if terms * substeps > _MAX_STAGED_TERMS:
        raise InputError(
            f"[estimator]: substeps = {substeps} is too many for {terms} nonlinear and tracked terms; "
            f"give at most {_MAX_STAGED_TERMS // terms}"
        )
    return substeps


def _static_in_terms(modal: ModalModel, forces: int, highest_omega: float) -> ModalModel:
    """Modes too quick for the substeps follow the terms' forces statically. The forces still ring them."""
    slow = int(np.sum(modal.omega <= highest_omega))
    participation, residual = modal.participation.copy(), modal.residual.copy()
    participation[slow:, forces:], residual[:, forces:] = 0.0, modal.lowest(slow).residual[:, forces:]
    return replace(modal, participation=participation, residual=residual)


def _with_terms(ports: Ports, terms: Terms, responses: Sequence[tuple[str, Place]]) -> Ports:
    """The terms' forces follow the rig's own as loads, and their readings follow its outputs."""
    rows = np.array([term.row for term in terms.members])
    added = (0, len(_DERIVATIVES) * len(rows)), (0, len(rows))
    local = np.pad(ports.local, added)
    local[: len(responses), ports.loads.shape[1] :] = [terms.stretching(*output) for output in responses]
    return Ports(
        loads=np.hstack([ports.loads, -rows.T]),
        quantities=ports.quantities + _DERIVATIVES * len(rows),
        rows=np.vstack([ports.rows, np.repeat(rows, len(_DERIVATIVES), axis=0)]),
        local=local,
        carried=np.pad(ports.carried, added),
    )
