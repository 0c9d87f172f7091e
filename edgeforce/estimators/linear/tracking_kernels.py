"""The loops that follow a structure's frequencies.

Two constant-gain filters run beside the estimator: one at the shift in use, and one a little higher. The difference
of their innovations is the innovations' slope in the shift, so each window gives a Gauss-Newton estimate of it
(Ljung's recursive prediction-error method). A scalar Kalman filter joins these estimates. The matrices of all three
filters are interpolated between nodes that were worked out beforehand.
"""

import math
from typing import NamedTuple

import numpy as np

from edgeforce.estimators import guard as guards
from edgeforce.estimators.linear.akf_kernels import (
    COUPLED,
    COUPLED_COUNT,
    FACTOR,
    OFFSET,
    SIZES,
    SteadyModel,
    run_steady,
    step_blocks,
)
from edgeforce.estimators.shifting import tells_frequencies
from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner, lean_kernel
from edgeforce.numerics.simd import LANES, add, combine_panels, load, multiply_add, spread, store

WINDOW = 64
NODE_SPACING, MIDDLE_NODE = 0.01, 13
FIRST_DOUBT = 0.02
_PROBE, _QUANTUM, _LARGEST_STEP = 1e-4, 5e-5, 1e-3
_WANDER = 1.5e-4  # in a root second, while the estimates show no trend
_SYSTEMATIC = 3e-4  # the least error of a second's estimate
_EXCITED = 8.0  # times the information that noise alone seems to give
SUDDEN, _SUDDEN_SECONDS, ALARM_SECONDS = 0.01, 6.0, 10.0
_UNSETTLED, _TREND_WINDOWS = 0.004, 30.0
_CHANGED, _SETTLING = int(Status.CHANGED), int(Status.SETTLING)

# The rows of a tracker's `memory`...
LOW_STATE, HIGH_STATE, _SLOW, _SQUARES, _FOURTHS, _CHANGES, SCALARS = range(7)
_READINGS, _LOW_ERROR, _HIGH_ERROR, _LOW_SEEN, _HIGH_SEEN, _LOW_DRIVEN, _HIGH_DRIVEN, _ZERO = range(7, 15)
_WIDENING, FOLLOWS_CAUSE, ROWS = 15, 16, 17
# ...and the entries of SCALARS. Shifts are shares of the frequencies.
SHIFT, VARIANCE, APPLIED, BLENDED, POSITION, AGE, NEEDED_NODE, FLAGS, ALARM, BASELINE, IS_LOCKED = range(11)
PULL, INFORMATION, _NIS, _MISSED, _USUAL_NIS, _TREND, _TREND_WEIGHT, _LAG, NOISE_INFORMATION = range(11, 20)
SCALAR_COUNT = 20


class Filter(NamedTuple):
    """Views of one flat array, which `_blend` writes."""

    flat: Array
    model: SteadyModel
    nowcast: Array
    """(forces, sensors): what the innovation adds to the predicted forces."""


class Tracker(NamedTuple):
    nodes: Array
    """(nodes, flat), for the sensors in `present`."""
    is_ready: Array
    present: Array
    low: Filter
    high: Filter
    main: Filter
    memory: Array
    settings: Array


HIGH_PASS, WARM_UP, WINDOW_SECONDS, LIMIT, SIDE_SIZE, STEADY_SIZE, SHIFT_COLUMN, LEARNS = range(8)
IS_MODULUS, SETTING_COUNT = 8, 9


@lean_kernel
def _blend(nodes: Array, node: int, shift: float, size: int, out: Array) -> None:
    """A parabola through three nodes. What is the same in all three stays exactly so."""
    x = shift / NODE_SPACING - (node - MIDDLE_NODE)
    down, up, minus = spread(x * (x - 1) / 2), spread(x * (x + 1) / 2), spread(-1.0)
    below, middle, above = nodes[node - 1], nodes[node], nodes[node + 1]
    for at in range(0, size, LANES):
        centre = load(middle, at)
        lower = multiply_add(down, multiply_add(minus, centre, load(below, at)), centre)
        store(out, at, multiply_add(up, multiply_add(minus, centre, load(above, at)), lower))


