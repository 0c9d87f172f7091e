"""The test, on every sample, of whether the sensors still agree with the model.

Some load can explain the innovation in a few directions. A large load is no fault, so only the rest is tested.
"""

import numpy as np

from edgeforce.estimators.false_alarms import mean_square_limit
from edgeforce.estimators.guard_state import NUDGE, RECENT_WEIGHT, channel_of, settings_of, state_of
from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner

IMPOSSIBLE_LOAD = 100.0
"""Times a force's prior rms. No overload is so large, and a wrong prefix of a unit is larger."""
_LARGEST_COUNTED_LOAD = 2 * IMPOSSIBLE_LOAD  # of one sample, so that one wild value is soon forgotten
_LARGEST_UNEXPLAINED = 12.0  # of one sample, so that one hard hit does not read as a lasting misfit
_CORRELATED_SAMPLES = 16  # a model's error rings, so only one sample in so many counts as independent
_MISFIT = int(Status.MISFIT)
_SURPRISE = int(Status.SURPRISE)

_mean_square_limit = inner(mean_square_limit)


@inner
def split_innovation(guard: Array, innovation: Array, sensors: int, newest: Array, first: int) -> None:
    """Note the part of the NIS that some load explains, and the newest forces, which are `newest[first:]`.

    With the load's directions as the rows of `D`, that part is `|D e|^2`.
    """
    settings = settings_of(guard)
    explained = 0.0
    for direction in range(settings.directions):
        row_at = settings.directions_at + direction * sensors
        part = 0.0
        for sensor in range(sensors):
            part += guard[np.uintp(row_at + sensor)] * innovation[sensor]
        explained += part * part
    load = 0.0
    for force in range(settings.forces):
        load = max(load, abs(newest[np.uintp(first + force)]) * channel_of(guard, force).per_rms)
    state = state_of(guard)
    state.explained = explained
    state.newest_load = load


@inner
def load_level(guard: Array) -> float:
    """The largest force's mean square, divided by its prior variance, and at least 1. A peak raises it at once."""
    state = state_of(guard)
    return max(state.mean_square_load, state.peak_load)


@inner
def follow_load(guard: Array, load: float, weight: float) -> None:
    """`load` is the largest force divided by its prior rms, and `weight` is its weight in the mean square."""
    state, settings = state_of(guard), settings_of(guard)
    square = load * load
    state.mean_square_load += weight * (
        min(square, _LARGEST_COUNTED_LOAD**2) + NUDGE - state.mean_square_load
    )
    decayed_peak = state.peak_load * (1 - settings.sustained_weight)
    state.peak_load = max(decayed_peak, square * settings.per_squared_crest, 1.0)


@inner
def _is_beyond_chance(mean: float, freedom: int, weight: float) -> bool:
    """A chi-square test of a running mean, which spans `2 / weight` samples with `freedom` degrees each."""
    return mean > 1 and mean > _mean_square_limit(max(freedom, 1) * 2 / (weight * _CORRELATED_SAMPLES))


@inner
def judge_fit(guard: Array, nis: float, present: int) -> int:
    """MISFIT if the unexplained part of the NIS has stayed too large, and SURPRISE if it is too large just now.

    With `p` sensors present, of which `r` are redundant, that part is divided by

        (r + (usual_nis - 1) p) (1 + load_level) + r leak explained

    The first factor is the noise, and all that the fit found beyond the noise. The second adds a model error that
    equals the noise at the expected load, and grows with the load. The last term is what a load with more
    bandwidth than its prior leaves outside its own directions. For a method that learns the load, `load_level` is 1.
    """
    state, settings = state_of(guard), settings_of(guard)
    directions = settings.directions
    if present:
        redundant = present - settings.dummies - directions
        explained = min(state.explained, nis) / max(directions, 1)
        state.recent_explained += RECENT_WEIGHT * (explained + NUDGE - state.recent_explained)
        unexplained = 0.0
        if redundant > 0:
            usual = redundant + (settings.usual_nis - 1) * present
            load = 1.0 if settings.learns_load else load_level(guard)
            leaked = redundant * settings.leak * max(explained, state.recent_explained)
            unexplained = (nis - explained * directions) / (usual * (1 + load) + leaked)
        state.recent_unexplained += RECENT_WEIGHT * (unexplained + NUDGE - state.recent_unexplained)
        counted = min(unexplained, _LARGEST_UNEXPLAINED) + NUDGE
        state.sustained_unexplained += settings.sustained_weight * (counted - state.sustained_unexplained)
        if (
            state.is_misfit
        ):  # the flag clears at a lower level than it is raised at, so that it does not flicker
            state.is_misfit = state.sustained_unexplained > 1
        elif _is_beyond_chance(state.sustained_unexplained, redundant, settings.sustained_weight):
            state.is_misfit = True
    flags = _MISFIT if state.is_misfit else 0
    if _is_beyond_chance(state.recent_unexplained, present - directions, RECENT_WEIGHT):
        flags |= _SURPRISE
    return flags
