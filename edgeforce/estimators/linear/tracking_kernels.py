"""What the frequency tracker does for each sample.

Two constant-gain "side filters" run beside the estimator: LOW at the applied shift, and HIGH at `PROBE` above it.
The difference of their innovations is the derivative of the innovation with respect to the shift. So each window of
samples gives a Gauss-Newton estimate of the shift, as in Ljung's recursive prediction-error method.
`tracking_update.py` joins these estimates. The matrices of all three filters are interpolated between nodes.
"""

import math

import numpy as np

from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.estimators.guard_state import channel_of, settings_of, state_of
from edgeforce.estimators.linear.akf_kernels import (
    BESIDE,
    COUPLED,
    DIAGONAL,
    FACTOR,
    OFFSET,
    SIZES,
    SteadyModel,
    run_steady,
    sizes_of,
)
from edgeforce.estimators.linear.tracking_state import (
    HIGH,
    LOW,
    MIDDLE_NODE,
    NODE_SPACING,
    PROBE,
    WINDOW,
    Filter,
    Memory,
    Tracker,
    output_at,
    sensor_at,
    state_at,
    with_names,
)
from edgeforce.estimators.linear.tracking_update import (
    SYSTEMATIC_STD,
    apply_shift,
    update_flags,
    update_shift,
)
from edgeforce.estimators.shifting import tells_frequencies
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.blocks import step_blocks
from edgeforce.numerics.compiled import inner, lean_kernel
from edgeforce.numerics.simd import LANES, add, combine_panels, load, multiply_add, spread, store

_LARGEST_FORCE_WEIGHT = 0.02  # per sample: a force's running means span a second, and at least 50 samples
_TINY = 1e-100  # keeps a decaying mean clear of subnormal numbers, on which processors are slow
_TINY_SQUARE = 1e-60  # the same for a value that is squared again


@lean_kernel
def _interpolate(nodes: Array, node: int, shift: float, size: int, out: Array) -> None:
    """The first `size` values at `shift`, from the parabola through `node` and its two neighbours.

    With `x` the distance from `node` in node spacings:

        out = middle + x (x - 1) / 2 (below - middle) + x (x + 1) / 2 (above - middle)

    In this form a value that is equal at all three nodes, such as an index, stays exact.
    """
    x = shift / NODE_SPACING - (node - MIDDLE_NODE)
    down, up, minus = spread(x * (x - 1) / 2), spread(x * (x + 1) / 2), spread(-1.0)
    below, middle, above = nodes[node - 1], nodes[node], nodes[node + 1]
    for at in range(0, size, LANES):
        centre = load(middle, at)
        lower = multiply_add(down, multiply_add(minus, centre, load(below, at)), centre)
        store(out, at, multiply_add(up, multiply_add(minus, centre, load(above, at)), lower))


@lean_kernel
def update_matrices(tracker: Tracker, with_recursion: bool) -> bool:
    """Bring the filters' matrices to the applied shift, and if asked those of the covariance recursion too.

    Returns False, and sets `needed_node`, if a node has to be computed first.
    """
    state, settings, nodes = state_at(tracker.memory.state, 0), tracker.settings, tracker.nodes
    shift = state.applied
    if state.interpolated == shift and not with_recursion:
        return True
    node = MIDDLE_NODE + round(shift / NODE_SPACING)
    for near in range(node - 1, node + 2):
        if not tracker.is_ready[near]:
            state.needed_node = near
            return False
    main_size = nodes.shape[1] if with_recursion else settings.steady_size
    _interpolate(nodes, node, shift, settings.side_size, tracker.low.flat)
    _interpolate(nodes, node, shift + PROBE, settings.side_size, tracker.high.flat)
    _interpolate(nodes, node, shift, main_size, tracker.main.flat)
    state.interpolated = shift
    return True