@lean_kernel
def retune(tracker: Tracker, whole: bool) -> bool:
    """Bring the filters' matrices to the shift in use; with `whole`, those of the covariance recursion too.

    False if a node has to be worked out first.
    """
    own, settings = tracker.memory[SCALARS], tracker.settings
    shift = own[APPLIED]
    if own[BLENDED] == shift and not whole:
        return True
    node = MIDDLE_NODE + round(shift / NODE_SPACING)
    for near in range(node - 1, node + 2):
        if not tracker.is_ready[near]:
            own[NEEDED_NODE] = near
            return False
    _blend(tracker.nodes, node, shift, int(settings[SIDE_SIZE]), tracker.low.flat)
    _blend(tracker.nodes, node, shift + _PROBE, int(settings[SIDE_SIZE]), tracker.high.flat)
    _blend(
        tracker.nodes,
        node,
        shift,
        tracker.nodes.shape[1] if whole else int(settings[STEADY_SIZE]),
        tracker.main.flat,
    )
    own[BLENDED] = shift
    return True


@inner
def _step(model: SteadyModel, memory: Array, side: int, sensors: int) -> None:
    observe, drive, _, constants = model
    state, error, seen = memory[LOW_STATE + side], memory[_LOW_ERROR + side], memory[_LOW_SEEN + side]
    driven, states = memory[_LOW_DRIVEN + side], observe.shape[0]
    combine_panels(observe, state, memory[_ZERO], 0, seen)
    for sensor in range(sensors):
        reading = memory[_READINGS, sensor]
        error[sensor] = reading - seen[sensor] if reading == reading else 0.0
    for column in range(int(constants[SIZES, COUPLED_COUNT])):
        error[np.uintp(sensors + column)] = state[np.uintp(constants[COUPLED, column])]
    combine_panels(drive, error, memory[_ZERO], 0, driven)
    step_blocks(constants, state, states, state)
    for at in range(0, states, LANES):
        store(state, at, add(load(driven, at), load(state, at)))


@lean_kernel
def observe(tracker: Tracker, samples: Array) -> None:
    """Run the two filters, and add to the window's sums."""
    low, high, memory = tracker.low, tracker.high, tracker.memory
    own, constants, sensors = memory[SCALARS], low.model.constants, samples.shape[1]
    weighted_at = (low.model.observe.shape[0] + LANES - 1) // LANES * LANES
    fading, passing = min(0.02, tracker.settings[WINDOW_SECONDS] / WINDOW), tracker.settings[HIGH_PASS]
    pull, information, nis = own[PULL], own[INFORMATION], own[_NIS]
    for row in range(samples.shape[0]):
        # A steady load or a bias says nothing of the frequencies, and would pull at them.
        for sensor in range(sensors):
            reading = (samples[row, sensor] - constants[OFFSET, sensor]) * constants[FACTOR, sensor]
            if tracker.present[sensor] and abs(samples[row, sensor]) < guards.LARGEST_READING:
                memory[_SLOW, sensor] += max(passing, 1 / (own[AGE] + 1)) * (
                    reading + 1e-100 - memory[_SLOW, sensor]
                )
                memory[_READINGS, sensor] = reading - memory[_SLOW, sensor]
            else:
                memory[_READINGS, sensor] = np.nan
                own[_MISSED] += tracker.present[sensor]
        _step(low.model, memory, 0, sensors)
        _step(high.model, memory, 1, sensors)
        for sensor in range(sensors):
            error, weighted = memory[_LOW_ERROR, sensor], memory[_LOW_DRIVEN, np.uintp(weighted_at + sensor)]
            slope = memory[_HIGH_ERROR, sensor] - error
            pull -= slope * weighted
            information += slope * (memory[_HIGH_DRIVEN, np.uintp(weighted_at + sensor)] - weighted)
            nis += error * weighted
        own[AGE] += 1
        weight = max(fading, 1 / own[AGE])
        for force in range(low.nowcast.shape[0]):
            value, other = (
                memory[_LOW_SEEN, np.uintp(sensors + force)],
                memory[_HIGH_SEEN, np.uintp(sensors + force)],
            )
            for sensor in range(sensors):
                value += low.nowcast[force, sensor] * memory[_LOW_ERROR, sensor]
                other += high.nowcast[force, sensor] * memory[_HIGH_ERROR, sensor]
            square = value * value + 1e-60
            memory[_SQUARES, force] += weight * (square - memory[_SQUARES, force])
            memory[_FOURTHS, force] += weight * (square * square - memory[_FOURTHS, force])
            memory[_CHANGES, force] += weight * ((other - value) ** 2 + 1e-100 - memory[_CHANGES, force])
    own[PULL], own[INFORMATION], own[_NIS] = pull, information, nis


