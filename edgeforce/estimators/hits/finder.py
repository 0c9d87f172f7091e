"""The estimator for hits whose place is unknown. Between hits the force is zero, and its place NaN.

`watching.py` notices that something has happened. `window.py` then fits a hit to a window round that trigger:

    |  _QUIET   |  _EARLY  |  _SHORTEST to _LONGEST  |  _RINGING  |
                           ^ the trigger
      no force  |         the force may act          |  no force

The constants marked "empirical" were chosen by trial, and have no derivation.
"""

import math
from functools import lru_cache

import numpy as np
import scipy.linalg

from edgeforce.errors import InputError
from edgeforce.estimators.base import Estimator
from edgeforce.estimators.glitches import Innovation
from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.estimators.hits import watching
from edgeforce.estimators.hits.watching import (
    NIS_COLUMN,
    NO_TRIGGER,
    STATUS_COLUMN,
    RingingFilter,
    Watch,
    watch_at,
)
from edgeforce.estimators.hits.window import Fit, WindowModel
from edgeforce.estimators.problem import loudest_of_kind, noise_floor, require_levels
from edgeforce.estimators.result import Result
from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.fields import length_of
from edgeforce.numerics.riccati import steady_covariance
from edgeforce.rig.beam import beam_place
from edgeforce.rig.imported import Measured
from edgeforce.rig.schema import Rig
from edgeforce.structures.building import assemble
from edgeforce.structures.discrete import DiscreteModel, discrete_model, sampled_modes
from edgeforce.structures.ports import point_force, possible_places

MAX_CANDIDATES = 500  # the time of a search grows with their number
_ALONG_A_BEAM = 385  # candidate places for `between`: 48 strides, and both ends
_STRIDE = 8  # the search along a beam first tries only places that are this many apart

# The window, in samples.
_QUIET = 40  # with no force, from which the ringing of earlier hits is known
_EARLY = 16  # before the trigger, in which the force may have begun unnoticed
_ACTING_PERIODS = 4  # of the force's bandwidth: how long a force may act after the trigger...
_SHORTEST = 48  # ...but at least this
_LONGEST = 160  # ...and at most this, since the time of a fit grows with the cube of the length
_RINGING = 32  # after the force; they tell a late force from model error

# The filter that follows the ringing.
_FOLLOWS_IN = 40.0  # samples: the time constant for a mode, slow beside a hit (empirical)
_OFFSET_FOLLOWS_IN = 2000.0  # samples: the same for a sensor's offset, slow beside the ringing
_UNSEEN_MODE = 1e-12  # a mode's squared readings, divided by the best mode's: below this it is not followed
_DOUBLINGS = 18  # its covariance recursion runs for 2^18 samples, far beyond both time constants
_TRIGGER_DEVIATIONS = 5  # of the NIS above its mean...
_TRIGGER_MARGIN = 25  # ...plus this, for the long tail of a chi-square with few degrees of freedom

# The judgement of a fit.
_LEAST_FLOOR = 0.005  # fraction of a hit's signal that counts as model error, at least (empirical)...
_MOST_FLOOR = 0.03  # ...and at most
_ONSET = 0.01  # fraction of the window's largest NIS: the event begins where the NIS first reaches it
_CONVINCING = 100.0  # chi-square that a hit must explain: ten standard deviations
_DISTURBED = 3 * _CONVINCING  # chi-square: something happened, even if no hit explains it (empirical)
_POOR_FIT = 0.1  # fraction of the chi-square left unexplained: above it, the hit is flagged
_NO_FIT = 0.5  # the same: above it, only the flag is reported
_STRONG = 0.1  # fraction of the peak force: samples above it always belong to the hit


