"""The interface of every method, and the handling of rare events that they share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from edgeforce.estimators import guard
from edgeforce.estimators.audit import Audit, Isolation
from edgeforce.estimators.glitches import LONGEST_BURST, LONGEST_SPIKE, TRIAL_SAMPLES, Innovation, Trial
from edgeforce.estimators.inputs import Inputs
from edgeforce.estimators.result import Layout, Result
from edgeforce.estimators.scale_priors import scale_uncertainty
from edgeforce.estimators.status import Status
from edgeforce.estimators.taught import TaughtChannel
from edgeforce.numerics.arrays import Array
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.schema import Rig

_ORDINARY_JUMP = 100.0  # times the gate's NIS: a load ten times that which reaches the gate


class Estimator(ABC):
    """Estimates forces sample by sample in fixed memory. The result never depends on how samples are blocked.

    Samples are at the rig's `sample_rate`, a column for each sensor in the rig's order, as recorded (in the
    sensor's `unit`, before `offset` and `scale`). NaN or a masked value is missing. A DataFrame or a dict is read
    by name. A column follows for each force with `known = true`, in its SI unit, and then one for each thermometer
    that the sensors name, in degrees Celsius.
    Use an estimator from one thread.

    A method supplies `_advance`, `_start`, `_arrays` and `_suspect_innovation`, and ends its constructor with `reset`.
    """

    delay: int
    """Samples by which the results lag the input."""
    _chance_coupling = 0.0
    """The share of a jump's NIS that the method's own random errors may pass on to the other sensors."""

    def __init__(self, rig: Rig, delay: int, sensor_factors: Array, parameters: int = 0) -> None:
        """`sensor_factors` turn recorded values into the scaling of the method's innovations."""
        self.delay = delay
        self._sensors, self._sensor_factors = len(rig.sensors), sensor_factors
        self._layout = Layout(len(rig.forces), len(rig.virtuals), parameters)
        self._new_guard = guard.new_guard(rig, self._layout, delay)
        self._guard = self._new_guard.copy()
        self._is_ambient = all(force.is_ambient for force in rig.forces)
        self._longest_burst = min(round(LONGEST_BURST * rig.sample_rate), LONGEST_SPIKE)
        self._motion_sensors = [
            at for at, sensor in enumerate(rig.sensors) if not KINDS[sensor.kind].sees_steady_load
        ]
        self._scale_uncertainties = [scale_uncertainty(rig, virtual) for virtual in rig.virtuals]
        self._trial: Trial | None = None
        self._inputs = Inputs(rig.sensors)
        self._audit: Audit | None = None
        self._taught: Sequence[TaughtChannel] = ()
        self._sample, self._row = np.zeros((1, self._sensors)), np.zeros((1, self._layout.width))
        self._unused_row = self._row.copy()
        self._row_forces = self._row[0, : self._layout.forces]

    @property
    def isolations(self) -> Sequence[Isolation]:
        """The latest times that a sensor was left out for disagreeing with the others, or taken back."""
        return self._audit.isolations if self._audit else ()

    @property
    def isolated(self) -> list[int]:
        """The sensors that are left out now, by their places in the rig's order."""
        return self._audit.isolated.copy() if self._audit else []

    def process(self, block: ArrayLike) -> Result:
        """Estimate from `(samples, sensors)`. The first `delay` rows of a run lie before its start."""
        samples = self._inputs.block(block)
        table = np.empty((len(samples), self._layout.width))
        self._estimate(samples, table)
        return Result(table, self._layout)

    def step(self, sample: ArrayLike) -> Array:
        """Estimate from one sample `(sensors,)`; returns the forces `(forces,)` in N, `delay` samples behind."""
        self._sample[...] = self._inputs.sample(sample)
        self._estimate(self._sample, self._row)
        return self._row_forces.copy()

    def finish(self) -> Result:
        """The last `delay` rows of a record, from the samples that there are. The estimator can go on."""
        saved, trial, self._trial = self._save(), self._trial, None
        taught = [(array, array.copy()) for channel in self._taught for array in channel.arrays]
        table = np.empty((self.delay, self._layout.width))
        above, self._guard[guard.AUDIT_ABOVE] = self._guard[guard.AUDIT_ABOVE], np.inf
        self._fill(np.full((self.delay, self._sensors), np.nan), table)
        self._restore(saved)
        for array, copy in taught:
            array[...] = copy
        self._trial, self._guard[guard.AUDIT_ABOVE] = trial, above
        return Result(table, self._layout)

    def reset(self) -> None:
        """Forget every sample."""
        self._guard[:] = self._new_guard
        self._trial = None
        self._inputs.reset()
        for array in (array for channel in self._taught for array in channel.arrays):
            array[...] = 0.0
        if self._audit:
            self._audit.reset()
        self._start()

    @abstractmethod
    def _advance(self, samples: Array, table: Array) -> int:
        """Run the kernel, writing a row of `table` for each sample; return how many it took.

        It stops early when the guard says so, and may for its own reasons. It is then called again.
        """

    @abstractmethod
    def _start(self) -> None:
        """Put the filter in its initial state."""

    @abstractmethod
    def _arrays(self) -> Sequence[Array]:
        """Every array that carries something from one sample to the next."""

    @abstractmethod
    def _suspect_innovation(self) -> Innovation:
        """The sample at which the kernel has just stopped as suspect."""

    def _flag_every_row(self, flags: Status) -> None:
        """For a fault of the rig that no sample can mend."""
        lasting = int(self._new_guard[guard.LASTING_FLAGS]) | flags
        self._new_guard[guard.LASTING_FLAGS] = self._guard[guard.LASTING_FLAGS] = lasting
        if self._audit:
            self._audit.flag_every_row(flags)

    def _allow_isolation(self, allowed: bool) -> None:
        """Not while the sources' clocks are being aligned: a late sensor is then no faulty one."""
        if self._audit:
            self._audit.may_isolate = allowed

    def _promise(self, rig: Rig) -> None:
        """Take the bands and the usual NIS from another `[fit]`, without working out the gains again."""
        self._new_guard[:] = guard.new_guard(rig, self._layout, self.delay)

    def _equip(self, inputs: Inputs, drift: Array, audit: Audit | None) -> None:
        """What a method has only as a user runs it. `drift` is each output's error from an hour of sensor drift."""
        self._inputs, self._audit = inputs, audit
        self._new_guard[guard.DUMMIES] = inputs.dummies
        guard.set_hidden_errors(self._new_guard, drift, self._scale_uncertainties)
        self.reset()

    def _save(self) -> Any:
        return [array.copy() for array in (self._guard[len(guard.CONTROLS) :], *self._arrays())]

    def _restore(self, saved: Any) -> None:
        for array, copy in zip((self._guard[len(guard.CONTROLS) :], *self._arrays()), saved, strict=True):
            array[...] = copy

    def _estimate(self, samples: Array, table: Array) -> None:
        audit = self._audit
        if audit is None:
            self._fill(samples, table)
            return
        while len(samples):
            part = samples if len(samples) <= audit.room else samples[: audit.room]
            done = self._fill(audit.screened(part), table)
            if done == len(samples):
                audit.took(samples)
                return
            audit.took(samples[:done])
            samples, table = samples[done:], table[done:]

    def _fill(self, samples: Array, table: Array) -> int:
        """Returns how many samples it took: all, unless the guard asks for an audit."""
        left = total = len(samples)
        while left:
            asks_for_audit = False
            if self._trial is not None:
                self._continue_trial(self._trial, samples[:1], table[:1])
                done = 1
            else:
                done = self._advance(samples, table)
                event = self._guard[guard.EVENT]
                if event == guard.SUSPECT:
                    self._open_trial(samples[done : done + 1], table[done : done + 1])
                    done += 1
                elif event == guard.DIVERGED:
                    self._restart(table[done - 1])
                else:
                    asks_for_audit = bool(event)
            if self._taught and done:
                self._apply_taught(samples[:done], table[:done])
            if asks_for_audit:
                return total - left + done
            if left := left - done:
                samples, table = samples[done:], table[done:]
        return total

    def _apply_taught(self, samples: Array, table: Array) -> None:
        """A sensor on trial for a glitch in the last of these samples counts as missing there."""
        if (trial := self._trial) and (trial.is_spike or (not trial.samples and len(trial.culprits) == 1)):
            samples = samples.copy()
            samples[-1, trial.culprits] = np.nan
        for channel in self._taught:
            channel.apply(samples, table)

    def _restart(self, row: Array) -> None:
        kept = [*guard.CONTROLS, guard.AGE]
        self._guard[:], self._guard[kept] = self._new_guard, self._guard[kept]
        self._trial = None
        self._start()
        guard.distrust(self._guard)
        row[:-1], row[-1] = np.nan, Status.RESTARTED

    def _take(self, sample: Array, row: Array, flags: int = 0) -> None:
        """Take one sample with the gate open."""
        self._guard[guard.GATE_OPEN], self._guard[guard.EXTRA_FLAGS] = 1.0, flags
        while not self._advance(sample, row):
            pass
        self._guard[guard.GATE_OPEN] = self._guard[guard.EXTRA_FLAGS] = 0.0
        if self._guard[guard.EVENT] == guard.DIVERGED:
            self._restart(row[0])

    def _peek(self, sample: Array) -> Innovation:
        """The sample's innovation, without taking it."""
        self._guard[guard.GATE_OPEN] = guard.STOP_ALWAYS
        while self._guard[guard.EVENT] != guard.SUSPECT:
            self._advance(sample, self._unused_row)
        self._guard[guard.GATE_OPEN], self._guard[guard.EVENT] = 0.0, guard.NO_EVENT
        return self._suspect_innovation()

    def _threshold(self, sample: Array) -> float:
        return guard.threshold(self._guard, int(np.sum(np.abs(sample) < guard.LARGEST_READING)))

    def _set_aside(self, sample: Array, row: Array, sensors: list[int]) -> None:
        """Take the sample without these sensors."""
        is_whole, rest = np.all(np.abs(sample) < guard.LARGEST_READING), sample.copy()
        rest[:, sensors] = np.nan
        self._take(rest, row, Status.OUTLIER | (0 if is_whole else Status.MISSING))

    def _open_trial(self, sample: Array, row: Array) -> None:
        self._guard[guard.EVENT] = guard.NO_EVENT
        present = int(np.sum(np.abs(sample) < guard.LARGEST_READING))
        threshold = guard.threshold(self._guard, present)
        innovation = self._suspect_innovation()
        culprits = innovation.culprits(threshold)
        could_be_force = innovation.could_be_force(threshold, culprits)
        if self._is_ambient and could_be_force and innovation.nis < _ORDINARY_JUMP * threshold:
            self._take(sample, row)  # every axle that comes on is such a jump
            return
        repaired = sample - innovation.explained_by_sensors(culprits) / self._sensor_factors
        before, real_row = self._save(), np.empty_like(row)
        self._take(sample, real_row, Status.SURPRISE)
        as_real = self._save()
        self._restore(before)
        self._take(repaired, row, Status.OUTLIER | (0 if present == sample.size else Status.MISSING))
        is_no_force = innovation.is_no_force(threshold, culprits)
        self._trial = Trial(as_real, self._save(), culprits, threshold, present, is_no_force, innovation.nis)
        if self._is_ambient and len(culprits) == present:
            # No sensor is left to bear witness, as after lightning. But traffic or wind cannot bend a mass at once.
            self._trial.is_spike = innovation.without(self._motion_sensors) > _ORDINARY_JUMP * threshold
            self._trial.longest = self._longest_burst
        # With no look-ahead this row cannot wait for the verdict, and an impact must not lose its first sample.
        if self.delay == 0 and could_be_force and not self._trial.is_spike:
            row[:] = real_row

    def _continue_trial(self, trial: Trial, sample: Array, row: Array) -> None:
        self._restore(trial.as_glitch)
        innovation = self._peek(sample)
        if trial.is_spike:
            self._continue_spike(trial, innovation, sample, row)
            return
        others = innovation.without(trial.culprits)
        goes_on = others <= trial.threshold < innovation.nis and len(trial.culprits) < trial.present
        if goes_on:
            self._set_aside(sample, row, trial.culprits)
        else:
            self._take(sample, row)
        trial.as_glitch, real_row = self._save(), np.empty_like(row)
        self._restore(trial.as_real)
        if goes_on:
            trial.jump = max(trial.jump, innovation.nis)
            by_chance = self._chance_coupling * trial.jump
            trial.weigh_others(self._peek(sample).without(trial.culprits) - by_chance, others)
            trial.is_spike |= trial.began_as_no_force and innovation.is_no_force(
                trial.threshold, trial.culprits
            )
            self._restore(trial.as_real)
            if trial.is_spike and self._audit:
                self._audit.note_spike()
        self._take(sample, real_row, Status.SURPRISE if goes_on else 0)
        trial.samples += 1
        is_over = trial.samples >= TRIAL_SAMPLES
        if not trial.is_spike and (goes_on or trial.is_real(real_row[0, -2], row[0, -2])):
            # While in doubt, a jump that goes on counts as load.
            row[:], trial.as_real = real_row, self._save()
            self._trial = trial if goes_on and not is_over else None
        else:
            trial.as_real = self._save()
            self._restore(trial.as_glitch)
            self._trial = trial if trial.is_spike or not is_over else None

    def _continue_spike(self, trial: Trial, innovation: Innovation, sample: Array, row: Array) -> None:
        """Leave the culprits out until they return to what the others predict."""
        trial.samples += 1
        has_returned = innovation.nis - innovation.without(trial.culprits) <= self._threshold(sample)
        self._restore(trial.as_glitch)
        self._trial = None
        if has_returned:
            self._take(sample, row)
        elif trial.samples >= trial.longest and not (self._audit and self._audit.leaves_out(trial.culprits)):
            self._take(sample, row, Status.SURPRISE)
        else:
            self._trial = trial
            self._set_aside(sample, row, trial.culprits)
            trial.as_glitch = self._save()