_tells_frequencies = inner(tells_frequencies)


@inner
def _is_telling(memory: Array, guard: Array, forces: int, sensors: float) -> bool:
    """Whether the forces excite the resonances, and are no steady sines."""
    squares = fourths = squared_squares = changes = 0.0
    for force in range(forces):
        per_rms = guards.per_rms(guard, force) ** 2
        squares += memory[_SQUARES, force] * per_rms
        squared_squares += (memory[_SQUARES, force] * per_rms) ** 2
        fourths += memory[_FOURTHS, force] * per_rms**2
        changes += memory[_CHANGES, force] * per_rms
    return _tells_frequencies(
        math.sqrt(changes / squares) / _PROBE, fourths / squared_squares, sensors > forces
    )


@inner
def _update(own: Array, level: float, seconds: float) -> None:
    """Join the window's estimate to the shift. Where recent estimates all lie to one side, trust the past less."""
    information = own[INFORMATION] / _PROBE**2 / level
    error = own[APPLIED] + own[PULL] / own[INFORMATION] * _PROBE - own[SHIFT]
    weight = 1 / (1 / information + _SYSTEMATIC**2 / min(seconds, 1.0))
    # A sudden change raises the NIS and so lightens each window; the past must not then outweigh it.
    kept = min(1 - min(0.2, 2 * seconds), _TREND_WINDOWS * weight / (own[_TREND_WEIGHT] + 1e-100))
    own[_TREND], own[_TREND_WEIGHT] = kept * own[_TREND] + weight * error, kept * own[_TREND_WEIGHT] + weight
    trend = own[_TREND] / own[_TREND_WEIGHT]
    own[_LAG] = trend if trend * trend * own[_TREND_WEIGHT] > 4.0 else 0.0
    variance = max(own[VARIANCE], min(own[_LAG] ** 2, 2 / own[_TREND_WEIGHT]))
    gain = variance * weight / (1 + variance * weight)
    largest = _LARGEST_STEP * (4 if abs(own[_LAG]) > _UNSETTLED else 1)  # those rows are flagged
    step = min(max(gain * error, -largest), largest)
    own[VARIANCE] = min((1 - gain) * variance + (gain * error - step) ** 2, FIRST_DOUBT**2)
    own[SHIFT] += step


