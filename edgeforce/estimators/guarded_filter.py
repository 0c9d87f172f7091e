"""Runs a method's kernel, and deals with the rare events at which the guard stops it: glitches and divergence."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from edgeforce.estimators.fault_detector import FaultDetector
from edgeforce.estimators.glitches import (
    LONGEST_BURST,
    LONGEST_SPIKE,
    TRIAL_SAMPLES,
    GlitchTrial,
    Innovation,
)
from edgeforce.estimators.guard import LARGEST_READING, gate_threshold
from edgeforce.estimators.guard_setup import mark_restart, new_guard
from edgeforce.estimators.guard_state import (
    DIVERGED,
    FAULT_CHECK,
    GATE_NORMAL,
    GATE_OPEN,
    GATE_SHUT,
    NO_EVENT,
    STATE_AT,
    SUSPECT,
    controls_of,
    state_of,
)
from edgeforce.estimators.result import NIS_COLUMN, STATUS_COLUMN, Layout
from edgeforce.estimators.status import Status
from edgeforce.estimators.taught import TaughtChannel
from edgeforce.numerics.arrays import Array
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.schema import Rig

_ORDINARY_JUMP = 100.0  # times the gate's NIS: a load ten times that which reaches the gate


def _count_present(sample: Array) -> int:
    return int(np.sum(np.abs(sample) < LARGEST_READING))


class GuardedFilter(ABC):
    """A method supplies `_advance`, `_start`, `_arrays` and `_suspect_innovation`.

    Here a `sample` is `(1, sensors)` and a `row` is `(1, columns)`, as a kernel takes them.
    """

    delay: int
    """Samples by which the results lag the input."""
    _chance_coupling = 0.0
    """The share of a jump's NIS that the method's own random errors may pass on to the other sensors."""

    def __init__(self, rig: Rig, delay: int, sensor_factors: Array, parameters: int) -> None:
        self.delay = delay
        self._sensors = len(rig.sensors)
        self._sensor_factors = sensor_factors
        self._layout = Layout(len(rig.forces), len(rig.virtuals), parameters)
        self._new_guard = new_guard(rig, self._layout, delay)
        self._guard = self._new_guard.copy()
        self._guard_controls = controls_of(self._guard)
        self._guard_state = state_of(self._guard)
        self._is_ambient = all(force.is_ambient for force in rig.forces)
        self._longest_burst = min(round(LONGEST_BURST * rig.sample_rate), LONGEST_SPIKE)
        self._motion_sensors = [
            at for at, sensor in enumerate(rig.sensors) if not KINDS[sensor.kind].sees_steady_load
        ]
        self._trial: GlitchTrial | None = None
        self._detector: FaultDetector | None = None
        self._taught: Sequence[TaughtChannel] = ()
        self._unused_row = np.zeros((1, self._layout.width))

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

    def _save(self) -> Any:
        return [array.copy() for array in (self._guard[STATE_AT:], *self._arrays())]

    def _restore(self, saved: Any) -> None:
        for array, copy in zip((self._guard[STATE_AT:], *self._arrays()), saved, strict=True):
            array[...] = copy

    def _fill(self, samples: Array, table: Array) -> int:
        """Write a row for each sample. Returns how many it took: all, unless the guard stops with FAULT_CHECK."""
        left = total = len(samples)
        while left:
            if self._trial is None:
                done = self._advance(samples, table)
                event = self._guard_state.event
                if done == left and not (event or self._taught):  # nearly always, and `step` must be quick
                    return total
            else:
                self._continue_trial(self._trial, samples[:1], table[:1])
                done, event = 1, NO_EVENT
            if event == SUSPECT:
                self._open_trial(samples[done : done + 1], table[done : done + 1])
                done += 1
            elif event == DIVERGED:
                self._restart(table[done - 1])
            if self._taught and done:
                self._apply_taught(samples[:done], table[:done])
            left -= done
            if event == FAULT_CHECK or not left:
                break
            samples, table = samples[done:], table[done:]
        return total - left

    def _apply_taught(self, samples: Array, table: Array) -> None:
        """A sensor on trial for a glitch in the last of these samples counts as missing there."""
        trial = self._trial
        if trial and (trial.is_spike or (not trial.samples and len(trial.suspects) == 1)):
            samples = samples.copy()
            samples[-1, trial.suspects] = np.nan
        for channel in self._taught:
            channel.apply(samples, table)

    def _restart(self, row: Array) -> None:
        """After divergence. `row` is `(columns,)`."""
        age = self._guard_state.age
        self._guard[STATE_AT:] = self._new_guard[STATE_AT:]
        self._guard_state.age = age  # the sensors have drifted for so long
        self._trial = None
        self._start()
        mark_restart(self._guard)
        row[:] = np.nan
        row[STATUS_COLUMN] = Status.RESTARTED

    def _take(self, sample: Array, row: Array, flags: int = 0) -> None:
        """Take one sample, however large its innovation is."""
        state = self._guard_state
        state.gate_mode, state.extra_flags = GATE_OPEN, flags
        while not self._advance(sample, row):
            pass
        state.gate_mode, state.extra_flags = GATE_NORMAL, 0
        if state.event == DIVERGED:
            self._restart(row[0])

    def _take_as_outlier(self, sample: Array, cleaned: Array, row: Array) -> None:
        """Take `cleaned` in the place of `sample`."""
        has_gap = _count_present(sample) < sample.size
        self._take(cleaned, row, Status.OUTLIER | (Status.MISSING if has_gap else 0))

    def _take_without(self, sensors: list[int], sample: Array, row: Array) -> None:
        rest = sample.copy()
        rest[:, sensors] = np.nan
        self._take_as_outlier(sample, rest, row)

    def _peek(self, sample: Array) -> Innovation:
        """The sample's innovation, without taking it."""
        state = self._guard_state
        state.gate_mode = GATE_SHUT
        while state.event != SUSPECT:
            self._advance(sample, self._unused_row)
        state.gate_mode, state.event = GATE_NORMAL, NO_EVENT
        return self._suspect_innovation()

    def _open_trial(self, sample: Array, row: Array) -> None:
        """Take a suspect sample both ways: as real, and with its glitch removed. The filter is left at the second."""
        self._guard_state.event = NO_EVENT
        present = _count_present(sample)
        threshold = gate_threshold(self._guard, present)
        innovation = self._suspect_innovation()
        suspects = innovation.suspects(threshold)
        could_be_force = innovation.could_be_force(threshold, suspects)
        if self._is_ambient and could_be_force and innovation.nis < _ORDINARY_JUMP * threshold:
            self._take(sample, row)  # every axle that comes on is such a jump
            return

        before = self._save()
        real_row = np.empty_like(row)
        self._take(sample, real_row, Status.SURPRISE)
        as_real = self._save()
        self._restore(before)
        repaired = sample - innovation.explained_by_sensors(suspects) / self._sensor_factors
        self._take_as_outlier(sample, repaired, row)
        self._trial = trial = GlitchTrial(
            as_real=as_real,
            as_glitch=self._save(),
            suspects=suspects,
            threshold=threshold,
            present=present,
            began_as_no_force=innovation.is_no_force(threshold, suspects),
            jump=innovation.nis,
        )
        if self._is_ambient and len(suspects) == present:
            # No sensor is left to compare with, as after lightning. But traffic or wind cannot bend a mass at once.
            trial.is_spike = innovation.without(self._motion_sensors) > _ORDINARY_JUMP * threshold
            trial.longest = self._longest_burst
        # With no look-ahead this row cannot wait for the verdict, and an impact must not lose its first sample.
        if self.delay == 0 and could_be_force and not trial.is_spike:
            row[:] = real_row

    def _continue_trial(self, trial: GlitchTrial, sample: Array, row: Array) -> None:
        """Take a further sample under both hypotheses, and leave the filter at the more likely one."""
        self._restore(trial.as_glitch)
        innovation = self._peek(sample)
        if trial.is_spike:
            self._continue_spike(trial, innovation, sample, row)
            return
        others_nis = innovation.without(trial.suspects)
        has_others = len(trial.suspects) < trial.present
        jump_goes_on = has_others and others_nis <= trial.threshold < innovation.nis
        if jump_goes_on:
            self._take_without(trial.suspects, sample, row)
        else:
            self._take(sample, row)
        trial.as_glitch = self._save()

        self._restore(trial.as_real)
        if jump_goes_on:
            self._weigh_lasting_jump(trial, innovation, others_nis, sample)
        real_row = np.empty_like(row)
        self._take(sample, real_row, Status.SURPRISE if jump_goes_on else 0)
        trial.as_real = self._save()

        trial.samples += 1
        is_over = trial.samples >= TRIAL_SAMPLES
        # Until the verdict, a jump that goes on counts as load.
        if not trial.is_spike and (
            jump_goes_on or trial.is_real(real_row[0, NIS_COLUMN], row[0, NIS_COLUMN])
        ):
            row[:] = real_row
            self._trial = trial if jump_goes_on and not is_over else None
        else:
            self._restore(trial.as_glitch)
            self._trial = trial if trial.is_spike or not is_over else None

    def _weigh_lasting_jump(
        self, trial: GlitchTrial, innovation: Innovation, others_nis: float, sample: Array
    ) -> None:
        """Only the suspects are off, and they stay off. It is a spike if the others do not move as a load would."""
        trial.jump = max(trial.jump, innovation.nis)
        by_chance = self._chance_coupling * trial.jump
        trial.weigh_others(self._peek(sample).without(trial.suspects) - by_chance, others_nis)
        if trial.began_as_no_force and innovation.is_no_force(trial.threshold, trial.suspects):
            trial.is_spike = True
        self._restore(trial.as_real)
        if trial.is_spike and self._detector:
            self._detector.note_spike()

    def _continue_spike(self, trial: GlitchTrial, innovation: Innovation, sample: Array, row: Array) -> None:
        """Leave the suspects out until they return to what the others predict."""
        trial.samples += 1
        suspects_nis = innovation.nis - innovation.without(trial.suspects)
        has_returned = suspects_nis <= gate_threshold(self._guard, _count_present(sample))
        self._restore(trial.as_glitch)
        self._trial = None
        if has_returned:
            self._take(sample, row)
        elif trial.samples >= trial.longest and not (
            self._detector and self._detector.leaves_out(trial.suspects)
        ):
            self._take(sample, row, Status.SURPRISE)
        else:
            self._trial = trial
            self._take_without(trial.suspects, sample, row)
            trial.as_glitch = self._save()
