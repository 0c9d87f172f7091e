"""`akf` on a structure whose frequencies move together, as they do with the temperature."""

from dataclasses import dataclass

import numpy as np

from edgeforce.errors import InputError
from edgeforce.estimators import guard
from edgeforce.estimators.linear import tracking_kernels as kernels
from edgeforce.estimators.linear.akf import AugmentedKalman, covariance_model, steady_model
from edgeforce.estimators.linear.akf_kernels import CovarianceModel, SteadyModel
from edgeforce.estimators.linear.gains import Gains, gains_at
from edgeforce.estimators.linear.resonances import ResonanceTracker
from edgeforce.estimators.linear.schedule import FOR_EVER, HeldGains, Stage
from edgeforce.estimators.problem import Problem, drifts
from edgeforce.estimators.result import Result
from edgeforce.estimators.shifting import ShiftedProblems, ringing_modes
from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.riccati import steady_covariance
from edgeforce.numerics.simd import padded, padded_zeros
from edgeforce.rig.fitted import Tracking
from edgeforce.rig.schema import Rig

_NODES = 2 * kernels.MIDDLE_NODE + 1
_MOST_VALUES, _MOST_TABLES = 12_000_000, 3
_NOISE_WINDOWS = 16
_LONGEST_OPENING, _OPENING_WORK = 1 << 17, 1e8  # samples; multiply-adds a second


@dataclass(frozen=True)
class _Table:
    """The matrices at each node, for one set of sensors."""

    present: Array
    nodes: Array
    is_ready: Array
    gains: Gains
    """At the shift that was in use when the table was made."""