@inner
def _high_pass(tracker: Tracker, samples: Array, row: int) -> None:
    """Scale one sample, and take out each sensor's slow mean.

    A steady load or a bias says nothing about the frequencies, and would bias the estimate of the shift.
    """
    state, constants = state_at(tracker.memory.state, 0), tracker.low.model.constants
    weight = max(tracker.settings.high_pass, 1 / (state.age + 1))
    for sensor in range(samples.shape[1]):
        channel = sensor_at(tracker.memory.sensors[sensor], 0)
        reading = (samples[row, sensor] - constants[OFFSET, sensor]) * constants[FACTOR, sensor]
        if tracker.present[sensor] and abs(samples[row, sensor]) < LARGEST_READING:
            channel.slow_mean += weight * (reading + _TINY - channel.slow_mean)
            channel.reading = reading - channel.slow_mean
        else:
            channel.reading = np.nan
            state.missing += tracker.present[sensor]


@inner
def _step_side_filter(model: SteadyModel, memory: Memory, side: int, sensors: int) -> None:
    """`e = y - C x`, then `x = A x + K e`, as in `run_steady`. A missing reading has no innovation."""
    constants, states = model.constants, model.observe.shape[0]
    state, predicted = memory.side_states[side], memory.predicted[side]
    innovation, driven = memory.innovations[side], memory.driven[side]
    combine_panels(model.observe, state, memory.zero, 0, predicted)
    for sensor in range(sensors):
        reading = sensor_at(memory.sensors[sensor], 0).reading
        innovation[sensor] = 0.0 if math.isnan(reading) else reading - predicted[sensor]
    for column in range(int(sizes_of(constants[SIZES]).coupled)):
        innovation[np.uintp(sensors + column)] = state[np.uintp(constants[COUPLED, column])]
    combine_panels(model.drive, innovation, memory.zero, 0, driven)
    step_blocks(constants[DIAGONAL], constants[BESIDE], state, states, state)
    for at in range(0, states, LANES):
        store(state, at, add(load(driven, at), load(state, at)))


@inner
def _average_forces(low: Filter, high: Filter, memory: Memory, sensors: int, weight: float) -> None:
    """Add the side filters' filtered forces to the running means in `memory.outputs`."""
    for force in range(low.force_gain.shape[0]):
        at_low = memory.predicted[LOW, np.uintp(sensors + force)]
        at_high = memory.predicted[HIGH, np.uintp(sensors + force)]
        for sensor in range(sensors):
            at_low += low.force_gain[force, sensor] * memory.innovations[LOW, sensor]
            at_high += high.force_gain[force, sensor] * memory.innovations[HIGH, sensor]
        output, square = output_at(memory.outputs[force], 0), at_low * at_low + _TINY_SQUARE
        output.mean_square += weight * (square - output.mean_square)
        output.mean_fourth_power += weight * (square * square - output.mean_fourth_power)
        output.mean_square_change += weight * ((at_high - at_low) ** 2 + _TINY - output.mean_square_change)


@lean_kernel
def run_side_filters(tracker: Tracker, samples: Array) -> None:
    """Step both side filters, and add each sample to the window's sums.

    With the innovations `e`, their precisions `W`, and `d = e_high - e_low`:

        gradient    += -d' W_low e_low
        information +=  d' (W_high e_high - W_low e_low)      which is close to d' W d
        nis         +=  e_low' W_low e_low
    """
    low, high, memory = tracker.low, tracker.high, tracker.memory
    state, sensors = state_at(memory.state, 0), samples.shape[1]
    weighted_at = (low.model.observe.shape[0] + LANES - 1) // LANES * LANES  # where `driven` holds W e
    force_weight = min(_LARGEST_FORCE_WEIGHT, tracker.settings.window_seconds / WINDOW)
    gradient, information, nis = state.gradient, state.information, state.nis
    for row in range(samples.shape[0]):
        _high_pass(tracker, samples, row)
        _step_side_filter(low.model, memory, LOW, sensors)
        _step_side_filter(high.model, memory, HIGH, sensors)
        for sensor in range(sensors):
            innovation = memory.innovations[LOW, sensor]
            weighted = memory.driven[LOW, np.uintp(weighted_at + sensor)]
            difference = memory.innovations[HIGH, sensor] - innovation
            gradient -= difference * weighted
            information += difference * (memory.driven[HIGH, np.uintp(weighted_at + sensor)] - weighted)
            nis += innovation * weighted
        state.age += 1
        _average_forces(low, high, memory, sensors, max(force_weight, 1 / state.age))
    state.gradient, state.information, state.nis = gradient, information, nis


