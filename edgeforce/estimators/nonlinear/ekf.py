"""The extended Kalman filter of Li, Jiang and Mohamed (2021), for forces and changing parameters together.

The authors find each sample's force by least squares, with no prior. That is this filter with a very large `rms`.
With a prior it also works on strain alone, and its drift on accelerometers is bounded.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.estimators.guard_state import GATE_OPEN
from edgeforce.estimators.nonlinear.excitation import ExcitationGate, steady_pull
from edgeforce.estimators.nonlinear.identifiability import unidentifiable
from edgeforce.estimators.nonlinear.parameter_band import ParameterBand, hidden_variance
from edgeforce.estimators.nonlinear.problem import NonlinearProblem, nonlinear_problem
from edgeforce.estimators.nonlinear.square_root import SquareRootFilter, Variant, triangular_factor
from edgeforce.estimators.nonlinear.square_root_kernels import MEAN, POWER, TALLY
from edgeforce.estimators.problem import Problem
from edgeforce.numerics.arrays import Array
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.schema import Rig
from edgeforce.structures.restoring import RestoringForce
from edgeforce.structures.terms import WIDEST_LOG

log = logging.getLogger(__name__)

_WINDOW, _NOISE_WINDOWS = 64, 32
_QUIET = 3.0  # times the sensors' noise
_ODDS_FOR_REST = 30.0
_MODEL_ERROR_LEFT = 0.03
_LOOSEST, _LARGEST_DRIFT = 2.5, 0.5  # times a force's rms
_TIGHTENING = 0.3  # the power of the run's age by which the looseness falls
_UNTIL_REVIEW, _WINDOWS, _LOOSENESS, _WAS_QUIET = _PROGRESS = range(4)


class ExtendedKalman(SquareRootFilter):
    """With parameters, it stops after each window of samples to review what it has learnt."""

    _band: ParameterBand | None = None

    def __init__(
        self, rig: Rig, linear: Problem | None = None, restoring: Sequence[RestoringForce] = ()
    ) -> None:
        # Left free, such a parameter would follow the forces' priors, and take the forces with it.
        held = unidentifiable(rig) if rig.parameters else {}
        for finding in held.values():
            log.warning("%s; until then it keeps its initial value", finding)
        frozen = {"uncertainty": 0.0, "drift": 0.0}
        parameters = [p.model_copy(update=frozen) if p.name in held else p for p in rig.parameters]
        problem = nonlinear_problem(rig, restoring, parameters, linear)
        self._integrates = not any(KINDS[sensor.kind].sees_steady_load for sensor in rig.sensors)
        if parameters and self._integrates:
            problem = _trusting_the_model(problem)
        unlearnt = [p.uncertainty**2 if p.name in held else hidden_variance(p) for p in rig.parameters]
        extra_variance = np.concatenate([np.zeros(len(rig.forces) + len(rig.virtuals)), unlearnt])
        self._is_told_of_rest, self._progress = rig.estimator.start == "rest", np.zeros(len(_PROGRESS))
        everything = len(problem.pushes) + len(rig.forces)
        super().__init__(rig, problem, Variant(tangents=everything, extra_variance=extra_variance), restoring)
        self._tracked = np.flatnonzero([p.uncertainty for p in parameters])
        free = self._states - len(parameters) + self._tracked
        drift, widest = _WINDOW * np.diag(problem.linear.noise)[free], np.diag(problem.linear.start)[free]
        opening = np.zeros((1 + len(free), len(free)))
        self._gate = ExcitationGate(
            self._memory[MEAN],
            self._factor[: self._states],
            free,
            drift,
            widest,
            opening,
            np.zeros((len(free), len(free))),
        )
        self._band = ParameterBand(widest, drift, _WINDOW / rig.sample_rate)
        self._banded = len(rig.forces) + len(rig.virtuals) + self._tracked
        self._hidden = extra_variance[self._banded]
        self._noise_pull = self._pull_of_noise(rig) if len(free) else None

    def _pull_of_noise(self, rig: Rig) -> Array:
        """How a window of the sensors' noise alone pulls the parameters."""
        offsets, random = self._problem.linear.sensor_offsets, np.random.default_rng(0)
        noise = [(sensor.noise or 0.0) / sensor.scale for sensor in rig.sensors]
        table, pulls = np.empty((_WINDOW, self._layout.width)), []
        self._guard_state.gate_mode = GATE_OPEN
        self._begin(at_rest=True)
        for _ in range(_NOISE_WINDOWS):
            self._gate.open_window()
            super()._advance(offsets + noise * random.standard_normal((_WINDOW, len(noise))), table)
            pulls.append(self._gate.close_window(None))
        self.reset()
        return steady_pull(np.array(pulls))

    def _start(self) -> None:
        super()._start()
        self._progress[:] = 0.0
        if self._band:
            self._band.reset()
            self._settings.extra_variance[self._banded] = self._hidden

    def _arrays(self) -> Sequence[Array]:
        assert self._band
        band = self._band.covariance, self._band.earlier, self._band.recent, self._settings.extra_variance
        return *super()._arrays(), self._progress, self._gate.opening, *band

    def _advance(self, samples: Array, table: Array) -> int:
        if self._noise_pull is None:
            return super()._advance(samples, table)
        if not self._progress[_UNTIL_REVIEW]:
            self._review(samples[0])
        done = super()._advance(samples[: int(self._progress[_UNTIL_REVIEW])], table)
        self._progress[_UNTIL_REVIEW] -= done
        if self._progress[_WAS_QUIET]:
            self._show_as_opened(table[:done])
        return done

    def _review(self, sample: Array) -> None:
        progress, tally = self._progress, self._memory[TALLY]
        if progress[_WINDOWS]:
            progress[_WAS_QUIET] = tally[POWER] < _QUIET**2 * _WINDOW * self._sensors
            self._gate.close_window(None if progress[_WAS_QUIET] else self._noise_pull)
            self._tighten()
            self._widen_band()
        else:
            self._begin(self._is_told_of_rest or self._shows_rest(sample))
        self._gate.open_window()
        progress[_UNTIL_REVIEW], progress[_WINDOWS], tally[POWER] = _WINDOW, progress[_WINDOWS] + 1, 0.0

    def _widen_band(self) -> None:
        assert self._band
        gate = self._gate
        wanted = self._band.update(gate.information, gate.opening[0], gate.mean[gate.free])
        own = np.sum(gate.factor[:, gate.free] ** 2, axis=0)
        self._settings.extra_variance[self._banded] = self._hidden + (wanted - own).clip(0)

    def _show_as_opened(self, rows: Array) -> None:
        """In a quiet spell, whatever the window learns will be taken back, so it is not shown."""
        layout, opening = self._layout, self._gate.opening
        columns = layout.forces + layout.virtuals + self._tracked
        values = self._problem.initial[self._tracked] * np.exp(np.clip(opening[0], -WIDEST_LOG, WIDEST_LOG))
        variances = np.diag(opening[1:]) + self._settings.extra_variance[columns]
        rows[:, columns], rows[:, layout.values + columns] = values, values * np.sqrt(variances)

    def _shows_rest(self, sample: Array) -> bool:
        """Accelerometers take many seconds to learn an unknown first velocity, so rest is well worth noticing."""
        linear, present = self._problem.linear, np.abs(sample) < LARGEST_READING
        reading = (sample[present] - linear.sensor_offsets[present]) * linear.sensor_factors[present]
        observation = linear.observation[present]

        def deviance(start: Array) -> float:
            spread = observation @ start @ observation.T + np.eye(len(reading))
            return float(reading @ np.linalg.solve(spread, reading) + np.linalg.slogdet(spread)[1])

        return deviance(linear.start) - deviance(self._problem.at_rest) > 2 * math.log(_ODDS_FOR_REST)

    def _begin(self, at_rest: bool) -> None:
        """From rest, an integral of the sensors is good for a while, and a prior would only shift the force's
        phase. So the priors start loose, and tighten gently once the drift needs them."""
        if at_rest:
            self._factor[: self._states, : self._states] = triangular_factor(self._problem.at_rest)
        self._loosen(_LOOSEST if at_rest and self._integrates else 1.0)

    def _tighten(self) -> None:
        forces = self._factor[: self._states, self._problem.linear.force_states][:, : self._layout.forces]
        looseness = self._progress[_LOOSENESS]
        if looseness > 1 and (looseness < _LOOSEST or np.linalg.norm(forces, axis=0).max() > _LARGEST_DRIFT):
            self._loosen(max(1.0, looseness * (1 - _TIGHTENING / self._progress[_WINDOWS])))

    def _loosen(self, looseness: float) -> None:
        self._progress[_LOOSENESS] = looseness
        self._widen_priors(looseness)


def _trusting_the_model(problem: NonlinearProblem) -> NonlinearProblem:
    """Noise on the model would spoil the integral of the sensors, and the parameters stand for its error already."""
    linear = problem.linear
    noise, structure = linear.noise.copy(), slice(linear.structure_states)
    noise[structure, structure] *= _MODEL_ERROR_LEFT**2
    return replace(problem, linear=replace(linear, noise=noise))