class TrackedKalman(AugmentedKalman):
    """Its one parameter is the shift of the frequencies, in percent. See `tracking_kernels`."""

    _parameters = 1

    def __init__(self, rig: Rig, problem: Problem | None = None) -> None:
        self._tables: dict[bytes, _Table] = {}
        super().__init__(rig, problem)
        if drifts(self._problem, self._problem.settled):
            raise InputError(
                '[tracking] needs a filter that settles, and this one drifts; use prior = "smooth", or remove it'
            )
        self.shifted = ShiftedProblems(rig, self._problem)
        settings = rig.tracking or Tracking()
        self._initial, self._forces = (settings.initial or 0.0) / 100, len(rig.forces)
        # A force is found through the stiffness too, which a change of mass leaves as it was.
        self._follows_cause = [force.kind != "base" and settings.cause != "modulus" for force in rig.forces]
        self._follows_cause += [virtual.kind == "stress" for virtual in rig.virtuals]
        self._shapes = [part.shape for part in self._parts(self._problem, self._schedule.steady_gains)]
        self._ends = np.cumsum([rows * columns for rows, columns in self._shapes])
        if _NODES * self._ends[-1] > _MOST_VALUES:
            raise InputError(
                "[tracking]: this model is too large to track; shorten delay, or keep fewer modes"
            )
        self._filters = [self._new_filter() for _ in range(3)]
        constants, _, _, _, _, *recursion = self._views(self._filters[2].flat)
        self._model = CovarianceModel(*recursion, self._model.noise, constants)  # type: ignore[call-arg]
        self._memory = padded_zeros(kernels.ROWS, max(self._work.shape[1], kernels.SCALAR_COUNT))
        self._own = self._memory[kernels.SCALARS]
        is_ambient = any(force.is_ambient for force in rig.forces)
        self._resonances = ResonanceTracker(self._problem, kernels.FIRST_DOUBT**2) if is_ambient else None
        work = self._states**2 * (self._sensors + 4) * rig.sample_rate
        self._longest_opening = _LONGEST_OPENING * (work < _OPENING_WORK and bool(self._problem.bias_states))
        self._settings = self._tracker_settings(rig, settings)
        self._use(self._table_for(np.ones(self._sensors)))
        for node in range(_NODES):  # now, because a live run cannot wait
            self._work_out(node)
        self._noise_information = self._information_in_noise(rig)
        self.reset()

    def _tracker_settings(self, rig: Rig, tracking: Tracking) -> Array:
        lowest = max(ringing_modes(self._problem)[0].imag.min(initial=0.5), 2e-3)  # radians a sample
        settings = np.zeros(kernels.SETTING_COUNT)
        settings[kernels.IS_MODULUS] = tracking.cause == "modulus"
        settings[kernels.LEARNS] = self._resonances is None
        settings[[kernels.HIGH_PASS, kernels.WARM_UP]] = lowest / 5, max(2 * kernels.WINDOW, 20 / lowest)
        settings[[kernels.WINDOW_SECONDS, kernels.LIMIT]] = (
            kernels.WINDOW / rig.sample_rate,
            tracking.limit / 100,
        )
        settings[[kernels.SIDE_SIZE, kernels.STEADY_SIZE, kernels.SHIFT_COLUMN]] = (
            *self._ends[3:5],
            self._outputs,
        )
        return settings

    def _parts(self, problem: Problem, gains: Gains) -> list[Array]:
        """What the tracker's filters need, then the estimator's taps, then what the covariance recursion needs."""
        model = covariance_model(problem, self._pending, self._coupled)
        observe, drive, taps, constants = steady_model(model, gains)
        return [constants, observe, drive, padded(gains.taps[0, : self._forces]), taps, *model[:3]]

    def _views(self, flat: Array) -> list[Array]:
        return [
            part.reshape(shape)
            for part, shape in zip(np.split(flat, self._ends[:-1]), self._shapes, strict=True)
        ]

    def _new_filter(self) -> kernels.Filter:
        flat = padded_zeros(1, self._ends[-1])[0]
        constants, observe, drive, nowcast, taps = self._views(flat)[:5]
        return kernels.Filter(flat, SteadyModel(observe, drive, taps, constants), nowcast)

    def _gains(self, problem: Problem, present: Array) -> Gains:
        covariance = steady_covariance(
            problem.transition, problem.observation * present[:, None], problem.noise
        )
        return gains_at(problem, covariance, present, self.delay)

    def _work_out(self, node: int) -> None:
        problem = self.shifted.at((node - kernels.MIDDLE_NODE) * kernels.NODE_SPACING)
        parts = self._parts(problem, self._gains(problem, self._table.present))
        self._table.nodes[node], self._table.is_ready[node] = np.concatenate([p.ravel() for p in parts]), 1.0

    def _table_for(self, present: Array) -> _Table:
        key = present.tobytes()
        if key not in self._tables:
            if len(self._tables) >= _MOST_TABLES:
                del self._tables[list(self._tables)[1]]  # the first, with every sensor, stays
            nodes = padded_zeros(_NODES, self._ends[-1])
            self._tables[key] = _Table(present, nodes, np.zeros(_NODES), self._gains(self._problem, present))
        return self._tables[key]

    def _use(self, table: _Table) -> None:
        self._table = self._next_table = table
        low, high, main = self._filters
        self._tracker = kernels.Tracker(
            table.nodes, table.is_ready, table.present, low, high, main, self._memory, self._settings
        )
        self._own[kernels.BLENDED] = np.nan

    def _retune(self) -> None:
        while not kernels.retune(self._tracker, True):
            self._work_out(int(self._own[kernels.NEEDED_NODE]))

    def _information_in_noise(self, rig: Rig) -> float:
        """What a window of the sensors' noise alone seems to tell of the shift."""
        noise = [(sensor.noise or 0.0) / sensor.scale for sensor in rig.sensors]
        quiet = np.random.default_rng(0).standard_normal((_NOISE_WINDOWS * kernels.WINDOW, self._sensors))
        self._retune()
        kernels.observe(self._tracker, self._problem.sensor_offsets + noise * quiet)
        return abs(float(self._own[kernels.INFORMATION])) / _NOISE_WINDOWS

    def reset(self) -> None:
        if self._tables:
            self._memory[:] = 0.0
            self._memory[kernels.FOLLOWS_CAUSE, : self._outputs] = self._follows_cause
            self._own[[kernels.SHIFT, kernels.APPLIED]] = self._initial
            self._own[[kernels.VARIANCE, kernels.NOISE_INFORMATION]] = (
                kernels.FIRST_DOUBT**2,
                self._noise_information,
            )
            self._use(self._table_for(np.ones(self._sensors)))
            if self._resonances:
                self._resonances.reset()
        super().reset()

    def finish(self) -> Result:
        memory, resonances, self._resonances = self._memory.copy(), self._resonances, None
        tail = super().finish()
        self._resonances = resonances
        self._memory[:], self._own[kernels.BLENDED] = memory, np.nan
        return tail

    def _plan_opening(self) -> None:
        """The gains follow the shift, so the recursion leads straight to the steady ones."""

    def _review(self) -> None:
        age = self._stage.age + self._stage.length
        if self._stage.since_start and age < self._longest_opening and self._is_finding_biases():
            self._enter(Stage(age // 2, age, since_start=True))
            return
        self._next_table = self._table_for(self._present())  # once the tracker has caught up
        self._enter(self._schedule.steady)

    def _is_finding_biases(self) -> bool:
        """The steady gains move a bias so slowly that they would keep what the start got wrong."""
        gains = gains_at(self._problem, self._joint[:, : self._states], self._present(), self.delay)
        steady = self._table_for(self._present()).gains
        return bool(np.any(gains.variance[-1] > 1.5 * steady.variance[-1]))

    def _enter(self, stage: Stage) -> None:
        if stage.held and self._tables:
            stage = Stage(FOR_EVER, held=HeldGains(self._next_table.gains, self._filters[2].model))
        super()._enter(stage)

    def _advance(self, samples: Array, table: Array) -> int:
        if self._own[kernels.BLENDED] != self._own[kernels.APPLIED] or not self._stage.held:
            self._retune()
        return super()._advance(samples, table)

    def _fill(self, samples: Array, table: Array) -> int:
        if not (resonances := self._resonances):
            return self._fill_tracked(samples, table)
        done = 0
        while done < len(samples) and self._guard[guard.EVENT] != guard.AUDIT:
            taken = self._fill_tracked(samples[done : done + resonances.room], table[done:])
            resonances.take(samples[done : done + taken])
            done += taken
            if not resonances.room:
                own = self._own
                own[kernels.SHIFT], own[kernels.VARIANCE], jump = resonances.corrected(
                    own[kernels.SHIFT], own[kernels.VARIANCE]
                )
                if jump > kernels.SUDDEN:
                    own[kernels.ALARM] = kernels.ALARM_SECONDS
        return done

    def _fill_tracked(self, samples: Array, table: Array) -> int:
        done = 0
        while done < len(samples) and self._guard[guard.EVENT] != guard.AUDIT:
            if self._stage.held and self._trial is None:
                done += kernels.run_tracked(
                    self._tracker, self._work, self._guard, samples[done:], table[done:]
                )
                if self._guard[guard.EVENT] == guard.DIVERGED:
                    self._restart(table[done - 1])
                if done == len(samples) or self._guard[guard.EVENT] == guard.AUDIT:
                    break
                self._guard[guard.EVENT] = guard.NO_EVENT
            done += self._fill_slowly(samples[done:], table[done:])
        if self._audit:
            self._audit.shift = float(self._own[kernels.APPLIED])
        return done

    def _fill_slowly(self, samples: Array, table: Array) -> int:
        """As far as the tracker's matrices stay what they are."""
        room = kernels.WINDOW - int(self._own[kernels.POSITION])
        done = super()._fill(
            samples[: 1 if self._stage.held or self._trial else min(room, self._left)], table
        )
        if self._own[kernels.BLENDED] != self._own[kernels.APPLIED]:
            self._retune()
        kernels.follow(self._tracker, self._guard, samples[:done], table[:done])
        is_catching_up = done == room and int(self._own[kernels.FLAGS]) & Status.SETTLING
        if is_catching_up and self._stage.since_start and self._longest_opening:
            self._doubt_biases()  # they were found with the wrong frequencies
        if self._next_table is not self._table:
            self._use(self._next_table)
        return done
