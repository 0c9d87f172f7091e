"""A rig as the linear problem, and the terms that feed back into it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.linalg

from edgeforce.estimators.nonlinear.stiffness_update import Springs, no_springs
from edgeforce.estimators.problem import Problem, first_covariance, linear_problem
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.riccati import steady_covariance
from edgeforce.rig.parameters import Parameter
from edgeforce.rig.schema import Rig
from edgeforce.structures.discrete import discretise, with_highpass
from edgeforce.structures.feedback import FeedbackModel, feedback_model
from edgeforce.structures.laws import apply_laws
from edgeforce.structures.modal import ModalModel, held
from edgeforce.structures.restoring import RestoringForce
from edgeforce.structures.terms import LOGARITHM, MOST_PARTNERS, PARAMETER, Laws, compiled_laws

_NONLINEAR_OVER_LINEAR = 3.0  # the largest ratio of these forces that the start allows for (chosen by trial)
_PEAK = 3  # standard deviations: the size of motion at which those forces are compared
_TRIAL_SHARES = 0.7 ** np.arange(40)  # of the linear part's motion: from 1 down to about a millionth


@dataclass(frozen=True)
class NonlinearProblem:
    """`linear` with the terms' forces `g` added: `pushes @ g` to the next state, and `feedthrough @ g[0]` to the
    observations and the outputs. `g` holds those forces at each stage: the sample's start, and each substep's end.

    The logarithms of the parameters divided by their initial values are the last states and the last outputs.
    """

    linear: Problem
    laws: Laws
    weights: Array
    """(terms,): each force times this is the root of an energy, so that forces of any kind can be compared."""
    readings: Array
    """(stages, terms, states + forces + stages * terms): from the state, the next sample's forces in N, and `g`."""
    pushes: Array
    """(states, stages * terms)."""
    feedthrough: Array
    """(sensors + outputs, terms)."""
    initial: Array = field(default_factory=lambda: np.zeros(0))
    """(parameters,), SI."""
    at_rest: Array = field(default_factory=lambda: np.zeros((0, 0)))
    """With parameters, the first covariance of a structure that is exactly at rest."""
    springs: Springs = field(default_factory=no_springs)

    def over_states(self, to_present: Array, linear: Problem) -> "NonlinearProblem":
        """With another linear problem, whose states give the present ones, and include the structure's."""
        from_state, rest = np.split(self.readings, [len(to_present)], axis=2)
        readings = np.concatenate([from_state @ to_present, rest], axis=2)
        return replace(self, linear=linear, readings=readings, pushes=to_present.T @ self.pushes)


def without_terms(linear: Problem) -> NonlinearProblem:
    states, outputs = len(linear.transition), len(linear.observation) + len(linear.outputs)
    nothing = np.zeros(0), np.zeros((0, 0, states)), np.zeros((states, 0)), np.zeros((outputs, 0))
    return NonlinearProblem(linear, compiled_laws([], []), *nothing)


def nonlinear_problem(
    rig: Rig,
    restoring: Sequence[RestoringForce] = (),
    parameters: Sequence[Parameter] = (),
    linear: Problem | None = None,
) -> NonlinearProblem:
    """With a user's own restoring forces, and these parameters tracked. Its `start` is the first covariance.

    `linear` is the rig's own linear problem, which serves where there are no terms.
    """
    if not (rig.structure.is_nonlinear or restoring or parameters):
        linear = linear or linear_problem(rig)
        return without_terms(replace(linear, start=first_covariance(rig, linear)))
    model = feedback_model(rig, restoring, parameters)
    problem, to_modal = _with_terms(rig, model)
    return _with_parameters(problem, to_modal, model, parameters, rig.sample_rate) if parameters else problem


def _with_terms(rig: Rig, model: FeedbackModel) -> tuple[NonlinearProblem, Array]:
    """The problem, and the matrix that gives the model's modal state from the problem's state."""
    interval, holds = 1 / rig.sample_rate, [force.hold == "linear" for force in rig.forces]
    forces, terms, outputs, modal_states = len(holds), len(model.terms), len(model.c), len(model.a)
    readings, last = model.through_sample(interval, holds)
    from_modal, from_force, later = np.split(readings, [modal_states, modal_states + forces], axis=2)

    # The linear part, with the terms' forces as further inputs, so that the sensors' high-pass acts on them too.
    probed = discretise(_with_probes(model), interval, holds)
    basis, shift = probed.c[outputs:], probed.d[outputs:]
    pushes = np.linalg.solve(basis, last[:, modal_states + 2 * forces :])
    direct = np.pad(model.d[:, forces:], ((0, 0), (0, pushes.shape[1] - terms)))
    pushed = replace(
        probed,
        b=np.hstack([probed.b, pushes]),
        c=probed.c[:outputs],
        d=np.hstack([probed.d[:outputs], direct]),
    )
    pushed = with_highpass(pushed, [rig.highpass_of(sensor) for sensor in rig.sensors], interval)
    linear = linear_problem(rig, replace(pushed, b=pushed.b[:, :forces], d=pushed.d[:, :forces]))

    # Bring the terms' inputs and outputs to the scaled states of `linear`.
    sizes, to_force = linear.state_sizes, linear.outputs[:forces]
    to_modal = shift @ to_force
    to_modal[:, :modal_states] = basis * sizes[:modal_states]
    per_si = [factor / s.recorded_to_si for factor, s in zip(linear.sensor_factors, rig.sensors, strict=True)]
    per_si += [1 / virtual.to_si for virtual in rig.virtuals]
    feedthrough = pushed.d[:, forces : forces + terms] * np.array(per_si)[:, None]
    rows = np.array([term.row for term in model.terms.members]).T
    problem = NonlinearProblem(
        linear=linear,
        laws=model.terms.laws(),
        weights=np.sqrt(np.sum(rows * np.linalg.solve(held(model.terms.assembly)[1], rows), axis=0)),
        readings=np.concatenate([from_modal @ to_modal + from_force @ to_force, later], axis=2),
        pushes=np.pad(pushed.b[:, forces:] / sizes[:, None], ((0, 2 * forces), (0, 0))),
        feedthrough=np.insert(feedthrough, [len(rig.sensors)] * forces, 0.0, axis=0),
    )
    start = first_covariance(rig, linear)
    share = _plausible_share(problem, model, to_modal)
    if share < 1:
        settled = steady_covariance(linear.transition, linear.observation, linear.noise)
        start = settled + share**2 * (start - settled)
    return replace(problem, linear=replace(linear, start=start)), to_modal


