"""`akf` on a structure whose natural frequencies move together, as they do with temperature.

The filter's matrices are computed exactly at a few shifts of the frequencies, the nodes, and interpolated between
them. This file handles the rare events that the kernels leave to Python. The other parts are:

    tracking_nodes.py      the matrices at the nodes
    tracking_state.py      the tracker's data
    tracking_kernels.py    the work for each sample
    tracking_update.py     the work for each window: the estimate of the shift, and the flags
    resonances.py          the estimate of the shift under an ambient load
"""

import numpy as np

from edgeforce.errors import InputError
from edgeforce.estimators.guard_state import DIVERGED, FAULT_CHECK, NO_EVENT
from edgeforce.estimators.linear import tracking_kernels as kernels
from edgeforce.estimators.linear.akf import AugmentedKalman
from edgeforce.estimators.linear.akf_kernels import CovarianceModel
from edgeforce.estimators.linear.gains import gains_at
from edgeforce.estimators.linear.resonances import ResonanceTracker
from edgeforce.estimators.linear.schedule import FOR_EVER, HeldGains, Stage
from edgeforce.estimators.linear.tracking_nodes import NODES, NodeTable, NodeTables
from edgeforce.estimators.linear.tracking_state import (
    PRIOR_STD,
    WINDOW,
    Settings,
    Tracker,
    new_memory,
    output_at,
    state_at,
    without_names,
)
from edgeforce.estimators.linear.tracking_update import ALARM_SECONDS, SUDDEN_SHIFT
from edgeforce.estimators.problem import Problem, drifts
from edgeforce.estimators.result import Result
from edgeforce.estimators.shifting import ringing_modes
from edgeforce.estimators.status import Status
from edgeforce.estimators.taught import lesson_of
from edgeforce.numerics.arrays import Array
from edgeforce.rig.fitted import Tracking
from edgeforce.rig.schema import Rig

_NOISE_WINDOWS = 16  # of simulated sensor noise, averaged to find the information that noise seems to give
_LONGEST_START_UP = (
    1 << 17
)  # samples on the covariance recursion while biases are found; this bounds the cost
_START_UP_WORK = 1e8  # multiply-adds per second; a larger model could not keep up on that recursion
_BIASES_FOUND = 1.5  # times the steady variance of the outputs: below it, the steady gains are good enough
_SLOWEST_MODE = 2e-3  # radians per sample; this bounds the warm-up at 10 000 samples
_FASTEST_MODE = 0.5  # radians per sample; also used if no mode rings
_HIGH_PASS_RATIO = 5  # the lowest mode is this many times above the high-pass corner, so the mode passes
_WARM_UP_RADIANS = 20  # of the lowest mode: four time constants of the high-pass filter


