"""The two stages of Song, Zhang and Liang (2017): a force-free cubature filter, then least squares with fading.

Both live in one triangular factor, with the forces first. Its first rows are `[L, L V']`, where `L' L` is the
least squares' covariance and `V` the bias of the force-free state for each unit of force (the authors' `M Gamma`).
The rows after them are the force-free filter's own factor. Fading is then a growth of the first rows, and the
mean is the state with its bias already corrected, which is where the model must be linearised.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from edgeforce.errors import InputError
from edgeforce.estimators.nonlinear.problem import nonlinear_problem
from edgeforce.estimators.nonlinear.square_root import SquareRootFilter, Variant, require_few_states
from edgeforce.estimators.problem import Problem
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.riccati import open_loop_covariance
from edgeforce.rig.schema import Rig
from edgeforce.structures.restoring import RestoringForce

# The grid of settings that is searched.
_FADINGS = (
    0.05,
    0.3,
    0.69,
    0.9,
    0.98,
)  # the fraction of their memory that the least squares keep each sample
_WHITE_LOADS = (0.0, 1e-4, 1e-3, 1e-2, 0.1, 1.0)  # the process noise, as a fraction of each force's variance
_SETTLING = 200  # samples until a candidate's gain is steady: four time constants of the slowest fading
_HORIZON = 2.0**14  # samples for which a candidate must stay stable
_BAND_WEIGHT = 0.05  # of the believed variance in a candidate's cost, which keeps the bands narrow (by trial)


class CubatureLeastSquares(SquareRootFilter):
    """The authors set the fading and the process noise by hand. Here they are the pair with the least true error
    under the rig's priors. That error also widens the bands, since least squares do not know their lag."""

    def __init__(
        self, rig: Rig, linear: Problem | None = None, restoring: Sequence[RestoringForce] = ()
    ) -> None:
        problem, forces = nonlinear_problem(rig, restoring, linear=linear), len(rig.forces)
        truth, fading = problem.linear, rig.estimator.fading
        require_few_states(rig, problem)
        candidates = [
            (believed, _variant(truth, believed, gamma))
            for believed in (with_constant_forces(truth, white_load) for white_load in _WHITE_LOADS)
            for gamma in ([fading] if fading else _FADINGS)
        ]
        believed, (error, variant) = min(candidates, key=lambda candidate: candidate[1][0])
        if not error < forces:
            raise InputError(
                'method "srckf-rls" cannot follow such fast forces with these sensors: its error would exceed the '
                'force; use method = "srckf" with a delay'
            )
        super().__init__(rig, problem.over_states(_true_states(truth), believed), variant, restoring)


def _forces_first(problem: Problem) -> list[int]:
    return [*range(len(problem.transition))[problem.force_states], *range(problem.structure_states)]


def _true_states(problem: Problem) -> Array:
    """The problem's states from those of the two stages: the forces, the structure, and a white load on each force."""
    kept = _forces_first(problem)
    return np.eye(len(problem.transition))[:, kept + kept[: -problem.structure_states]]


def with_constant_forces(problem: Problem, white_load: float) -> Problem:
    """The model that the two stages assume.

    The force-free filter's process noise is a white load, whose variance is `white_load` times each force's.
    That load is a state, so that an accelerometer sees it at once, as it sees the force.
    """
    to_true, structure = _true_states(problem), slice(problem.structure_states)
    forces = (to_true.shape[1] - problem.structure_states) // 2
    constant, none, white = np.eye(forces), np.zeros((forces, forces)), white_load * np.eye(forces)
    transition = scipy.linalg.block_diag(constant, np.zeros((problem.structure_states + forces,) * 2))
    transition[forces:-forces] = problem.transition[structure] @ to_true
    kept = _forces_first(problem)
    return replace(
        problem,
        transition=transition,
        noise=scipy.linalg.block_diag(none, problem.noise[structure, structure], white),
        start=scipy.linalg.block_diag(problem.start[np.ix_(kept, kept)], white),
        observation=problem.observation @ to_true,
        outputs=problem.outputs @ to_true,
    )


def _variant(truth: Problem, believed: Problem, fading: float) -> tuple[float, Variant]:
    """The cost of a candidate, and how to run the filter with it.

    The cost sums the forces' true error variances, and `_BAND_WEIGHT` times the believed ones. Each is divided by the
    force's `rms` squared. The true error is that of the candidate's steady gain on the real priors.
    """
    kept, priors = _forces_first(truth), list(range(truth.structure_states, len(truth.noise)))
    forces, states, sensors = len(kept) - truth.structure_states, len(kept), len(truth.observation)
    observation, outputs = truth.observation[:, kept], truth.outputs[:, kept]
    gain, precision, filtered = _settled(believed, forces, fading)
    predictor, corrector = believed.transition[:states] @ gain, _true_states(truth)[kept] @ gain
    # The error of the predicted state, beside the states of the priors that drive it.
    joint = np.ix_(kept + priors, kept + priors)
    transition, noise, start = truth.transition[joint], truth.noise[joint], truth.start[joint]
    transition[:, :states] = 0.0
    transition[:states, :states] = believed.transition[:states, :states] - predictor @ observation
    transition[:states, states::2] -= believed.transition[:states, :forces]
    noise[:states, :states] += predictor @ predictor.T
    if not np.abs(np.linalg.eigvals(transition)).max() < 1 + 1 / _HORIZON:
        return np.inf, Variant()
    predicted = open_loop_covariance(transition, noise, start, _HORIZON)[:states, :states]
    left = outputs @ (np.eye(states) - corrector @ observation)
    true_variance = np.sum(left @ predicted * left, axis=1) + np.sum((outputs @ corrector) ** 2, axis=1)
    believed_variance = np.sum(believed.outputs @ filtered * believed.outputs, axis=1)
    innovation = np.trace(precision @ (observation @ predicted @ observation.T + np.eye(sensors))) / sensors
    variant = Variant(
        tangents=forces,
        faded=forces,
        fading=fading,
        extra_variance=np.maximum(true_variance - believed_variance, 0.0),
        innovation_scale=1 / max(innovation, 1.0),
    )
    costs = (true_variance + _BAND_WEIGHT * believed_variance)[:forces] / np.diag(outputs)[:forces] ** 2
    return float(np.sum(costs)), variant


def _settled(believed: Problem, forces: int, fading: float) -> tuple[Array, Array, Array]:
    """On the linear part: the gain, the innovations' precision and the filtered covariance that is believed."""
    observation, covariance = believed.observation, believed.start
    for _ in range(_SETTLING):
        precision = np.linalg.inv(observation @ covariance @ observation.T + np.eye(len(observation)))
        gain = covariance @ observation.T @ precision
        left = np.eye(len(gain)) - gain @ observation
        filtered = left @ covariance @ left.T + gain @ gain.T
        covariance = believed.transition @ filtered @ believed.transition.T + believed.noise
        # Fading scales up the factor's first rows, until a force is as uncertain as its prior.
        first = np.linalg.solve(np.linalg.cholesky(covariance[:forces, :forces]), covariance[:forces])
        growth = np.clip(1 / np.sum(first[:, :forces] ** 2, axis=1), 1.0, 1 / fading)
        covariance = covariance + first.T * (growth - 1) @ first
    return gain, precision, filtered
