"""A long nonlinear chain in its own coordinates, where each mass feels only its neighbours."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse

from edgeforce.estimators.nonlinear import chain_kernels as kernels
from edgeforce.estimators.nonlinear.chain_limits import highest_omega
from edgeforce.estimators.problem import first_covariance, linear_problem
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.simd import padded_zeros
from edgeforce.rig.channels import Virtual
from edgeforce.rig.schema import Rig
from edgeforce.rig.structures import Chain
from edgeforce.structures.assembly import DERIVATIVE_ORDER
from edgeforce.structures.chain import ChainAssembly
from edgeforce.structures.ports import ports_of

_WIDEST_TURN = 0.45  # radians of the highest mode in a substep, which makes that mode 1 % slow
_FEWEST_SUBSTEPS = 3  # the cubic terms can be much stiffer than the highest linear mode
_NONLINEAR_OVER_LINEAR = 3.0  # the largest ratio of these forces that the start allows for (chosen by trial)
_PEAK = 3  # standard deviations: the size of motion at which those forces are compared
_SETTLED = 3e-3  # Newton's step divided by the velocities; the next step would be about its square


class ChainModel:
    """The state is the displacements and the velocities in SI units, then the forces' priors as in `Problem`."""

    def __init__(self, rig: Rig) -> None:
        chain = rig.structure
        assert isinstance(chain, Chain)
        self._masses, self._interval = masses, interval = len(chain.masses), 1 / rig.sample_rate
        self._substeps = rig.estimator.substeps or max(
            _FEWEST_SUBSTEPS, math.ceil(highest_omega(chain) * interval / _WIDEST_TURN)
        )
        self._links = links = np.zeros((kernels.LINK_ROWS, masses + 1))
        for row, values in (
            (kernels.SPRING, chain.springs),
            (kernels.DAMPER, chain.dampers),
            (kernels.CUBIC_SPRING, chain.cubic_springs),
            (kernels.CUBIC_DAMPER, chain.cubic_dampers),
            (kernels.MASS, chain.masses),
        ):
            links[row, : len(values or ())] = values or ()
        alpha, beta = (chain.damping and chain.damping.rayleigh) or (0.0, 0.0)
        links[kernels.DRAG] = alpha * links[kernels.MASS]
        links[kernels.DAMPER] += beta * links[kernels.SPRING]
        self._work = padded_zeros(kernels.WORK_ROWS * (masses + 2), kernels.COPIES).reshape(
            -1, masses + 2, kernels.COPIES
        )
        self._rms = np.array([[force.rms or 0.0] for force in rig.forces])
        self._is_held = np.array([[force.hold == "zero"] for force in rig.forces])

        # The linear problem gives the noises and priors. Virtual channels at each mass convert its states.
        probes = [
            Virtual.model_validate({"name": "probe", "kind": kind, "at": at + 1, "unit": unit})
            for kind, unit in (("displacement", "m"), ("velocity", "m/s"))
            for at in range(masses)
        ]
        self.linear = linear = linear_problem(rig.model_copy(update={"virtuals": probes}))
        first = linear.structure_states
        to_chain = np.vstack([linear.outputs[len(rig.forces) :], np.eye(len(linear.transition))[first:]])
        self._prior = linear.transition[first:, first:]
        variances, vectors = np.linalg.eigh(linear.noise[first:, first:])
        self.shocks = np.pad(
            (vectors * np.sqrt(np.abs(variances)))[:, variances > 1e-14], ((2 * masses, 0), (0, 0))
        )
        """(states, shocks): the unpredicted part of the next sample's forces, each of unit variance."""
        self.noise = to_chain[:, :first] @ linear.noise[:first, :first] @ to_chain[:, :first].T
        self.start = self._plausible(
            to_chain @ first_covariance(rig, replace(linear, coasting=None)) @ to_chain.T
        )
        self._least_speed = float(np.sqrt(np.diag(self.start)[masses : 2 * masses].min()))

        ports = ports_of(rig, ChainAssembly(chain))
        self._loads = np.ascontiguousarray(ports.loads)
        rows = np.zeros((len(ports.rows), 3, masses))
        rows[np.arange(len(rows)), [DERIVATIVE_ORDER[kind] for kind in ports.quantities]] = ports.rows
        per_si = [
            *(linear.sensor_factors / [s.recorded_to_si for s in rig.sensors]),
            *(1 / v.to_si for v in rig.virtuals),
        ]
        responses = np.hstack([rows.reshape(len(rows), -1), ports.carried]) * np.array(per_si)[:, None]
        forces = np.eye(responses.shape[1])[3 * masses :]
        self._readout = scipy.sparse.csr_array(np.insert(responses, len(rig.sensors), forces, axis=0))

    def _plausible(self, start: Array) -> Array:
        """A hardening chain moves far less than its linear part would; a filter that allowed for all of that motion
        would meet absurd forces."""
        masses, links = self._masses, self._links
        across = np.eye(masses + 1, masses) - np.eye(masses + 1, masses, k=-1)
        stretch, rate = (
            _PEAK * np.sqrt(np.abs(np.diag(across @ start[at : at + masses, at : at + masses] @ across.T)))
            for at in (0, masses)
        )
        linear = np.linalg.norm(links[kernels.SPRING] * stretch + links[kernels.DAMPER] * rate)
        cubic = np.linalg.norm(
            np.abs(links[kernels.CUBIC_SPRING]) * stretch**3 + links[kernels.CUBIC_DAMPER] * rate**3
        )
        share = np.ones(len(start))
        share[: 2 * masses] = min(1.0, math.sqrt(_NONLINEAR_OVER_LINEAR * linear / (cubic + 1e-300)))
        return start * np.outer(share, share)

    def step(self, states: Array, shocks: Array) -> Array:
        """From `(states, copies)` and `(shocks, copies)`, the next states. `copies` is a multiple of `COPIES`."""
        moved, split = states.copy(), 2 * self._masses
        moved[split:] = self._prior @ states[split:] + self.shocks[split:] @ shocks
        forces = self._rms * np.array(
            [states[split::2], np.where(self._is_held, states[split::2], moved[split::2])]
        )
        speed = max(float(np.abs(states[self._masses : split, 0]).max()), self._least_speed)
        kernels.step_copies(
            self._links,
            self._loads,
            moved[:split],
            forces,
            self._work,
            self._interval,
            self._substeps,
            _SETTLED * speed,
        )
        return moved

    def observe(self, states: Array) -> Array:
        """The sensors divided by their noise, then the forces and the virtual channels."""
        split = 2 * self._masses
        known = np.empty((self._readout.shape[1], states.shape[1]))
        known[:split], known[3 * self._masses :] = states[:split], self._rms * states[split::2]
        kernels.accelerate(
            self._links,
            self._loads,
            known[:split],
            known[3 * self._masses :],
            known[split : 3 * self._masses],
        )
        return self._readout @ known
