"""The extended Kalman filter of Li, Jiang and Mohamed (2021), for forces and changing parameters together.

The authors find each sample's force by least squares, with no prior. That is this filter with a very large `rms`.
With a prior it also works on strain alone, and its drift on accelerometers is bounded.
The constants marked "empirical" were chosen by trial, and have no derivation.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.estimators.guard_state import GATE_OPEN
from edgeforce.estimators.nonlinear.excitation import ExcitationGate, steady_gradient
from edgeforce.estimators.nonlinear.identifiability import unidentifiable
from edgeforce.estimators.nonlinear.parameter_band import ParameterBand, hidden_variance
from edgeforce.estimators.nonlinear.problem import NonlinearProblem, nonlinear_problem
from edgeforce.estimators.nonlinear.square_root import SquareRootFilter, Variant, triangular_factor
from edgeforce.estimators.problem import Problem
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.fields import Fields, length_of, viewer
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.schema import Rig
from edgeforce.structures.restoring import RestoringForce
from edgeforce.structures.terms import WIDEST_LOG

log = logging.getLogger(__name__)

_WINDOW = 64  # samples between two reviews of what the filter has learnt
_NOISE_WINDOWS = 32  # of simulated sensor noise, averaged to find the gradient that noise causes
_QUIET = 3.0  # times the sensors' noise: a window with a lower rms teaches nothing
_ODDS_FOR_REST = 30.0  # likelihood ratio from the first sample, above which the start counts as at rest
# On sensors that see no steady load:
_MODEL_ERROR_LEFT = 0.03  # fraction of `model_error` that is kept when parameters are tracked (empirical)
_WIDEST_PRIORS = 2.5  # times each force's rms, after a start from rest (empirical)
_LARGEST_DRIFT = 0.5  # times a force's rms: the standard deviation at which the priors begin to tighten
_TIGHTENING = 0.3  # they then tighten with this power of the run's age (empirical)


class _Progress(Fields):
    until_review: int  # samples
    windows: int  # begun since the start
    prior_factor: float  # the forces' priors are this many times their `rms`
    was_quiet: int  # 1 if the last window held only noise


_progress_at = viewer(_Progress)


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
        self._starts_at_rest = rig.estimator.start == "rest"
        self._progress_memory = np.zeros(length_of(_Progress))
        self._progress = _progress_at(self._progress_memory, 0)
        everything = len(problem.pushes) + len(rig.forces)
        super().__init__(rig, problem, Variant(tangents=everything, extra_variance=extra_variance), restoring)
        self._tracked = np.flatnonzero([p.uncertainty for p in parameters])
        free = self._states - len(parameters) + self._tracked
        drift, widest = _WINDOW * np.diag(problem.linear.noise)[free], np.diag(problem.linear.start)[free]
        self._gate = ExcitationGate(
            mean=self._state.mean,
            factor=self._state.factor[: self._states],
            free=free,
            drift=drift,
            widest=widest,
            first_mean=np.zeros(len(free)),
            first_covariance=np.zeros((len(free), len(free))),
            information=np.zeros((len(free), len(free))),
        )
        self._band = ParameterBand(widest, drift, _WINDOW / rig.sample_rate)
        self._banded = len(rig.forces) + len(rig.virtuals) + self._tracked
        self._hidden = extra_variance[self._banded]
        self._noise_gradient = self._gradient_of_noise(rig) if len(free) else None

    def _gradient_of_noise(self, rig: Rig) -> Array:
        """The gradient of the log-likelihood that sensor noise alone causes. See `steady_gradient`."""
        offsets, random = self._problem.linear.sensor_offsets, np.random.default_rng(0)
        noise = [(sensor.noise or 0.0) / sensor.scale for sensor in rig.sensors]
        table, gradients = np.empty((_WINDOW, self._layout.width)), []
        self._guard_state.gate_mode = GATE_OPEN
        self._begin(at_rest=True)
        for _ in range(_NOISE_WINDOWS):
            self._gate.open_window()
            super()._advance(offsets + noise * random.standard_normal((_WINDOW, len(noise))), table)
            gradients.append(self._gate.close_window(None))
        self.reset()
        return steady_gradient(np.array(gradients))

    def _start(self) -> None:
        super()._start()
        self._progress_memory[:] = 0.0
        if self._band:
            self._band.reset()
            self._settings.extra_variance[self._banded] = self._hidden

    def _arrays(self) -> Sequence[Array]:
        assert self._band
        band = self._band.covariance, self._band.earlier, self._band.recent, self._settings.extra_variance
        gate = self._gate.first_mean, self._gate.first_covariance
        return *super()._arrays(), self._progress_memory, *gate, *band

    def _advance(self, samples: Array, table: Array) -> int:
        if self._noise_gradient is None:
            return super()._advance(samples, table)
        if not self._progress.until_review:
            self._review(samples[0])
        done = super()._advance(samples[: self._progress.until_review], table)
        self._progress.until_review -= done
        if self._progress.was_quiet:
            self._show_earlier_parameters(table[:done])
        return done

    def _review(self, sample: Array) -> None:
        """Close the last window, and open the one that begins with `sample`."""
        progress, totals = self._progress, self._totals
        if progress.windows:
            progress.was_quiet = int(totals.power < _QUIET**2 * _WINDOW * self._sensors)
            self._gate.close_window(None if progress.was_quiet else self._noise_gradient)
            self._tighten()
            self._widen_band()
        else:
            self._begin(self._starts_at_rest or self._shows_rest(sample))
        self._gate.open_window()
        progress.until_review = _WINDOW
        progress.windows += 1
        totals.power = 0.0

    def _widen_band(self) -> None:
        assert self._band
        gate = self._gate
        wanted = self._band.update(gate.information, gate.first_mean, gate.mean[gate.free])
        in_filter = np.sum(gate.factor[:, gate.free] ** 2, axis=0)
        self._settings.extra_variance[self._banded] = self._hidden + (wanted - in_filter).clip(0)

    def _show_earlier_parameters(self, rows: Array) -> None:
        """In a quiet time, what the window learns will be removed. So show the parameters from before it."""
        layout, gate = self._layout, self._gate
        columns = layout.forces + layout.virtuals + self._tracked
        values = self._problem.initial[self._tracked] * np.exp(
            np.clip(gate.first_mean, -WIDEST_LOG, WIDEST_LOG)
        )
        variances = np.diag(gate.first_covariance) + self._settings.extra_variance[columns]
        rows[:, columns], rows[:, layout.values + columns] = values, values * np.sqrt(variances)

    def _shows_rest(self, sample: Array) -> bool:
        """Accelerometers take many seconds to learn an unknown first velocity, so it pays to detect rest."""
        linear, present = self._problem.linear, np.abs(sample) < LARGEST_READING
        reading = (sample[present] - linear.sensor_offsets[present]) * linear.sensor_factors[present]
        observation = linear.observation[present]

        def deviance(start: Array) -> float:
            covariance = observation @ start @ observation.T + np.eye(len(reading))
            return float(reading @ np.linalg.solve(covariance, reading) + np.linalg.slogdet(covariance)[1])

        return deviance(linear.start) - deviance(self._problem.at_rest) > 2 * math.log(_ODDS_FOR_REST)

    def _begin(self, at_rest: bool) -> None:
        """From rest, the integral of the sensors is accurate for a while, and a prior would only shift the force's
        phase. So the priors start wide, and tighten slowly when they are needed against drift."""
        if at_rest:
            self._state.factor[: self._states, : self._states] = triangular_factor(self._problem.at_rest)
        self._set_prior_factor(_WIDEST_PRIORS if at_rest and self._integrates else 1.0)

    def _tighten(self) -> None:
        forces = self._state.factor[: self._states, self._problem.linear.force_states][
            :, : self._layout.forces
        ]
        prior_factor = self._progress.prior_factor
        if prior_factor <= 1:
            return
        has_begun = prior_factor < _WIDEST_PRIORS
        if has_begun or np.linalg.norm(forces, axis=0).max() > _LARGEST_DRIFT:
            self._set_prior_factor(max(1.0, prior_factor * (1 - _TIGHTENING / self._progress.windows)))

    def _set_prior_factor(self, prior_factor: float) -> None:
        self._progress.prior_factor = prior_factor
        self._widen_priors(prior_factor)


def _trusting_the_model(problem: NonlinearProblem) -> NonlinearProblem:
    """Process noise would spoil the integral of the sensors, and the parameters already allow for model error."""
    linear = problem.linear
    noise, structure = linear.noise.copy(), slice(linear.structure_states)
    noise[structure, structure] *= _MODEL_ERROR_LEFT**2
    return replace(problem, linear=replace(linear, noise=noise))
