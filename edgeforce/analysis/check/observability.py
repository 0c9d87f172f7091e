"""What the sensors can see of the forces with any method and any delay, measured against their noise."""

import numpy as np
from numpy.typing import NDArray

from edgeforce.estimators.priors import spectral_density
from edgeforce.estimators.problem import Problem
from edgeforce.numerics.arrays import Array, Complex
from edgeforce.rig.imported import Measured
from edgeforce.rig.schema import Rig
from edgeforce.structures.discrete import is_block_diagonal

# Shares of a force's variance. "White" is also said of a force that is merely unknown, and may be slow.
_LEAST_SEEN = 0.1  # a force of which the sensors recover less is refused
_LEAST_SEEN_IF_WHITE = 1e-3

_ALIKE = 1e-6  # a singular value of the normalised responses: below it, two forces act exactly alike
_FREQUENCIES = 160  # in equal ratios, up to half the sample rate
_STATIC_AVERAGE = 100  # samples, over which noise is averaged in judging a steady load


def may_be_equivalent(rig: Rig) -> bool:
    """A measured structure's targets were tested by `calibrate`, and hold even if the forces cannot be told apart."""
    return isinstance(rig.structure, Measured) and bool(rig.virtuals and rig.fit)


def layout_problem(rig: Rig, problem: Problem) -> str | None:
    """Why no method could find these forces, and what to change; None if one can."""
    if not all(force.is_located for force in rig.forces) and problem.expected_readings.max() < 1:
        name = next(force.name for force in rig.forces if not force.is_located)
        return f"no sensor sees {name!r} above its noise; correct its rms and bandwidth, or the sensors' noise and unit"
    rig, inputs = _located(rig)
    if not rig.forces or may_be_equivalent(rig):
        return None
    forces, sensors = len(rig.forces), len(rig.sensors)
    if sensors < forces:
        return (
            f"{sensors} sensor{'s' * (sensors > 1)} cannot tell {forces} forces apart; "
            f"add {forces - sensors} or more, preferably where the forces act, or remove a force"
        )
    response, shares = _spectra(rig, problem, inputs)
    power = np.sum(np.abs(response) ** 2, axis=1)
    alone = np.sum(shares * power / (1 + power), axis=0) / _least_seen(rig)
    if alone.min() < 1:
        return (
            f"no sensor sees force {rig.forces[int(np.argmin(alone))].name!r} above its noise; put a sensor "
            "nearer to it, or correct the force's at, rms and bandwidth, or the sensors' noise and unit"
        )
    strengths, combinations = np.linalg.eigh(_seen(response, shares))
    weakest = combinations[:, 0]
    if strengths[0] >= _least_seen(rig)[np.abs(weakest) > 0.1].min():
        # Different bandwidths would seem to part two forces that the sensors see exactly alike.
        unit = response / (np.linalg.norm(response, axis=1, keepdims=True) + 1e-300)
        _, sizes, directions = np.linalg.svd(unit, full_matrices=False)
        best = int(np.argmax(sizes[:, -1]))
        if sizes[best, -1] > _ALIKE:
            return None
        weakest = directions[best, -1]
    ranked = np.argsort(-np.abs(weakest))
    confused = sorted(ranked[: max(2, int(np.sum(np.abs(weakest) > 0.2 * np.abs(weakest).max())))])
    return (
        f"the sensors cannot tell forces {' and '.join(repr(rig.forces[index].name) for index in confused)} "
        "apart; add a sensor at one of these forces or between them, or treat them as one force"
    )


def faint_forces(rig: Rig, problem: Problem) -> NDArray[np.bool_]:
    """(forces,): those that are hardly seen, with a margin over what `layout_problem` refuses."""
    faint = np.full(len(rig.forces), problem.expected_readings.max() < 1.5)
    located, inputs = _located(rig)
    if inputs:
        faint[inputs] = np.diag(_seen(*_spectra(located, problem, inputs))) < 1.5 * _least_seen(located)
    return faint


def _located(rig: Rig) -> tuple[Rig, list[int]]:
    """The rig with only the forces whose place is known, and where those come among its inputs."""
    inputs = [index for index, force in enumerate(rig.forces) if force.is_located]
    return rig.model_copy(update={"forces": [rig.forces[index] for index in inputs]}), inputs


def sees_static_load(rig: Rig, problem: Problem) -> list[bool]:
    """For each force, whether a constant load of the size of its `rms` shows, apart from the others'."""
    structure = rig.structure
    in_band = not isinstance(structure, Measured) or (structure.model and structure.model.band[0] == 0)
    able = [in_band and (rig.sees_steady_load(s) or rig.sees_steady_speed(s)) for s in rig.sensors]
    if not any(able):
        return [False] * len(rig.forces)
    static = _response(problem, np.zeros(1))[:, np.array(able, dtype=bool)]
    seen = _seen(static * np.sqrt(_STATIC_AVERAGE), np.ones((1, static.shape[2])))
    return [bool(share > 0.9) for share in np.diag(seen)[: len(rig.forces)]]


def _least_seen(rig: Rig) -> Array:
    return np.array([_LEAST_SEEN_IF_WHITE if force.prior == "white" else _LEAST_SEEN for force in rig.forces])


def _spectra(rig: Rig, problem: Problem, inputs: list[int]) -> tuple[Complex, Array]:
    """`(frequencies, sensors, forces)`: each force's part in each sensor's spectrum, divided by its noise's;
    and `(frequencies, forces)`: the share of each force's variance at each frequency."""
    slowest = min(force.bandwidth or rig.sample_rate for force in rig.forces) / rig.sample_rate
    angles = np.geomspace(min(0.02 * slowest, 1e-4), np.pi, _FREQUENCIES)
    interval = 1 / rig.sample_rate
    density = [spectral_density(f, angles / interval, interval) / (f.rms or 1.0) ** 2 for f in rig.forces]
    relative_density = np.array(density).T / interval
    shares = relative_density * np.gradient(angles)[:, None]
    response = _response(problem, angles)[:, :, inputs] * np.sqrt(relative_density)[:, None]
    return response, shares / shares.sum(axis=0)


def _seen(response: Complex, shares: Array) -> Array:
    """(forces, forces): the covariance of the best estimate, with each force of unit variance.

    With `response = U diag(s) V'`, Wiener's smoother recovers `V diag(s^2 / (1 + s^2)) V'` at each frequency.
    """
    _, sizes, directions = np.linalg.svd(response, full_matrices=False)
    found = directions * (sizes / np.hypot(1.0, sizes))[:, :, None] * np.sqrt(shares)[:, None]
    return np.einsum("fki,fkj->ij", found.conj(), found).real


def _response(problem: Problem, angles: Array) -> Complex:
    """(angles, sensors, forces): in noises, for forces of the size of their `rms`."""
    states = problem.structure_states
    transition = problem.transition[:states, :states]
    loading = problem.transition[:states, problem.force_states]
    points = np.exp(1j * angles)
    if is_block_diagonal(transition):
        blocks = np.array([transition[at : at + 2, at : at + 2] for at in range(0, states, 2)])
        resolvents = np.linalg.inv(points[:, None, None, None] * np.eye(2) - blocks)
        moved = resolvents @ loading.reshape(len(blocks), 2, -1)
    else:
        moved = np.array([np.linalg.solve(point * np.eye(states) - transition, loading) for point in points])
    through = problem.observation[:, :states] @ moved.reshape(len(angles), states, -1)
    return np.asarray(through + problem.observation[:, problem.force_states], dtype=complex)
