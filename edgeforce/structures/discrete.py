"""Exact discretisation: the model that the linear estimators work on."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.rig.imported import Measured
from edgeforce.rig.schema import Rig
from edgeforce.structures.building import assemble, modal_model
from edgeforce.structures.correction import shifted
from edgeforce.structures.discrete_form import DiscreteModel
from edgeforce.structures.measured import measured_model
from edgeforce.structures.modal import ModalModel, natural_modes

MAX_MODES = 300
"""Each mode has two states, and the time to compute a filter's gains grows with the cube of the states."""
HIGHEST_MODE = 1.25
"""Times the Nyquist frequency: the highest mode that is kept by default. See `sampled_modes`."""
_FAST_MODE = 0.5
"""rad in one sample. Below this, a white load acts within one sample almost exactly like a constant one."""
_WORST_CONDITION = 1e4
"""Of the complex modes, as a basis. A worse basis would cost more than four digits of accuracy."""


def discrete_model(rig: Rig) -> DiscreteModel:
    """The rig's structure as its sensors see it, AC coupling included."""
    return shiftable_model(rig)(1.0)


def shiftable_model(rig: Rig) -> Callable[[float], DiscreteModel]:
    """The same for any factor on the natural frequencies. All these models have the same states."""
    if isinstance(rig.structure, Measured):
        owners = (0,) * len(rig.forces[0].candidates or ())
        return lambda shift: replace(measured_model(rig, shift), owners=owners)
    interval, modal = 1 / rig.sample_rate, sampled_modes(rig)
    holds, corners = [f.hold == "linear" for f in rig.forces], [rig.highpass_of(s) for s in rig.sensors]
    steps = _link_steps(rig, modal.omega) if rig.estimator.link_error else None
    return lambda shift: with_highpass(discretise(modal, interval, holds, shift, steps), corners, interval)


def _link_steps(rig: Rig, omega: Array) -> Array:
    """(states, links): the change of shape that steps one link's force by 1 N, and adds no momentum."""
    chain = assemble(rig.structure)
    extensions = np.array([chain.strain(link) for link in chain.places("strain")])
    shapes = natural_modes(chain, rig.structure.modes)[1][:, : len(omega)]
    return np.kron((extensions @ shapes / omega).T, [[1.0], [0.0]])


def sampled_modes(rig: Rig) -> ModalModel:
    """The modes that the estimator keeps: `modes` of them, or by default those that the samples can show.

    A mode far above the Nyquist frequency would be rung by the corners of the linear hold, which a real force
    lacks, and alias into the band. A force declared white or stepwise does ring it, so then all are kept.
    """
    modal = modal_model(rig)
    if rig.structure.modes or any(force.prior == "white" or force.hold == "zero" for force in rig.forces):
        return modal
    shown = int(np.sum(modal.omega < HIGHEST_MODE * np.pi * rig.sample_rate))
    return modal.lowest(max(shown, len(rig.forces), modal.rigid + 1))


def discretise(
    modal: ModalModel,
    interval: float,
    linear_hold: Sequence[bool],
    shift: float = 1.0,
    link_steps: Array | None = None,
) -> DiscreteModel:
    """The exact model for forces that are linear, or else constant, between samples `interval` seconds apart.

    With `hold_integrals` of the continuous model, and s for its state, one step is

        s[k+1] = transition s[k] + constant f[k] + rising (f[k+1] - f[k])

    The state x[k] = s[k] - rising f[k] removes the future force f[k+1]:

        x[k+1] = transition x[k] + (constant - rising + transition rising) f[k]
        y[k]   = c x[k] + (d + c rising) f[k]

    For a force that is held constant, `rising` is zero. `shift` multiplies every natural frequency.
    """
    modes = len(modal.omega)
    if modes > MAX_MODES:
        raise InputError(
            f"[structure] has {modes} modes, and the limit is {MAX_MODES}; set modes to keep the lowest"
        )
    unshifted, modal = modal.state_space()[0], shifted(modal, shift)
    a, b, c, d = modal.state_space()
    kicks = np.eye(2 * modes)[:, 1::2]
    transition, constant, rising = hold_integrals(a, kicks, interval)
    rising_b = rising @ modal.participation * np.array(linear_hold)[list(modal.input_owners)]
    b = constant @ modal.participation - rising_b + transition @ rising_b
    # Model error mixes the modes, so it reaches even one that has a node at the force.
    reach = (modal.participation**2 + np.mean(modal.participation**2, axis=0)) / 2
    # A white load gives a mode that rings within one step energy in both of its states.
    slow = np.sinc(modal.omega * interval / (2 * np.pi)) ** 2
    spread = np.sqrt(interval * (1 - slow) / (1 + np.diag(modal.damping) * interval))
    fast = np.flatnonzero(modal.omega * interval > _FAST_MODE)
    disturbance = np.hstack([constant / np.sqrt(interval), (kicks * spread)[:, fast]])
    origin = np.concatenate([np.arange(modes), fast])
    omega, reach, links = modal.omega[origin], reach[origin], 0
    if link_steps is not None:
        disturbance, links = np.hstack([disturbance, link_steps]), link_steps.shape[1]
        omega, reach = np.pad(omega, (0, links), "edge"), np.pad(reach, ((0, links), (0, 0)))
    model = DiscreteModel(transition, b, c, d + c @ rising_b, disturbance, omega, reach, modal.owners, links)
    if modal.unseen is not None:
        model = replace(
            model, coasting=modal.coasting, lowest_elastic=float(modal.omega[modal.rigid :].min())
        )
    return model if is_block_diagonal(a) else _decoupled(model, unshifted)


