"""The default method: an augmented Kalman filter with a force prior and a fixed-lag smoother.

It runs on constant gains, whose cost is linear in the number of modes, or on the exact covariance recursion, whose
cost is quadratic. Its `GainSchedule` says which.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgeforce.errors import InputError
from edgeforce.estimators.base import Estimator
from edgeforce.estimators.glitches import Innovation
from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.estimators.guard_setup import set_load_directions
from edgeforce.estimators.guard_state import DIVERGED, NO_EVENT
from edgeforce.estimators.linear import akf_kernels as kernels
from edgeforce.estimators.linear.gains import Gains, gains_at
from edgeforce.estimators.linear.lines import with_line_states
from edgeforce.estimators.linear.load_directions import load_directions
from edgeforce.estimators.linear.schedule import FOR_EVER, GainSchedule, HeldGains, Stage
from edgeforce.estimators.linear.sensor_bias import with_bias_states
from edgeforce.estimators.problem import Problem, covariance_at_rest, drifts, linear_problem
from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.blocks import split_blocks
from edgeforce.numerics.simd import LANES, in_panels, padded, padded_length, padded_zeros
from edgeforce.rig.schema import Rig

_MAX_SMOOTHER_VALUES = 2_000_000  # 16 MB for each set of gains, of which the schedule keeps many
_MAX_START_WORK = 10**9  # the exact recursion of a start grows as the square of the delay
_EXACT_WORK = 3e7  # multiply-adds spent on the exact recursion before the gains may be held
_EXACT_SAMPLES = (64, 1024)  # the limits on that recursion's length, whatever the model's size
_SHORTEST_LIFE = 64  # samples: a filter that diverges sooner on zeros is of no use

# A structure counts as at rest if every sensor's first reading is within the sum of these two.
_STILL_IN_NOISES = 4.0  # standard deviations of its noise
_STILL_SHARE = 0.02  # of the rms reading that the priors expect
_DUTY_OF_HITS = 0.002  # the share of the time for which a hammer is in contact


def longest_delay(problem: Problem) -> int:
    """The most samples of look-ahead that the smoother has room for."""
    outputs, states = problem.outputs.shape
    by_memory = _MAX_SMOOTHER_VALUES // (outputs * max(problem.observation.shape)) - 1
    return min(by_memory, math.isqrt(_MAX_START_WORK // (outputs * states)))


def covariance_model(problem: Problem, pending: int, coupled: NDArray[np.intp]) -> kernels.CovarianceModel:
    """`coupled` are the transition's columns that reach outside its 2 by 2 blocks."""
    outputs, states = problem.outputs.shape
    blocks = split_blocks(problem.transition, coupled)
    rows = padded(np.vstack([problem.observation, problem.outputs]))
    constants = padded_zeros(kernels.CONSTANT_ROWS, max(states, len(problem.observation), outputs))
    for row, values in (
        (kernels.DIAGONAL, blocks.diagonal),
        (kernels.BESIDE, blocks.beside),
        (kernels.COUPLED, coupled),
        (kernels.FACTOR, problem.sensor_factors),
        (kernels.OFFSET, problem.sensor_offsets),
    ):
        constants[row, : len(values)] = values
    sizes = kernels.sizes_of(constants[kernels.SIZES])
    sizes.coupled, sizes.pending, sizes.outputs = len(coupled), pending, outputs
    return kernels.CovarianceModel(
        padded(rows[:, :states].T), rows, padded(blocks.coupling), padded(problem.noise), constants
    )


def steady_model(model: kernels.CovarianceModel, gains: Gains) -> kernels.SteadyModel:
    (states, sensors), weighted_at = gains.predictor.shape, model.noise.shape[1]
    drive = padded_zeros(sensors + len(model.coupling), weighted_at + sensors)
    drive[:sensors, :states] = gains.predictor.T
    drive[:sensors, weighted_at : weighted_at + sensors] = gains.precision
    drive[sensors:, :weighted_at] = model.coupling
    constants = padded(model.constants)
    constants[kernels.STD, : gains.variance.shape[1]] = np.sqrt(gains.variance[-1])
    taps = gains.taps[::-1].reshape(-1, sensors).T
    return kernels.SteadyModel(in_panels(model.observe), in_panels(drive), in_panels(taps), constants)


def as_estimated(rig: Rig, problem: Problem) -> Problem:
    """`problem` with the further states that this method has: the forces' lines and the sensors' biases."""
    return with_bias_states(rig, with_line_states(rig, problem))


