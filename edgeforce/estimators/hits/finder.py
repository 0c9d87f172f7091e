"""The estimator for hits whose place is unknown. Between hits the force is zero, and its place NaN."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.linalg

from edgeforce.errors import InputError
from edgeforce.estimators.base import Estimator
from edgeforce.estimators.glitches import Innovation
from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.estimators.hits import watching
from edgeforce.estimators.hits.window import Fit, WindowModel
from edgeforce.estimators.problem import loudest_of_kind, noise_floor, require_levels
from edgeforce.estimators.result import Result
from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.riccati import steady_covariance
from edgeforce.rig.beam import beam_place
from edgeforce.rig.imported import Measured
from edgeforce.rig.schema import Rig
from edgeforce.structures.building import assemble
from edgeforce.structures.discrete import DiscreteModel, discrete_model, sampled_modes
from edgeforce.structures.ports import point_force, possible_places

MAX_CANDIDATES = 500
_ALONG_A_BEAM, _STRIDE = 385, 8
_SHORTEST, _LONGEST = 48, 160  # samples after the trigger in which a force may act
_RINGING = 32  # samples after those, which tell a late force from the model's faults
_QUIET, _EARLY = 40, 16  # samples before it: with no force, and in which the force may have begun unnoticed
_FOLLOWS_IN, _OFFSET_FOLLOWS_IN = 40.0, 2000.0  # samples
_LEAST_FLOOR, _MOST_FLOOR = 0.005, 0.03
_CONVINCING = 100.0  # squared noises that a hit must explain
_POOR_FIT, _NO_FIT = 0.1, 0.5  # shares of the readings that it leaves unexplained


class HitFinder(Estimator):
    """The result's one parameter is the place: metres along a beam, or the candidate's number from 1."""

    def __init__(self, rig: Rig) -> None:
        require_levels(rig)
        self._rig, force, sensors = rig, rig.forces[0], len(rig.sensors)
        self._model, self._places = _candidate_model(rig)
        self._after = _RINGING + int(
            np.clip(4 * rig.sample_rate / (force.bandwidth or math.inf), _SHORTEST, _LONGEST)
        )
        self._noise = noise = np.array([(sensor.noise or 0.0) * sensor.to_si for sensor in rig.sensors])
        self._window = WindowModel(
            self._model,
            noise,
            (_QUIET, _EARLY + self._after - _RINGING, _RINGING),
            _STRIDE if force.between else 1,
        )
        factors = np.array([sensor.recorded_to_si for sensor in rig.sensors]) / noise
        super().__init__(rig, _EARLY + self._after, factors, parameters=1)
        self._offsets = np.array([sensor.offset for sensor in rig.sensors])
        self._units = np.array([virtual.to_si for virtual in rig.virtuals]).reshape(-1, 1)
        self._state, self._counts = np.zeros(len(self._model.a) + sensors), np.zeros(7)
        ring = _QUIET + _EARLY + self._after + 1
        self._readings, self._rows = np.zeros((ring, sensors)), np.zeros((ring, self._layout.width))
        self._filter_for = lru_cache(16)(self._filter)
        self.reset()

    def _filter(self, present: tuple[bool, ...]) -> tuple[Any, Array, Array]:
        """The kernel's arguments with these sensors: a filter that follows each mode and offset at a set pace."""
        model, sensors = self._model, self._sensors
        transition = scipy.linalg.block_diag(model.a, np.eye(sensors))
        every = np.hstack([model.c[:sensors] / self._noise[:, None], np.eye(sensors)])
        seen = np.repeat(np.sum(every[:, :-sensors].reshape(sensors, -1, 2) ** 2, axis=(0, 2)), 2)
        # Scaled so that the sensors see each mode alike; one that they cannot see is left at rest.
        size = np.append(
            np.where(seen > 1e-12 * seen.max(), (seen + 1e-300) ** -0.5, seen.max() ** -0.5), np.ones(sensors)
        )
        pace = np.append(np.full(len(seen), _FOLLOWS_IN), np.full(sensors, _OFFSET_FOLLOWS_IN))
        observation = every * np.array(present)[:, None]
        scaled = steady_covariance(
            transition * size / size[:, None], observation * size, np.diag(pace**-2), 18
        )
        covariance = scaled * np.outer(size, size)
        spread = observation @ covariance @ observation.T + np.eye(sensors)
        gain = np.linalg.solve(spread, observation @ covariance).T
        virtuals = np.pad(model.c[sensors:] / self._units, ((0, 0), (0, sensors)))
        virtual_std = np.sqrt(np.abs(np.sum(virtuals @ covariance * virtuals, axis=1)))
        status = (0 if all(present) else Status.MISSING) | (0 if any(present) else Status.BLIND)
        unknown = 0.0 if any(present) else self._rig.forces[0].rms
        quiet_row = np.array([0.0, *0 * virtual_std, np.nan, unknown, *virtual_std, np.nan, 0.0, status])
        matrices = transition, observation, gain, np.linalg.inv(np.linalg.cholesky(spread)), virtuals
        scaling = np.array([self._offsets, self._sensor_factors, present])
        return tuple(map(np.ascontiguousarray, matrices)), scaling, quiet_row

    def _start(self) -> None:
        self._state[:], self._readings[:] = 0.0, np.nan
        self._rows[:] = self._filter_for((True,) * self._sensors)[2]
        self._rows[:, -1] = Status.SETTLING
        threshold = self._sensors + 5 * (math.sqrt(2 * self._sensors) + 5)
        self._counts[:] = 0, -1, 1.0, threshold, _QUIET, self._after, self.delay

    def _arrays(self) -> Sequence[Array]:
        return self._state, self._counts, self._readings, self._rows

    def _suspect_innovation(self) -> Innovation:
        raise NotImplementedError("glitches are told from hits in the window")

    def _advance(self, samples: Array, table: Array) -> int:
        arguments = self._filter_for(tuple((np.abs(samples[0]) < LARGEST_READING).tolist()))
        done = watching.watch(np.ascontiguousarray(samples), table, *arguments, *self._arrays())
        if self._scale_uncertainties:
            rows = Result(table[:done], self._layout)
            np.hypot(rows.virtual_std, rows.virtuals * self._scale_uncertainties, out=rows.virtual_std)
        if lasting := self._guard_controls.lasting_flags:
            table[:done, -1] = table[:done, -1].astype(int) | lasting
        taken, trigger = self._counts[[watching.TAKEN, watching.TRIGGER]]
        if trigger >= 0 and taken >= trigger + self._after:
            self._examine(int(trigger))
        return done

    def _examine(self, trigger: int) -> None:
        slots = np.arange(trigger - _EARLY - _QUIET, trigger + self._after) % len(self._rows)
        levels = self._rows[slots[-self._after :], -2]
        onset = int(np.argmax(levels >= 0.01 * levels.max()))
        if onset > (self._after - _RINGING) // 3:  # something far larger began later
            self._counts[watching.TRIGGER] = trigger + onset
            return
        self._counts[watching.TRIGGER] = -1
        readings, acting = self._readings[slots], slots[_QUIET:-_RINGING]
        fit = self._window.fit(readings, self._weights(readings))
        left = fit.unexplained / max(fit.without_hit, _CONVINCING)
        if np.isnan(readings[: _QUIET + _EARLY]).all(axis=1).sum() > _QUIET:
            self._flag(acting, Status.SETTLING)  # without a quiet stretch, ringing cannot be told from a hit
        elif fit.without_hit - fit.unexplained > _CONVINCING or fit.without_hit > 3 * _CONVINCING:
            if fit.with_glitch < fit.unexplained + _CONVINCING:
                self._flag(slots[-self._after :][levels.argmax()], Status.OUTLIER)
            elif left > _NO_FIT:
                self._flag(acting, Status.MISFIT)
            else:
                self._follow(fit, slots)
                self._write_hit(fit, acting, doubtful=left > _POOR_FIT and fit.unexplained > _CONVINCING)
        # The filter may still be upset, by the hit or by a model that cannot follow the ringing.
        upset = self._rows[slots[-_EARLY:], -2].mean()
        self._counts[watching.USUAL] = max(self._counts[watching.USUAL], upset)

    def _weights(self, readings: Array) -> Array:
        """A strong hit shows the model's faults above the noise, so no sensor counts beyond a share of its signal."""
        present = np.isfinite(readings)
        mean = np.nansum(readings, axis=0) / np.maximum(present.sum(axis=0), 1)
        signal = np.sqrt(np.nansum((readings - mean) ** 2, axis=0) / len(readings)) * self._noise
        floor = min(max(noise_floor(self._rig), _LEAST_FLOOR), _MOST_FLOOR)
        return present / np.hypot(1.0, floor * loudest_of_kind(self._rig, signal) / self._noise)

    def _flag(self, slots: np.ndarray, flag: Status) -> None:
        self._rows[slots, -1] = self._rows[slots, -1].astype(int) | flag

    def _write_hit(self, fit: Fit, acting: np.ndarray, doubtful: bool) -> None:
        size, values = np.abs(fit.force), self._layout.values
        strong = np.flatnonzero(size >= 0.1 * size.max())
        # It reaches from its strong part outward for as long as it keeps falling.
        first, last = strong[0], strong[-1]
        while first > 0 and fit.force[first - 1] * fit.force[first] > 0 and size[first - 1] < size[first]:
            first -= 1
        while (
            last < len(size) - 1 and fit.force[last + 1] * fit.force[last] > 0 and size[last + 1] < size[last]
        ):
            last += 1
        earlier = np.flatnonzero(np.isfinite(self._rows[np.append(acting[0] - 1, acting), values - 1]))
        hit = slice(max(first, earlier.max(initial=-1) + 1), last + 1)  # a row with no hit parts two
        place = self._places[fit.place]
        spacing = self._places[1] - self._places[0] if self._rig.forces[0].between else 0.0
        spread = np.sqrt(fit.chances @ (self._places - place) ** 2 + spacing**2 / 12)
        self._rows[acting[hit], 0], self._rows[acting[hit], values] = fit.force[hit], fit.std[hit]
        self._rows[acting[hit], values - 1], self._rows[acting[hit], 2 * values - 1] = place, spread
        if doubtful or last >= len(size) - _EARLY // 2:  # or it outlasts the window
            self._flag(acting[hit], Status.MISFIT)

    def _follow(self, fit: Fit, slots: np.ndarray) -> None:
        """Run the hit through the window, for the virtual channels and the state from which to watch on."""
        model, sensors, start = self._model, self._sensors, fit.start
        state = start[:-sensors]
        for index, (slot, force) in enumerate(zip(slots, np.pad(fit.force, (_QUIET, _RINGING)), strict=True)):
            if index >= _QUIET:
                responses = model.c[sensors:] @ state + model.d[sensors:, fit.place] * force
                self._rows[slot, 1 : 1 + len(responses)] = responses / self._units[:, 0]
            state = model.a @ state + model.b[:, fit.place] * force
        self._state[:] = np.append(state, start[-sensors:])


def _candidate_model(rig: Rig) -> tuple[DiscreteModel, Array]:
    """The model with an input for each candidate, and the candidates' metres or numbers."""
    force, structure = rig.forces[0], rig.structure
    if len(force.candidates or ()) > MAX_CANDIDATES:
        raise InputError(f"[[force]] {force.name!r} has over {MAX_CANDIDATES} candidates; list fewer")
    numbers = np.arange(1.0, len(force.candidates or ()) + 1)
    if isinstance(structure, Measured):
        named = [
            force.model_copy(update={"name": str(name), "candidates": None})
            for name in force.candidates or ()
        ]
        return discrete_model(rig.model_copy(update={"forces": named})), numbers
    places = force.listed_places or possible_places(assemble(structure), force, _ALONG_A_BEAM)
    changes = {
        "forces": [point_force(force, place) for place in places],
        "structure": structure.model_copy(update={"modes": len(sampled_modes(rig).omega)}),
    }
    metres = np.array([beam_place(place)[0] for place in places])
    return discrete_model(rig.model_copy(update=changes)), metres if force.between else numbers
