"""`akf` on a structure whose natural frequencies move together, as they do with temperature.

The filter's matrices are computed exactly at a few shifts of the frequencies, the nodes, and interpolated between
them. This file computes the nodes, and handles the rare events that the kernels leave to Python. The other parts are:

    tracking_state.py      the tracker's data
    tracking_kernels.py    the work for each sample
    tracking_update.py     the work for each window: the estimate of the shift, and the flags
    resonances.py          the estimate of the shift under an ambient load
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edgeforce.errors import InputError
from edgeforce.estimators.guard_state import DIVERGED, FAULT_CHECK, NO_EVENT
from edgeforce.estimators.linear import tracking_kernels as kernels
from edgeforce.estimators.linear.akf import AugmentedKalman, covariance_model, steady_model
from edgeforce.estimators.linear.akf_kernels import CovarianceModel, SteadyModel
from edgeforce.estimators.linear.gains import Gains, gains_at
from edgeforce.estimators.linear.resonances import ResonanceTracker
from edgeforce.estimators.linear.schedule import FOR_EVER, HeldGains, Stage
from edgeforce.estimators.linear.tracking_state import (
    MIDDLE_NODE,
    NODE_SPACING,
    PRIOR_STD,
    WINDOW,
    Filter,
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
from edgeforce.estimators.shifting import ShiftedProblems, ringing_modes
from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.riccati import steady_covariance
from edgeforce.numerics.simd import padded, padded_zeros
from edgeforce.rig.fitted import Tracking
from edgeforce.rig.schema import Rig

_NODES = 2 * MIDDLE_NODE + 1
_MOST_VALUES = 12_000_000  # in one table of nodes: about 100 MB
_MOST_TABLES = 3  # each is for one set of present sensors; this bounds the memory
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


class _Matrices(NamedTuple):
    """What a node holds, in this order. Each user needs only the first so many."""

    # For the side filters.
    constants: Array
    observe: Array
    drive: Array
    force_gain: Array
    # For the estimator on constant gains.
    taps: Array
    # For its covariance recursion.
    recursion_observe: Array
    recursion_rows: Array
    recursion_coupling: Array

    def size_through(self, name: str) -> int:
        """The number of values up to the end of this matrix."""
        return sum(matrix.size for matrix in self[: self._fields.index(name) + 1])

    def views_of(self, flat: Array) -> "_Matrices":
        """`flat`, cut into matrices of the same shapes as these."""
        pieces = np.split(flat, np.cumsum([matrix.size for matrix in self])[:-1])
        return _Matrices(*(piece.reshape(matrix.shape) for piece, matrix in zip(pieces, self, strict=True)))


@dataclass(frozen=True)
class _NodeTable:
    """The matrices at each node, for one set of present sensors. See `Tracker`."""

    present: Array
    nodes: Array
    is_ready: Array
    gains: Gains
    """The steady gains at zero shift."""


class TrackedKalman(AugmentedKalman):
    """The result has one parameter: the shift of the frequencies, in percent."""

    _parameters = 1

    def __init__(self, rig: Rig, problem: Problem | None = None) -> None:
        self._tables: dict[bytes, _NodeTable] = {}
        """Empty while the base class is being built, so the overridden methods then leave the tracker alone."""
        super().__init__(rig, problem)
        if drifts(self._problem, self._problem.settled):
            raise InputError(
                '[tracking] needs a filter that settles, and this one drifts; use prior = "smooth", '
                "or remove [tracking]"
            )
        tracking = rig.tracking or Tracking()
        self._shifted = ShiftedProblems(rig, self._problem)
        self._initial_shift = (tracking.initial or 0.0) / 100
        # A force is found through the stiffness too, which a change of mass leaves as it was.
        self._depends_on_cause = [
            force.kind != "base" and tracking.cause != "modulus" for force in rig.forces
        ]
        self._depends_on_cause += [virtual.kind == "stress" for virtual in rig.virtuals]

        nominal = self._matrices(self._problem, self._schedule.steady_gains)
        self._node_size = sum(matrix.size for matrix in nominal)
        if _NODES * self._node_size > _MOST_VALUES:
            raise InputError(
                "[tracking]: this model is too large to track; shorten delay, or keep fewer modes"
            )
        self._low, self._high, self._main = (self._new_filter(nominal) for _ in range(3))
        main = nominal.views_of(self._main.flat)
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
        self._settings = self._tracker_settings(rig, tracking, nominal)
        self._use(self._table_for(np.ones(self._sensors)))
        for node in range(_NODES):  # now, because a live run cannot wait
            self._compute_node(node)
        self._noise_information = self._information_in_noise(rig)
        self.reset()

    def _tracker_settings(self, rig: Rig, tracking: Tracking, nominal: _Matrices) -> Settings:
        log_poles, _ = ringing_modes(self._problem)
        lowest = max(float(log_poles.imag.min(initial=_FASTEST_MODE)), _SLOWEST_MODE)  # radians per sample
        return Settings(
            high_pass=lowest / _HIGH_PASS_RATIO,
            warm_up=max(2.0 * WINDOW, _WARM_UP_RADIANS / lowest),
            window_seconds=WINDOW / rig.sample_rate,
            limit=tracking.limit / 100,
            side_size=nominal.size_through("force_gain"),
            steady_size=nominal.size_through("taps"),
            shift_column=self._outputs,
            learns_from_innovations=self._resonances is None,
            cause_is_modulus=tracking.cause == "modulus",
        )

    def _matrices(self, problem: Problem, gains: Gains) -> _Matrices:
        recursion = covariance_model(problem, self._pending, self._coupled)
        steady = steady_model(recursion, gains)
        return _Matrices(
            constants=steady.constants,
            observe=steady.observe,
            drive=steady.drive,
            force_gain=padded(gains.taps[0, : self._layout.forces]),
            taps=steady.taps,
            recursion_observe=recursion.observe,
            recursion_rows=recursion.rows,
            recursion_coupling=recursion.coupling,
        )

    def _new_filter(self, nominal: _Matrices) -> Filter:
        flat = padded_zeros(1, self._node_size)[0]
        views = nominal.views_of(flat)
        return Filter(
            flat, SteadyModel(views.observe, views.drive, views.taps, views.constants), views.force_gain
        )

    def _gains(self, problem: Problem, present: Array) -> Gains:
        covariance = steady_covariance(
            problem.transition, problem.observation * present[:, None], problem.noise
        )
        return gains_at(problem, covariance, present, self.delay)

    def _compute_node(self, node: int) -> None:
        problem = self._shifted.at((node - MIDDLE_NODE) * NODE_SPACING)
        matrices = self._matrices(problem, self._gains(problem, self._table.present))
        self._table.nodes[node] = np.concatenate([matrix.ravel() for matrix in matrices])
        self._table.is_ready[node] = 1.0

    def _table_for(self, present: Array) -> _NodeTable:
        """A new table is empty: each node is computed when it is first needed."""
        key = present.tobytes()
        if key not in self._tables:
            if len(self._tables) >= _MOST_TABLES:
                del self._tables[list(self._tables)[1]]  # the first, with every sensor, stays
            nodes = padded_zeros(_NODES, self._node_size)
            self._tables[key] = _NodeTable(
                present, nodes, np.zeros(_NODES), self._gains(self._problem, present)
            )
        return self._tables[key]

    def _use(self, table: _NodeTable) -> None:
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
            self._compute_node(self._state.needed_node)

    def _information_in_noise(self, rig: Rig) -> float:
        """The information about the shift that one window of sensor noise alone seems to give."""
        noise = [(sensor.noise or 0.0) / sensor.scale for sensor in rig.sensors]
        quiet = np.random.default_rng(0).standard_normal((_NOISE_WINDOWS * WINDOW, self._sensors))
        self._update_matrices()
        kernels.run_side_filters(self._tracker, self._problem.sensor_offsets + noise * quiet)
        return abs(self._state.information) / _NOISE_WINDOWS

    def reset(self) -> None:
        if self._tables:
            for array in self._memory:
                array[...] = 0
            for row, depends in zip(self._memory.outputs, self._depends_on_cause, strict=True):
                output_at(row, 0).depends_on_cause = float(depends)
            self._state.shift = self._state.applied = self._initial_shift
            self._state.variance = PRIOR_STD**2
            self._state.noise_information = self._noise_information
            self._use(self._table_for(np.ones(self._sensors)))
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
        self._next_table = self._table_for(self._present())  # once the tracker has caught up
        self._enter(self._schedule.steady)

    def _is_finding_biases(self) -> bool:
        """The steady gains change a bias very slowly, so they would keep an error from the start."""
        gains = gains_at(self._problem, self._joint[:, : self._states], self._present(), self.delay)
        steady = self._table_for(self._present()).gains
        return bool(np.any(gains.variance[-1] > _BIASES_FOUND * steady.variance[-1]))

    def _enter(self, stage: Stage) -> None:
        if stage.held and self._tables:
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
                done += kernels.run_tracked(
                    self._plain_tracker, self._work, self._guard, samples[done:], table[done:]
                )
                if self._guard_state.event == DIVERGED:
                    self._restart(table[done - 1])
                if done == len(samples) or self._guard_state.event == FAULT_CHECK:
                    break
                self._guard_state.event = NO_EVENT
            done += self._fill_slowly(samples[done:], table[done:])
        if self._detector:
            self._detector.shift = self._state.applied
        return done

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