class TrackedKalman(AugmentedKalman):
    """The result has one parameter: the shift of the frequencies, in percent."""

    _parameters = 1
    _has_tracker = False
    """False while the base class is being built: the overridden methods then leave the tracker alone."""

    def __init__(self, rig: Rig, problem: Problem | None = None) -> None:
        super().__init__(rig, problem)
        if drifts(self._problem, self._problem.settled):
            raise InputError(
                '[tracking] needs a filter that settles, and this one drifts; use prior = "smooth", '
                "or remove [tracking]"
            )
        tracking = rig.tracking or Tracking()
        self._initial_shift = (tracking.initial or 0.0) / 100
        # A force is found through the stiffness too, which a change of mass leaves as it was.
        self._depends_on_cause = [
            force.kind != "base" and tracking.cause != "modulus" for force in rig.forces
        ]
        self._taught_stresses: list[int] = []
        """Their columns. They come from the sensors alone, so they cannot follow the shift."""
        for column, virtual in enumerate(rig.virtuals, len(rig.forces)):
            is_stress, is_taught = virtual.kind == "stress", lesson_of(rig, virtual) is not None
            self._depends_on_cause.append(is_stress and not is_taught)
            if is_stress and is_taught:
                self._taught_stresses.append(column)

        self._nodes = nodes = NodeTables(rig, self._problem, self._schedule.steady_gains, self._coupled)
        self._low, self._high, self._main = nodes.new_filter(), nodes.new_filter(), nodes.new_filter()
        main = nodes.nominal.views_of(self._main.flat)
        self._model = CovarianceModel(
            main.recursion_observe,
            main.recursion_rows,
            main.recursion_coupling,
            self._model.noise,
            main.constants,
        )

        self._memory = new_memory(self._sensors, self._outputs, self._work.shape[1])
        self._state = state_at(self._memory.state, 0)
        is_ambient = any(force.is_ambient for force in rig.forces)
        self._resonances = ResonanceTracker(self._problem, PRIOR_STD**2) if is_ambient else None
        work = self._states**2 * (self._sensors + 4) * rig.sample_rate
        self._longest_start_up = (
            _LONGEST_START_UP if work < _START_UP_WORK and self._problem.bias_states else 0
        )
        self._settings = self._tracker_settings(rig, tracking)
        self._use(self._nodes.table_for(np.ones(self._sensors)))
        for node in range(NODES):  # now, because a live run cannot wait
            self._nodes.compute_node(self._table, node)
        self._noise_information = self._information_in_noise(rig)
        self._has_tracker = True
        # Compile now: the gains may settle too late for a live run's warm-up to reach this kernel.
        kernels.run_tracked(self._plain_tracker, self._work, self._guard, *self._no_rows())
        self.reset()

    def _tracker_settings(self, rig: Rig, tracking: Tracking) -> Settings:
        log_poles, _ = ringing_modes(self._problem)
        lowest = max(float(log_poles.imag.min(initial=_FASTEST_MODE)), _SLOWEST_MODE)  # radians per sample
        return Settings(
            high_pass=lowest / _HIGH_PASS_RATIO,
            warm_up=max(2.0 * WINDOW, _WARM_UP_RADIANS / lowest),
            window_seconds=WINDOW / rig.sample_rate,
            limit=tracking.limit / 100,
            side_size=self._nodes.nominal.size_through("force_gain"),
            steady_size=self._nodes.nominal.size_through("taps"),
            shift_column=self._outputs,
            learns_from_innovations=self._resonances is None,
            cause_is_modulus=tracking.cause == "modulus",
        )

    def _use(self, table: NodeTable) -> None:
        self._table = self._next_table = table
        self._tracker = Tracker(
            table.nodes,
            table.is_ready,
            table.present,
            self._low,
            self._high,
            self._main,
            self._memory,
            self._settings,
        )
        self._plain_tracker = without_names(self._tracker)
        self._state.interpolated = np.nan

    def _update_matrices(self) -> None:
        while not kernels.update_matrices(self._tracker, True):
            self._nodes.compute_node(self._table, self._state.needed_node)

    def _information_in_noise(self, rig: Rig) -> float:
        """The information about the shift that one window of sensor noise alone seems to give."""
        noise = [(sensor.noise or 0.0) / sensor.scale for sensor in rig.sensors]
        quiet = np.random.default_rng(0).standard_normal((_NOISE_WINDOWS * WINDOW, self._sensors))
        self._update_matrices()
        kernels.run_side_filters(self._tracker, self._problem.sensor_offsets + noise * quiet)
        return abs(self._state.information) / _NOISE_WINDOWS

    def reset(self) -> None:
        if self._has_tracker:
            for array in self._memory:
                array[...] = 0
            for row, depends in zip(self._memory.outputs, self._depends_on_cause, strict=True):
                output_at(row, 0).depends_on_cause = float(depends)
            self._state.shift = self._state.applied = self._initial_shift
            self._state.variance = PRIOR_STD**2
            self._state.noise_information = self._noise_information
            self._use(self._nodes.table_for(np.ones(self._sensors)))
            if self._resonances:
                self._resonances.reset()
        super().reset()

    def finish(self) -> Result:
        """The missing samples that push out the last rows must leave no trace in the tracker."""
        saved = [array.copy() for array in self._memory]
        resonances, self._resonances = self._resonances, None
        tail = super().finish()
        self._resonances = resonances
        for array, copy in zip(self._memory, saved, strict=True):
            array[...] = copy
        self._state.interpolated = np.nan
        return tail

    def _plan_start(self) -> None:
        """Nothing can be planned: the gains depend on the shift. The recursion leads straight to steady gains."""

    def _review(self) -> None:
        age = self._stage.age + self._stage.length
        if self._stage.since_start and age < self._longest_start_up and self._is_finding_biases():
            self._enter(Stage(age // 2, age, since_start=True))
            return
        self._next_table = self._nodes.table_for(self._present())  # once the tracker has caught up
        self._enter(self._schedule.steady)

    def _is_finding_biases(self) -> bool:
        """The steady gains change a bias very slowly, so they would keep an error from the start."""
        gains = gains_at(self._problem, self._joint[:, : self._states], self._present(), self.delay)
        steady = self._nodes.table_for(self._present()).gains
        return bool(np.any(gains.variance[-1] > _BIASES_FOUND * steady.variance[-1]))

    def _enter(self, stage: Stage) -> None:
        if stage.held and self._has_tracker:
            stage = Stage(FOR_EVER, held=HeldGains(self._next_table.gains, self._main.model))
        super()._enter(stage)

    def _advance(self, samples: Array, table: Array) -> int:
        if self._state.interpolated != self._state.applied or not self._stage.held:
            self._update_matrices()
        return super()._advance(samples, table)

    def _fill(self, samples: Array, table: Array) -> int:
        resonances = self._resonances
        if resonances is None:
            return self._fill_tracked(samples, table)
        done = 0
        while done < len(samples) and self._guard_state.event != FAULT_CHECK:
            taken = self._fill_tracked(samples[done : done + resonances.room], table[done:])
            resonances.take(samples[done : done + taken])
            done += taken
            if not resonances.room:
                self._correct_from(resonances)
        return done

    def _correct_from(self, resonances: ResonanceTracker) -> None:
        state = self._state
        state.shift, state.variance, jump = resonances.corrected(state.shift, state.variance)
        if jump > SUDDEN_SHIFT:
            state.alarm_seconds = ALARM_SECONDS

    def _fill_tracked(self, samples: Array, table: Array) -> int:
        """Use the one kernel for estimator and tracker where it can run, and `_fill_slowly` where it stops."""
        done = 0
        while done < len(samples) and self._guard_state.event != FAULT_CHECK:
            if self._stage.held and self._trial is None:
                first = done
                done += kernels.run_tracked(
                    self._plain_tracker, self._work, self._guard, samples[done:], table[done:]
                )
                if self._guard_state.event == DIVERGED:
                    self._restart(table[done - 1])
                if self._taught:
                    self._apply_taught(samples[first:done], table[first:done])
                if done == len(samples) or self._guard_state.event == FAULT_CHECK:
                    break
                self._guard_state.event = NO_EVENT
            done += self._fill_slowly(samples[done:], table[done:])
        if self._detector:
            self._detector.shift = self._state.applied
        for column in self._taught_stresses:
            self._widen_by_shift(table[:done], column)
        return done

    def _widen_by_shift(self, table: Array, column: int) -> None:
        """A change of modulus moves a stress by twice the shift. Two standard deviations then cover that."""
        shift = table[:, self._settings.shift_column] / 100
        std_column = self._layout.values + column
        table[:, std_column] = np.hypot(table[:, std_column], shift * table[:, column])

    def _fill_slowly(self, samples: Array, table: Array) -> int:
        """Run the estimator from Python, at most to the end of the window; then the tracker on the same samples."""
        room = WINDOW - self._state.position
        count = 1 if self._stage.held or self._trial else min(room, self._left)
        done = super()._fill(samples[:count], table)
        if self._state.interpolated != self._state.applied:
            self._update_matrices()
        kernels.follow(self._tracker, self._guard, samples[:done], table[:done])
        is_catching_up = done == room and self._state.flags & Status.SETTLING
        if is_catching_up and self._stage.since_start and self._longest_start_up:
            self._reopen_biases()  # they were found with the wrong frequencies
        if self._next_table is not self._table:
            self._use(self._next_table)
        return done