@lean_kernel
def _close_window(tracker: Tracker, guard: Array) -> None:
    memory, settings = tracker.memory, tracker.settings
    own, seconds, sensors = memory[SCALARS], settings[WINDOW_SECONDS], 0.0
    for sensor in range(tracker.present.size):
        sensors += tracker.present[sensor]
    level = max(own[_NIS] / (WINDOW * max(sensors, 1.0)), 0.2)
    own[VARIANCE] = min(own[VARIANCE] + _WANDER**2 * seconds, FIRST_DOUBT**2)
    if own[_MISSED] > WINDOW / 4 or not own[_NIS] < 1e30:  # these gains do not suit what is left
        own[AGE] = 0.0
        for state in range(memory.shape[1]):
            for row in range(SCALARS):
                memory[row, state] = 0.0
    elif own[AGE] > settings[WARM_UP] and settings[LEARNS]:
        is_usual = level < 5 * own[_USUAL_NIS]
        is_excited = own[INFORMATION] > _EXCITED * own[NOISE_INFORMATION]
        if is_usual and is_excited and _is_telling(memory, guard, tracker.low.nowcast.shape[0], sensors):
            _update(own, level, seconds)
        elif own[_LAG]:  # nothing will confirm it now, so it becomes doubt, and stops flagging
            own[VARIANCE] = max(own[VARIANCE], min(own[_LAG] ** 2, FIRST_DOUBT**2))
            own[_LAG] *= (1 - min(0.2, seconds)) * (abs(own[_LAG]) > _QUANTUM)
        own[_USUAL_NIS] += 0.2 * (min(level, 5 * own[_USUAL_NIS]) - own[_USUAL_NIS])
    else:
        own[_USUAL_NIS] = level
    own[PULL] = own[INFORMATION] = own[_NIS] = own[_MISSED] = own[POSITION] = 0.0

    widest, furthest = (MIDDLE_NODE - 1) * NODE_SPACING, _LARGEST_STEP * (5 if settings[LEARNS] else 1)
    own[SHIFT] = min(max(own[SHIFT], -widest), widest)
    applied = min(max(own[SHIFT], own[APPLIED] - furthest), own[APPLIED] + furthest)
    applied = round(applied / _QUANTUM) * _QUANTUM
    for state in range(tracker.low.model.observe.shape[0]):  # as if they had run at the new shift all along
        moved = (memory[HIGH_STATE, state] - memory[LOW_STATE, state]) * (applied - own[APPLIED]) / _PROBE
        memory[LOW_STATE, state] += moved
        memory[HIGH_STATE, state] += moved
    own[APPLIED] = applied

    is_sure = own[VARIANCE] + own[_LAG] ** 2 < (_UNSETTLED / 2) ** 2
    if not own[IS_LOCKED]:
        own[BASELINE], own[IS_LOCKED] = own[SHIFT], is_sure
    elif (
        not is_sure and not own[_LAG] and own[VARIANCE] > _UNSETTLED**2
    ):  # long unexcited: anything is weather
        own[IS_LOCKED] = False
    own[BASELINE] += min(1.0, seconds / _SUDDEN_SECONDS) * (own[SHIFT] - own[BASELINE])
    is_sudden = own[IS_LOCKED] and abs(own[SHIFT] + own[_LAG] - own[BASELINE]) > SUDDEN
    own[ALARM] = ALARM_SECONDS if is_sudden else max(own[ALARM] - seconds, 0.0)
    is_changed = own[ALARM] > 0 or abs(own[SHIFT]) >= settings[LIMIT]
    own[FLAGS] = _CHANGED * is_changed + _SETTLING * (abs(own[_LAG]) > _UNSETTLED)


@lean_kernel
def follow(tracker: Tracker, guard: Array, samples: Array, table: Array) -> None:
    """After the estimator has taken `samples`, which end within the window: add the shift to its rows, and learn."""
    memory, column = tracker.memory, int(tracker.settings[SHIFT_COLUMN])
    own, std_column = memory[SCALARS], int(guard[guards.STD_COLUMN])
    variance, last = own[VARIANCE] + own[_LAG] ** 2 + (own[SHIFT] - own[APPLIED]) ** 2, table.shape[1] - 1
    std = 100 * math.sqrt(variance + _SYSTEMATIC**2)
    if not own[POSITION]:
        for force in range(tracker.low.nowcast.shape[0]):
            memory[_WIDENING, force] = variance * memory[_CHANGES, force] / _PROBE**2
    # A change of modulus moves a stress by twice the shift, and one of mass or section not at all. If the cause
    # is not known, two standard deviations span both.
    cause_variance = 4 * variance if tracker.settings[IS_MODULUS] else own[APPLIED] ** 2
    for row in range(samples.shape[0]):
        table[row, column], table[row, std_column + column] = 100 * own[APPLIED], std
        table[row, last] = int(table[row, last]) | int(own[FLAGS])
        for output in range(column):
            by_cause = memory[FOLLOWS_CAUSE, output] * cause_variance * table[row, output] ** 2
            table[row, std_column + output] = math.sqrt(
                table[row, std_column + output] ** 2 + memory[_WIDENING, output] + by_cause
            )
    observe(tracker, samples)
    own[POSITION] += samples.shape[0]
    if own[POSITION] == WINDOW:
        _close_window(tracker, guard)


@lean_kernel
def run_tracked(tracker: Tracker, work: Array, guard: Array, samples: Array, table: Array) -> int:
    """The estimator on constant gains, and the tracker. Stops at anything that Python must see to."""
    done = 0
    while done < samples.shape[0] and retune(tracker, False):
        end = min(done + WINDOW - int(tracker.memory[SCALARS, POSITION]), samples.shape[0])
        reached = done + run_steady(tracker.main.model, work, guard, samples[done:end], table[done:end])
        follow(tracker, guard, samples[done:reached], table[done:reached])
        done = reached
        if reached < end or guard[guards.EVENT]:
            break
    return done