def _plausible_share(problem: NonlinearProblem, model: FeedbackModel, to_modal: Array) -> float:
    """How much of the linear part's motion the real structure can have.

    A hardening structure moves far less than its linear part would, and a filter that starts by allowing for all of
    that motion meets absurd forces. This is the share at which the nonlinear forces are a few times the linear ones.
    """
    start, terms = problem.linear.start, len(model.terms)
    reads, weights = problem.readings[0, :, : len(start)], problem.weights.copy()
    weights[model.terms.of_kind(PARAMETER)] = 0.0
    peaks = _PEAK * np.sqrt(np.abs(np.sum(reads @ start * reads, axis=1)))
    linear_size = _PEAK * np.sqrt(np.trace(to_modal @ start @ to_modal.T))
    forces, slopes = np.zeros((2, terms)), np.zeros((terms, MOST_PARTNERS))
    for share in _TRIAL_SHARES:
        apply_laws(problem.laws, share * peaks, forces[0], slopes)
        apply_laws(problem.laws, -share * peaks, forces[1], slopes)
        if np.linalg.norm(forces * weights, axis=1).max() <= _NONLINEAR_OVER_LINEAR * share * linear_size:
            return float(share)
    return 0.0


def _with_probes(model: FeedbackModel) -> ModalModel:
    """The linear part with its modal state as further outputs, which shows the basis that `discretise` chose."""
    modal, modes = model.modal, len(model.modal.omega)
    probes = np.stack([np.diag(modal.omega), np.eye(modes)], axis=1).reshape(-1, modes)
    return replace(
        modal,
        quantities=modal.quantities + ("displacement", "velocity") * modes,
        output_shapes=np.vstack([modal.output_shapes, probes]),
        residual=np.pad(modal.residual, ((0, 2 * modes), (0, 0))),
        carried=np.pad(np.broadcast_to(modal.carried, modal.residual.shape), ((0, 2 * modes), (0, 0))),
    )


def _with_parameters(
    problem: NonlinearProblem,
    to_modal: Array,
    model: FeedbackModel,
    parameters: Sequence[Parameter],
    sample_rate: float,
) -> NonlinearProblem:
    """`problem` with a random-walk state, and an output, for the logarithm of each parameter."""
    linear, count, states = problem.linear, len(parameters), len(problem.pushes)
    logarithms, modal_states = model.terms.of_kind(LOGARITHM), len(to_modal)
    readings = np.insert(problem.readings, [states] * count, 0.0, axis=2)
    readings[:, logarithms, states + np.arange(count)] = 1.0
    steps, variances = np.array([[p.drift**2 / sample_rate, p.uncertainty**2] for p in parameters]).T
    linear = replace(
        linear,
        transition=scipy.linalg.block_diag(linear.transition, np.eye(count)),
        noise=scipy.linalg.block_diag(linear.noise, np.diag(steps)),
        start=scipy.linalg.block_diag(linear.start, np.diag(variances)),
        observation=np.pad(linear.observation, ((0, 0), (0, count))),
        outputs=scipy.linalg.block_diag(linear.outputs, np.eye(count)),
    )
    to_modal = np.pad(to_modal, ((0, 0), (0, count)))
    to_state = np.pad(np.linalg.inv(to_modal[:, :modal_states]), ((0, states + count - modal_states), (0, 0)))
    stilled = np.eye(states + count) - to_state @ to_modal
    stilled[modal_states : linear.structure_states] = 0.0  # the sensors' AC coupling
    return replace(
        problem,
        linear=linear,
        readings=readings,
        pushes=np.pad(problem.pushes, ((0, count), (0, 0))),
        feedthrough=np.pad(problem.feedthrough, ((0, count), (0, 0))),
        initial=np.array([model.terms.members[term].values[0] for term in logarithms]),
        at_rest=stilled @ linear.start @ stilled.T,
        springs=_springs(model, to_modal, to_state),
    )


def _springs(model: FeedbackModel, to_modal: Array, to_state: Array) -> Springs:
    members, omega, logarithms = model.terms.members, model.modal.omega, model.terms.of_kind(LOGARITHM)
    springs = [term for term in model.terms.of_kind(PARAMETER) if members[term].reads[0]]
    first_logarithm, forces = len(to_state) - len(logarithms), model.modal.participation.shape[1]
    states = [first_logarithm + logarithms.index(members[term].partners[1]) for term in springs]
    shapes = -model.b[1::2, forces:][:, springs].T
    # A mode's states are its displacement times omega, and its velocity.
    reads = [shapes / omega @ to_modal[0::2], shapes @ to_modal[1::2]]
    compliance = [shapes / omega @ to_state.T[0::2], shapes / omega**2 @ to_state.T[1::2]]
    initial, current = np.array([members[term].values for term in springs]).reshape(-1, 2).T.copy()
    return Springs(np.array(states, np.intp), initial, current, np.array(reads), np.array(compliance))