class HitFinder(Estimator):
    """The result's one parameter is the place: metres along a beam, or the candidate's number from 1."""

    def __init__(self, rig: Rig) -> None:
        require_levels(rig)
        self._rig, force, sensors = rig, rig.forces[0], len(rig.sensors)
        self._model, self._places = _candidate_model(rig)
        acting = _ACTING_PERIODS * rig.sample_rate / (force.bandwidth or math.inf)
        self._after = int(np.clip(acting, _SHORTEST, _LONGEST)) + _RINGING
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
        self._state = np.zeros(len(self._model.a) + sensors)
        """The structure's state, and then the sensors' offsets."""
        self._memory = np.zeros(length_of(Watch))
        self._watch = watch_at(self._memory, 0)
        ring = _QUIET + _EARLY + self._after + 1
        self._readings, self._rows = np.zeros((ring, sensors)), np.zeros((ring, self._layout.width))
        self._filter_for = lru_cache(16)(self._filter)
        self.reset()

    def _filter(self, present: tuple[bool, ...]) -> RingingFilter:
        """A filter with these sensors, which follows each mode and each offset with a set time constant."""
        model, sensors = self._model, self._sensors
        transition = scipy.linalg.block_diag(model.a, np.eye(sensors))
        every = np.hstack([model.c[:sensors] / self._noise[:, None], np.eye(sensors)])
        seen = np.repeat(np.sum(every[:, :-sensors].reshape(sensors, -1, 2) ** 2, axis=(0, 2)), 2)
        # Scaled so that the sensors see each mode alike; one that they cannot see is left at rest.
        size = np.append(
            np.where(seen > _UNSEEN_MODE * seen.max(), (seen + 1e-300) ** -0.5, seen.max() ** -0.5),
            np.ones(sensors),
        )
        time_constants = np.append(np.full(len(seen), _FOLLOWS_IN), np.full(sensors, _OFFSET_FOLLOWS_IN))
        observation = every * np.array(present)[:, None]
        scaled = steady_covariance(
            transition * size / size[:, None], observation * size, np.diag(time_constants**-2), _DOUBLINGS
        )
        covariance = scaled * np.outer(size, size)
        innovation_covariance = observation @ covariance @ observation.T + np.eye(sensors)
        gain = np.linalg.solve(innovation_covariance, observation @ covariance).T
        virtuals = np.pad(model.c[sensors:] / self._units, ((0, 0), (0, sensors)))
        virtual_std = np.sqrt(np.abs(np.sum(virtuals @ covariance * virtuals, axis=1)))
        status = (0 if all(present) else Status.MISSING) | (0 if any(present) else Status.BLIND)
        force_std = 0.0 if any(present) else self._rig.forces[0].rms
        values, stds = [0.0, *0 * virtual_std, np.nan], [force_std, *virtual_std, np.nan]  # the place is last
        return RingingFilter(
            transition=np.ascontiguousarray(transition),
            observation=np.ascontiguousarray(observation),
            gain=np.ascontiguousarray(gain),
            whitening=np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(innovation_covariance))),
            virtuals=np.ascontiguousarray(virtuals),
            sensor_offsets=self._offsets.astype(float),
            sensor_factors=self._sensor_factors,
            present=np.array(present, float),
            quiet_row=np.array([*values, *stds, 0.0, status]),
        )

    def _start(self) -> None:
        self._state[:], self._readings[:] = 0.0, np.nan
        self._rows[:] = self._filter_for((True,) * self._sensors).quiet_row
        self._rows[:, STATUS_COLUMN] = Status.SETTLING
        watch, sensors = self._watch, self._sensors
        watch.taken, watch.trigger, watch.usual_nis = 0, NO_TRIGGER, 1.0
        watch.threshold = sensors + _TRIGGER_DEVIATIONS * math.sqrt(2 * sensors) + _TRIGGER_MARGIN
        watch.usual_lag, watch.after, watch.delay = _QUIET, self._after, self.delay

    def _arrays(self) -> tuple[Array, Array, Array, Array]:
        return self._state, self._memory, self._readings, self._rows

    def _suspect_innovation(self) -> Innovation:
        raise NotImplementedError("glitches are told from hits in the window")

    def _advance(self, samples: Array, table: Array) -> int:
        model = self._filter_for(tuple((np.abs(samples[0]) < LARGEST_READING).tolist()))
        done = watching.run(tuple(model), *self._arrays(), np.ascontiguousarray(samples), table)
        if self._scale_uncertainties:
            rows = Result(table[:done], self._layout)
            np.hypot(rows.virtual_std, rows.virtuals * self._scale_uncertainties, out=rows.virtual_std)
        lasting = self._guard_controls.lasting_flags
        if lasting:
            table[:done, STATUS_COLUMN] = table[:done, STATUS_COLUMN].astype(int) | lasting
        watch = self._watch
        if watch.trigger != NO_TRIGGER and watch.taken >= watch.trigger + self._after:
            self._examine(watch.trigger)
        return done

    def _examine(self, trigger: int) -> None:
        """Decide what the full window holds, and write that into the rows that are still waiting."""
        slots = np.arange(trigger - _EARLY - _QUIET, trigger + self._after) % len(self._rows)
        nis = self._rows[slots[-self._after :], NIS_COLUMN]
        onset = int(np.argmax(nis >= _ONSET * nis.max()))
        if onset > (self._after - _RINGING) // 3:  # something far larger began later: move the window to it
            self._watch.trigger = trigger + onset
            return
        self._watch.trigger = NO_TRIGGER
        readings, acting = self._readings[slots], slots[_QUIET:-_RINGING]
        fit = self._window.fit(readings, self._weights(readings))
        fraction_left = fit.unexplained / max(fit.without_hit, _CONVINCING)
        if np.isnan(readings[: _QUIET + _EARLY]).all(axis=1).sum() > _QUIET:
            self._flag(acting, Status.SETTLING)  # without a quiet stretch, ringing cannot be told from a hit
        elif fit.without_hit - fit.unexplained > _CONVINCING or fit.without_hit > _DISTURBED:
            if fit.with_glitch < fit.unexplained + _CONVINCING:
                self._flag(slots[-self._after :][nis.argmax()], Status.OUTLIER)
            elif fraction_left > _NO_FIT:
                self._flag(acting, Status.MISFIT)
            else:
                self._follow(fit, slots)
                is_poor_fit = fraction_left > _POOR_FIT and fit.unexplained > _CONVINCING
                self._write_hit(fit, acting, is_poor_fit)
        # The filter may still be disturbed, by the hit or by a model that cannot follow the ringing.
        latest_nis = self._rows[slots[-_EARLY:], NIS_COLUMN].mean()
        self._watch.usual_nis = max(self._watch.usual_nis, latest_nis)

    def _weights(self, readings: Array) -> Array:
        """A strong hit shows model error above the noise. So a fraction of the signal is added to each noise."""
        present = np.isfinite(readings)
        mean = np.nansum(readings, axis=0) / np.maximum(present.sum(axis=0), 1)
        signal = np.sqrt(np.nansum((readings - mean) ** 2, axis=0) / len(readings)) * self._noise
        floor = min(max(noise_floor(self._rig), _LEAST_FLOOR), _MOST_FLOOR)
        return present / np.hypot(1.0, floor * loudest_of_kind(self._rig, signal) / self._noise)

    def _flag(self, slots: np.ndarray, flag: Status) -> None:
        self._rows[slots, STATUS_COLUMN] = self._rows[slots, STATUS_COLUMN].astype(int) | flag

    def _write_hit(self, fit: Fit, acting: np.ndarray, is_poor_fit: bool) -> None:
        force_column, place_column, to_std = 0, self._layout.values - 1, self._layout.values
        first, last = _extent(fit.force)
        # A row without a hit must separate this hit from an earlier one.
        earlier = np.flatnonzero(np.isfinite(self._rows[np.append(acting[0] - 1, acting), place_column]))
        hit = slice(max(first, earlier.max(initial=-1) + 1), last + 1)
        slots, place = acting[hit], self._places[fit.place]
        spacing = self._places[1] - self._places[0] if self._rig.forces[0].between else 0.0
        place_std = np.sqrt(fit.probabilities @ (self._places - place) ** 2 + spacing**2 / 12)
        self._rows[slots, force_column] = fit.force[hit]
        self._rows[slots, force_column + to_std] = fit.std[hit]
        self._rows[slots, place_column] = place
        self._rows[slots, place_column + to_std] = place_std
        outlasts_window = last >= len(fit.force) - _EARLY // 2
        if is_poor_fit or outlasts_window:
            self._flag(slots, Status.MISFIT)

    def _follow(self, fit: Fit, slots: np.ndarray) -> None:
        """Simulate the window with the fitted hit. That gives the virtual channels, and the filter's next state."""
        model, sensors, start = self._model, self._sensors, fit.start
        state = start[:-sensors]
        for index, (slot, force) in enumerate(zip(slots, np.pad(fit.force, (_QUIET, _RINGING)), strict=True)):
            if index >= _QUIET:
                responses = model.c[sensors:] @ state + model.d[sensors:, fit.place] * force
                self._rows[slot, 1 : 1 + len(responses)] = responses / self._units[:, 0]
            state = model.a @ state + model.b[:, fit.place] * force
        self._state[:] = np.append(state, start[-sensors:])


def _extent(force: Array) -> tuple[int, int]:
    """A hit's first and last sample: its strong part, extended while the force keeps falling with the same sign."""
    size = np.abs(force)
    strong = np.flatnonzero(size >= _STRONG * size.max())
    first, last = strong[0], strong[-1]
    while first > 0 and force[first - 1] * force[first] > 0 and size[first - 1] < size[first]:
        first -= 1
    while last < len(size) - 1 and force[last + 1] * force[last] > 0 and size[last + 1] < size[last]:
        last += 1
    return first, last


def _candidate_model(rig: Rig) -> tuple[DiscreteModel, Array]:
    """The model with an input for each candidate, and the candidates' metres or numbers."""
    force, structure = rig.forces[0], rig.structure
    if len(force.candidates or ()) > MAX_CANDIDATES:
        raise InputError(f"[[force]] {force.name!r} has more than {MAX_CANDIDATES} candidates; list fewer")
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