_tells_frequencies = inner(tells_frequencies)


@inner
def _is_informative(memory: Memory, guard: Array, forces: int, sensors: float) -> bool:
    """Whether the forces excite the resonances, and are not steady sines. Each force is divided by its `rms`."""
    squares = fourths = squared_squares = changes = 0.0
    for force in range(forces):
        per_rms = channel_of(guard, force).per_rms ** 2
        output = output_at(memory.outputs[force], 0)
        squares += output.mean_square * per_rms
        squared_squares += (output.mean_square * per_rms) ** 2
        fourths += output.mean_fourth_power * per_rms**2
        changes += output.mean_square_change * per_rms
    sensitivity = math.sqrt(changes / squares) / PROBE
    kurtosis = fourths / squared_squares
    return _tells_frequencies(sensitivity, kurtosis, sensors > forces)


@lean_kernel
def _close_window(tracker: Tracker, guard: Array) -> None:
    memory, settings = tracker.memory, tracker.settings
    sensors = 0.0
    for sensor in range(tracker.present.size):
        sensors += tracker.present[sensor]
    is_informative = _is_informative(memory, guard, tracker.low.force_gain.shape[0], sensors)
    update_shift(memory, settings, sensors, is_informative)
    apply_shift(memory, settings, tracker.low.model.observe.shape[0])
    update_flags(state_at(memory.state, 0), settings)


@lean_kernel
def follow(tracker: Tracker, guard: Array, samples: Array, table: Array) -> None:
    """Write the shift into the rows that the estimator has just made from `samples`, then learn from them.

    The samples must end within the window. The variance of each output `z` grows by the uncertainty of the shift:

        V = variance + lag^2 + (shift - applied)^2
        var(z) += V mean((dz / dshift)^2) + cause_variance z^2
    """
    memory, column = tracker.memory, tracker.settings.shift_column
    state, status_column = state_at(memory.state, 0), table.shape[1] - 1
    std_column = settings_of(guard).std_column
    variance = state.variance + state.lag**2 + (state.shift - state.applied) ** 2
    std_percent = 100 * math.sqrt(variance + SYSTEMATIC_STD**2)
    if state.position == 0:
        for force in range(tracker.low.force_gain.shape[0]):
            output = output_at(memory.outputs[force], 0)
            output.added_variance = variance * output.mean_square_change / PROBE**2
    # A change of modulus moves a stress by twice the shift. A change of mass or section does not move it.
    # If the cause is unknown, two standard deviations cover both cases.
    cause_variance = 4 * variance if tracker.settings.cause_is_modulus else state.applied**2
    for row in range(samples.shape[0]):
        table[row, column] = 100 * state.applied
        table[row, std_column + column] = std_percent
        table[row, status_column] = int(table[row, status_column]) | state.flags
        for index in range(column):
            output, std = output_at(memory.outputs[index], 0), table[row, std_column + index]
            by_cause = output.depends_on_cause * cause_variance * table[row, index] ** 2
            table[row, std_column + index] = math.sqrt(std**2 + output.added_variance + by_cause)
    run_side_filters(tracker, samples)
    state.position += samples.shape[0]
    if state.position == WINDOW:
        _close_window(tracker, guard)


@lean_kernel
def run_tracked(plain_tracker: tuple, work: Array, guard: Array, samples: Array, table: Array) -> int:
    """Run the estimator on constant gains, and the tracker. Returns how many samples it took.

    It stops early when Python has to act: for a new node, a change of the missing sensors, or the guard.
    """
    tracker, done = with_names(plain_tracker), 0
    while done < samples.shape[0] and update_matrices(tracker, False):
        end = min(done + WINDOW - state_at(tracker.memory.state, 0).position, samples.shape[0])
        observe, drive, taps, constants = tracker.main.model
        reached = done + run_steady(
            observe, drive, taps, constants, work, guard, samples[done:end], table[done:end]
        )
        follow(tracker, guard, samples[done:reached], table[done:reached])
        done = reached
        if reached < end or state_of(guard).event:
            break
    return done