def hold_integrals(a: Array, b: Array, interval: float) -> tuple[Array, Array, Array]:
    """One step of `x' = a x + b u`: the transition, and the states that a unit step and a unit ramp leave.

    With h the interval, these are

        transition = exp(a h)
        constant   = integral from 0 to h of exp(a (h - t)) b dt
        rising     = integral from 0 to h of exp(a (h - t)) b t / h dt

    All three are blocks of one matrix exponential (Van Loan, 1978).
    """
    states, inputs = b.shape
    if states > 2 and is_block_diagonal(a):
        # Mode by mode: quicker, and a very stiff mode cannot spoil the accuracy of a slow one.
        pairs = [
            hold_integrals(a[at : at + 2, at : at + 2], np.eye(2), interval) for at in range(0, states, 2)
        ]
        transition, constant, rising = (
            scipy.linalg.block_diag(*blocks) for blocks in zip(*pairs, strict=True)
        )
        return transition, constant @ b, rising @ b
    joint = np.zeros((states + 2 * inputs, states + 2 * inputs))
    joint[:states, :states] = a * interval
    joint[:states, states : states + inputs] = b
    joint[states : states + inputs, states + inputs :] = np.eye(inputs)
    top = scipy.linalg.expm(joint)[:states]
    return top[:, :states], top[:, states : states + inputs] * interval, top[:, states + inputs :] * interval


def block_pattern(states: int) -> Array:
    """Ones in the 2 by 2 blocks along the diagonal."""
    return np.kron(np.eye(states // 2), np.ones((2, 2)))


def is_block_diagonal(matrix: Array) -> bool:
    return len(matrix) % 2 == 0 and not np.any(matrix * (1 - block_pattern(len(matrix))))


def _decoupled(model: DiscreteModel, continuous: Array) -> DiscreteModel:
    """Change to the complex modes of a structure whose dampers couple its real ones."""
    poles, vectors = np.linalg.eig(continuous)
    ringing = vectors[:, poles.imag > 0]
    pairs = np.stack([ringing.real, ringing.imag], axis=2).reshape(len(continuous), -1)
    basis = np.hstack([pairs, vectors[:, poles.imag == 0].real])
    if np.linalg.cond(basis) > _WORST_CONDITION:
        return model  # near critical damping: the dense model is slower, but stays accurate
    inverse = np.linalg.inv(basis)
    a = inverse @ model.a @ basis * block_pattern(len(basis))
    if model.coasting is not None:
        model = replace(model, coasting=inverse @ model.coasting)
    return replace(
        model, a=a, b=inverse @ model.b, c=model.c @ basis, disturbance=inverse @ model.disturbance
    )


def with_highpass(model: DiscreteModel, corners: Sequence[float], interval: float) -> DiscreteModel:
    """Pass the first outputs through first-order high-pass filters with these corners in Hz (0 for none)."""
    coupled = np.flatnonzero(corners).tolist()
    if not len(coupled):
        return model
    states, added = len(model.a), len(coupled) + len(coupled) % 2
    a = scipy.linalg.block_diag(model.a, np.zeros((added, added)))
    b, disturbance = (np.pad(matrix, ((0, added), (0, 0))) for matrix in (model.b, model.disturbance))
    c, d = np.pad(model.c, ((0, 0), (0, added))), model.d.copy()
    for state, output in enumerate(coupled, states):
        half_angle = np.pi * corners[output] * interval
        gain, pole = 1 / (1 + half_angle), (1 - half_angle) / (1 + half_angle)
        # This is the bilinear transform of the analogue filter.
        # The filter is s[k+1] = pole s[k] + (1 - pole) y[k], giving gain (y - s). Keeping s - lag x as its
        # state instead of s leaves the transition block diagonal.
        lag = np.linalg.solve((model.a - pole * np.eye(states)).T, (1 - pole) * model.c[output])
        a[state, state] = pole
        b[state] = (1 - pole) * model.d[output] - lag @ model.b
        disturbance[state] = -lag @ model.disturbance
        c[output, :states], c[output, state] = gain * (model.c[output] - lag), -gain
        d[output] *= gain
    return replace(model, a=a, b=b, c=c, d=d, disturbance=disturbance)