class AugmentedKalman(Estimator):
    _parameters = 0

    def __init__(self, rig: Rig, problem: Problem | None = None, exact_samples: int | None = None) -> None:
        """`exact_samples` is how long the exact recursion runs at least; by default as long as it is cheap."""
        self._problem = problem = self._as_estimated(rig, problem or linear_problem(rig))
        self._has_hits = any(force.kind == "impact" for force in rig.forces)
        super().__init__(rig, rig.delay_samples, problem.sensor_factors, self._parameters)
        self._outputs, self._states = outputs, states = problem.outputs.shape
        self._pending = (self.delay + 1) * outputs
        if self.delay > longest_delay(problem):
            raise InputError(
                f"a delay of {self.delay} samples is too much for {states} states and {outputs} outputs; "
                f"shorten delay to {longest_delay(problem) / rig.sample_rate:.3g} s, "
                "or use fewer modes or virtual channels"
            )
        self._coupled = coupled = split_blocks(problem.transition).coupled
        self._model = covariance_model(problem, self._pending, coupled)
        self._pending_at = padded_length(states)
        self._joint = padded_zeros(states, self._pending_at + self._pending)
        self._scratch = kernels.Scratch(
            seen=padded_zeros(max(self._sensors, len(coupled)), self._joint.shape[1]),
            eliminated=padded_zeros(self._sensors, self._model.observe.shape[1]),
        )
        width = self._joint.shape[1] + self._model.observe.shape[1] + outputs + LANES
        self._work = padded_zeros(kernels.WORK_ROWS, width)
        affordable = int(np.clip(_EXACT_WORK / (states**2 * (self._sensors + 4)), *_EXACT_SAMPLES))
        self._schedule = schedule = GainSchedule(
            problem, self.delay, exact_samples or self.delay + affordable, self._pack
        )
        self._directions = load_directions(problem, schedule.steady_gains, len(rig.forces))
        start = rig.estimator.start
        self._first = covariance_at_rest(problem) if start == "rest" else problem.moving_start
        self._first_stage, self._undecided = schedule.start_up, replace(schedule.start_up)
        if start != "moving" and not problem.rule and not drifts(problem, schedule.steady_gains.covariance):
            self._first_stage = schedule.steady if start == "rest" else self._undecided
        if not exact_samples:
            self._plan_start()
        # Compile now: the gains may settle too late for a live run's warm-up to reach this kernel.
        assert schedule.steady.held
        no_samples, no_table = self._no_rows()
        kernels.run_steady(*schedule.steady.held.model, self._work, self._guard, no_samples, no_table)
        self.reset()

    def _no_rows(self) -> tuple[Array, Array]:
        """An empty block of samples, and its table of results."""
        return np.empty((0, self._sensors)), np.empty((0, self._layout.width))

    def _as_estimated(self, rig: Rig, problem: Problem) -> Problem:
        return as_estimated(rig, problem)

    def _pack(self, gains: Gains) -> HeldGains:
        return HeldGains(gains, steady_model(self._model, gains))

    def _start(self) -> None:
        problem = self._problem
        self._work[:] = self._joint[:] = 0.0
        self._joint[:, : self._states] = self._first
        unseen = np.sum(problem.outputs @ problem.moving_start * problem.outputs, axis=1)
        self._work[kernels.VARIANCE, : self._pending] = np.tile(unseen, self.delay + 1)
        self._work[kernels.MASK, : self._sensors] = 1.0
        self._enter(self._first_stage)

    def _restart(self, row: Array) -> None:
        """The structure may have been at rest once, but is not now."""
        super()._restart(row)
        self._joint[:, : self._states] = self._problem.moving_start
        self._enter(
            self._schedule.start_up if self._first is self._problem.moving_start else self._schedule.recursion
        )

    def _is_still(self, sample: Array) -> bool:
        problem = self._problem
        reading = np.abs((sample - problem.sensor_offsets) * problem.sensor_factors)
        # The rms of a hit is that in contact: far more than a load that would count as motion.
        share = _STILL_SHARE * (_DUTY_OF_HITS**0.5 if self._has_hits else 1.0)
        return bool(np.all(reading <= _STILL_IN_NOISES + share * problem.expected_readings))

    def _plan_start(self) -> None:
        """Work out the stages of a start now: they do not depend on the data, and a live run cannot wait."""
        self.reset()
        if self._stage is self._undecided:
            self._enter(self._schedule.start_up)
        while self._left < FOR_EVER and self._schedule.can_plan:
            if self._stage.held:
                self._review()
            elif self._left <= 4 * self._schedule.recursion.length:
                quiet = self.process(np.tile(self._problem.sensor_offsets, (self._left, 1)))
                restarts = np.flatnonzero(quiet.status & Status.RESTARTED)
                if len(restarts) and not self._schedule.planned and restarts[0] < _SHORTEST_LIFE:
                    raise InputError(
                        "this method's error would pass a thousand times a force's rms at once; add an "
                        'accelerometer and a gauge for each force, or use method = "akf" with prior = "smooth"'
                    )
                if len(restarts):
                    break
            else:
                break

    def _enter(self, stage: Stage) -> None:
        self._stage, self._left = stage, stage.length
        rows, leak = self._directions
        if not self._present().all():
            rows = rows[:0]  # just after a sensor has gone, only the load's size is allowed for
            if stage.held or stage.age:
                rows, leak = load_directions(self._problem, self._gains_now(), self._layout.forces)
        set_load_directions(self._guard, rows, leak)

    def _advance(self, samples: Array, table: Array) -> int:
        count = len(samples)
        if count > self._left:
            count = self._left
            samples = samples[:count]
        held = self._stage.held
        if held is not None:
            observe, drive, taps, constants = held.arrays
            done = kernels.run_steady(
                observe, drive, taps, constants, self._work, self._guard, samples, table
            )
        elif self._stage is self._undecided:
            self._enter(self._schedule.steady if self._is_still(samples[0]) else self._schedule.start_up)
            return 0
        else:
            done = self._run_recursion(samples, table)
        self._left -= done
        if not self._left:
            if self._guard_state.event != DIVERGED:
                self._review()
        elif done < count and self._guard_state.event == NO_EVENT:
            if held is not None:
                self._resume_recursion(held.gains)
            if self._guard_state.is_misfit:
                # A sensor has come or gone in a time of misfit, so what it taught of the biases may be false.
                self._reopen_biases()
            self._work[kernels.MASK, : self._sensors] = np.abs(samples[done]) < LARGEST_READING
            self._enter(self._schedule.recursion)
        return done

    def _reopen_biases(self) -> None:
        """Give each sensor's bias its prior variance again."""
        for state in self._problem.bias_states:
            self._joint[state, state] += 1.0

    def _run_recursion(self, samples: Array, table: Array) -> int:
        return kernels.run_covariance(
            self._model, self._joint, self._scratch, self._work, self._guard, samples, table
        )

    def _review(self) -> None:
        """Go on from a stage that has run its length."""
        ended, present = self._stage, self._present()
        covariance = ended.final_covariance if ended.held else self._joint[:, : self._states].copy()
        assert covariance is not None
        stage = self._schedule.after(ended, covariance, present)
        if ended.held and not stage.held:
            self._resume_recursion(gains_at(self._problem, covariance, present, self.delay))
        self._enter(stage)

    def _resume_recursion(self, gains: Gains) -> None:
        waiting = self._pending - self._outputs
        self._joint[:] = 0.0
        self._joint[:, : self._states] = gains.covariance
        cross = gains.cross[self.delay : 0 : -1].reshape(waiting, self._states)
        self._joint[:, self._pending_at : self._pending_at + waiting] = cross.T
        self._work[kernels.VARIANCE, :waiting] = gains.variance[:-1][::-1].ravel()

    def _present(self) -> Array:
        return self._work[kernels.MASK, : self._sensors].copy()

    def _arrays(self) -> Sequence[Array]:
        return (self._work,) if self._stage.held else (self._work, self._joint)

    def _save(self) -> Any:
        return self._stage, self._left, super()._save()

    def _restore(self, saved: Any) -> None:
        self._stage, self._left, arrays = saved
        super()._restore(arrays)

    def _gains_now(self) -> Gains:
        if self._stage.held:
            return self._stage.held.gains
        return gains_at(self._problem, self._joint[:, : self._states], self._present(), 0)

    def _suspect_innovation(self) -> Innovation:
        gains = self._gains_now()
        signature = self._problem.observation[:, self._problem.force_states] * gains.present[:, None]
        return Innovation(self._work[kernels.INNOVATION, : self._sensors].copy(), gains.precision, signature)
