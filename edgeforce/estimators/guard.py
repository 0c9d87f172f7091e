"""The guard: the checks that every method's kernel makes on each sample.

    if is_suspect(guard, nis, present):     the innovation gate, before the state is changed
        return
    split_innovation(...)                   only in a method that knows the load's directions
    ... update the state, and write the row's values and standard deviations ...
    if close_row(...):                      the misfit test, the error band, the status and divergence
        return

After such a return, `State.event` says why, and `Estimator` deals with the rare event in Python.
`guard_state` names all that the guard remembers, and `guard_setup` makes one.
"""

import math

import numpy as np

from edgeforce.estimators.error_band import write_band
from edgeforce.estimators.guard_state import (
    DIVERGED,
    FAULT_CHECK,
    GATE_NORMAL,
    GATE_SHUT,
    NUDGE,
    RECENT_WEIGHT,
    SUSPECT,
    channel_of,
    controls_of,
    settings_of,
    state_of,
)
from edgeforce.estimators.misfit import IMPOSSIBLE_LOAD, follow_load, judge_fit
from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner

LARGEST_READING = 1e30
"""Anything larger, like NaN, is a missing value."""
_LARGEST_NIS = 25.0  # times the usual, in one sample, so that one hard hit does not widen the band for long

# These are multiples of a force's prior rms. A drift may fit the sensors perfectly, so only the force can show it.
_DRIFTED = 5.0  # of the slow part: a load that follows its prior never stays five standard deviations away
_USELESS_STD = 1.2  # the filter knows less than the prior said, with a margin for rounding and the start
_DIVERGED_STD = 1e3  # far beyond useless, and still far from an overflow
_DIVERGED_LOAD = 1e6  # beyond a wrong prefix of a unit, which is flagged and not restarted

_MISSING = int(Status.MISSING)
_BLIND = int(Status.BLIND)
_MISFIT = int(Status.MISFIT)
_SURPRISE = int(Status.SURPRISE)
_OUTLIER = int(Status.OUTLIER)


def gate_threshold(guard: Array, present: int) -> float:
    """The NIS that `present` sensors exceed by chance about as rarely as one sensor exceeds the gate.

    With the gate `g` in standard deviations, and `p` sensors, it is `p + g sqrt(2 p) + g^2` times the usual NIS:
    the mean of a chi-square, `g` of its standard deviations, and a term for its long tail. It also rises with the
    recent NIS, so that a poor model or a ringing impact does not stop the kernel at every sample.
    """
    settings = settings_of(guard)
    quantile = present + settings.gate * (math.sqrt(2.0 * present) + settings.gate)
    return max(1.0, state_of(guard).recent_nis) * settings.usual_nis * quantile


_gate_threshold = inner(gate_threshold)


@inner
def is_suspect(guard: Array, nis: float, present: int) -> bool:
    """Whether the kernel must stop before this sample. `nis` is `e' S^-1 e`, summed over the `present` sensors."""
    state = state_of(guard)
    if state.gate_mode == GATE_NORMAL:
        # The first test is cheap, and nearly every sample fails it.
        must_stop = nis > settings_of(guard).gate ** 2 and nis > _gate_threshold(guard, present)
    else:
        must_stop = state.gate_mode == GATE_SHUT
    if must_stop:
        state.event = SUSPECT
    return must_stop


@inner
def _follow_nis(guard: Array, nis: float, present: int) -> float:
    """Update the running means, and return the NIS for each sensor."""
    if not present:
        return np.nan
    state, settings = state_of(guard), settings_of(guard)
    each = nis / (present - settings.dummies)
    relative = each * settings.per_usual_nis
    state.recent_nis += RECENT_WEIGHT * (relative + NUDGE - state.recent_nis)
    state.sustained_nis += settings.sustained_weight * (
        min(relative, _LARGEST_NIS) + NUDGE - state.sustained_nis
    )
    return each


@inner
def _check_forces(guard: Array, table: Array, row: int, weight: float) -> tuple[bool, bool]:
    """Follow the size of the row's forces. Returns whether they are implausible, and whether they have diverged."""
    state, settings = state_of(guard), settings_of(guard)
    largest = state.newest_load
    is_implausible = False
    is_bounded = True  # written this way round so that NaN fails it
    for force in range(settings.forces):
        channel = channel_of(guard, force)
        load = table[row, force] * channel.per_rms
        std = table[row, np.uintp(settings.std_column + force)] * channel.per_rms
        channel.slow_part += channel.slow_weight * (load + NUDGE - channel.slow_part)
        largest = max(largest, abs(load))
        is_implausible |= (abs(channel.slow_part) > _DRIFTED) | (std > _USELESS_STD)
        is_bounded &= (abs(load) < _DIVERGED_LOAD) & (std < _DIVERGED_STD)
    follow_load(guard, largest, weight)
    return is_implausible | (state.mean_square_load > IMPOSSIBLE_LOAD**2), not is_bounded


@inner
def _delayed(guard: Array, flags: int) -> int:
    """Store the newest sample's flags, and return those of the sample that the row describes."""
    state, ring_at = state_of(guard), settings_of(guard).ring_at
    guard[np.uintp(ring_at + state.ring_head)] = flags
    following = state.ring_head + 1
    state.ring_head = following if ring_at + following < guard.size else 0
    return int(guard[np.uintp(ring_at + state.ring_head)])


@inner
def close_row(guard: Array, table: Array, row: int, nis: float, present: int, sensors: int) -> bool:
    """Finish the row: its error bands, its NIS and its status. True if the kernel must stop after it."""
    controls, state, settings = controls_of(guard), state_of(guard), settings_of(guard)
    flags = state.extra_flags
    if present < sensors and not flags & _OUTLIER:
        flags |= _MISSING if present else _MISSING | _BLIND
    state.age += 1
    weight = settings.sustained_weight
    if weight * state.age < 1:  # at the start, the plain mean of the samples so far
        weight = 1 / state.age

    table[row, np.uintp(settings.nis_column)] = _follow_nis(guard, nis, present)
    is_implausible, has_diverged = _check_forces(guard, table, row, weight)
    verdict = judge_fit(guard, nis, present)
    write_band(guard, table, row, weight)

    status = _delayed(guard, flags | (_MISFIT if verdict & _MISFIT else verdict)) | controls.lasting_flags
    if not status & _MISFIT:
        status |= verdict & _SURPRISE  # the look-ahead carries the jump back into this row
    if is_implausible:
        status |= _MISFIT
    table[row, np.uintp(settings.nis_column + 1)] = status

    if has_diverged or not abs(nis) < math.inf:
        state.event = DIVERGED
        return True
    if state.sustained_nis > controls.fault_check_above and state.gate_mode == GATE_NORMAL:
        state.event = FAULT_CHECK
        return True
    return False
