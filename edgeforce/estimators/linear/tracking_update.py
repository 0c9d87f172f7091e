"""What the frequency tracker does once in each window: it updates the shift, applies it, and sets its flags.

The constants marked "empirical" were chosen by trial, and have no derivation.
"""

from edgeforce.estimators.linear.tracking_state import (
    HIGH,
    LOW,
    MIDDLE_NODE,
    NODE_SPACING,
    PRIOR_STD,
    PROBE,
    WINDOW,
    Memory,
    Settings,
    TrackerState,
    output_at,
    sensor_at,
    state_at,
)
from edgeforce.estimators.status import Status
from edgeforce.numerics.compiled import inner

# Which windows are used.
_MOST_MISSING = WINDOW / 4  # readings in a window; with more, the gains do not suit the sensors that are left
_DIVERGED_NIS = 1e30  # a window's sum; only a filter that has diverged reaches it
_LEAST_NIS = 0.2  # per reading, so that an overstated noise cannot make a window look exact
_UNUSUAL_NIS = 5  # times the usual NIS: such a window holds a glitch or a hit (empirical)
_USUAL_NIS_WEIGHT = 0.2  # of the newest window, so that a lasting change is usual after a few windows
_LEAST_EXCITATION = 8.0  # times the information that sensor noise alone seems to give (empirical)

# The Kalman filter of the shift.
_RANDOM_WALK = 1.5e-4  # shift per square root of a second, while the windows show no trend (empirical)
SYSTEMATIC_STD = 3e-4  # shift: the least error of one second's estimate, from model error (empirical)
_TREND_FORGETTING = 2  # per second: the trend is that of about the last half second
_MOST_FORGETTING = 0.2  # per window, so that a trend rests on about five windows at a low sample rate
_TREND_WINDOWS = 30.0  # the past weighs at most as much as this many windows like the newest (empirical)
_SIGNIFICANT_TREND = 4.0  # squared trend divided by its variance: two standard deviations
_TREND_VARIANCES = 2  # a lag raises the variance to at most this many times the trend's (empirical)
_LARGEST_STEP = 1e-3  # shift per window, so that the estimated force does not jump
_CATCH_UP_STEPS = 4  # times _LARGEST_STEP, allowed while the rows are flagged as settling

# The applied shift.
_WIDEST_SHIFT = (MIDDLE_NODE - 1) * NODE_SPACING  # interpolation needs a node on each side
_RESOLUTION = 5e-5  # shift: it is rounded to this, so that most windows need no new matrices

# The flags.
_SETTLING_LAG = 0.004  # shift: a larger lag causes several percent of error in the force
SUDDEN_SHIFT = 0.01  # temperature cannot move the frequencies so far within _BASELINE_SECONDS
_BASELINE_SECONDS = 6.0  # time constant of the baseline from which a sudden change is measured
ALARM_SECONDS = 10.0  # a sudden change stays flagged this long, so that a slow reader sees it
_CHANGED = int(Status.CHANGED)  # kernels take plain integers
_SETTLING = int(Status.SETTLING)


@inner
def _update_lag(state: TrackerState, error: float, weight: float, seconds: float) -> None:
    """Set `lag` to the weighted mean of the recent windows' errors, or to 0 if that mean is not significant."""
    # A sudden change raises the NIS, and so lowers each window's weight. The past must not then outweigh it.
    kept = min(
        1 - min(_MOST_FORGETTING, _TREND_FORGETTING * seconds),
        _TREND_WINDOWS * weight / (state.trend_weight + 1e-100),
    )
    state.trend_sum = kept * state.trend_sum + weight * error
    state.trend_weight = kept * state.trend_weight + weight
    trend = state.trend_sum / state.trend_weight
    state.lag = trend if trend * trend * state.trend_weight > _SIGNIFICANT_TREND else 0.0


@inner
def _measure_shift(state: TrackerState, mean_nis: float, seconds: float) -> None:
    """The Kalman update of the shift `s` and its variance `P`.

    One Gauss-Newton step from the applied shift gives the measurement `z` and its variance `R`:

        z = applied + PROBE gradient / information
        R = mean_nis PROBE^2 / information + SYSTEMATIC_STD^2 / min(seconds, 1)
        K = P / (P + R)
        s = s + K (z - s)
        P = (1 - K) P

    A lag raises `P` first, so that the filter catches up. The step of `s` is limited, and the square of the part
    that is cut off is added to `P`.
    """
    information = state.information / PROBE**2 / mean_nis
    error = state.applied + state.gradient / state.information * PROBE - state.shift
    weight = 1 / (1 / information + SYSTEMATIC_STD**2 / min(seconds, 1.0))  # 1 / R
    _update_lag(state, error, weight, seconds)
    variance = max(state.variance, min(state.lag**2, _TREND_VARIANCES / state.trend_weight))
    gain = variance * weight / (1 + variance * weight)
    largest = _LARGEST_STEP * (_CATCH_UP_STEPS if abs(state.lag) > _SETTLING_LAG else 1)
    step = min(max(gain * error, -largest), largest)
    state.variance = min((1 - gain) * variance + (gain * error - step) ** 2, PRIOR_STD**2)
    state.shift += step


@inner
def _forget_lag(state: TrackerState, seconds: float) -> None:
    """Without excitation nothing can confirm a lag. It becomes uncertainty, and decays so that its flag ends."""
    state.variance = max(state.variance, min(state.lag**2, PRIOR_STD**2))
    if abs(state.lag) > _RESOLUTION:
        state.lag *= 1 - min(_MOST_FORGETTING, seconds)
    else:
        state.lag = 0.0


@inner
def _restart_side_filters(memory: Memory) -> None:
    state_at(memory.state, 0).age = 0
    for index in range(memory.side_states.shape[1]):
        memory.side_states[LOW, index] = memory.side_states[HIGH, index] = 0.0
    for sensor in range(memory.sensors.shape[0]):
        sensor_at(memory.sensors[sensor], 0).slow_mean = 0.0
    for index in range(memory.outputs.shape[0]):
        output = output_at(memory.outputs[index], 0)
        output.mean_square = output.mean_fourth_power = output.mean_square_change = 0.0


@inner
def update_shift(memory: Memory, settings: Settings, sensors: float, is_informative: bool) -> None:
    """Use the window's sums if they can be trusted, then clear them.

    `sensors` is the number in use. `is_informative` says whether the kind of load can show the frequencies.
    """
    state, seconds = state_at(memory.state, 0), settings.window_seconds
    mean_nis = max(state.nis / (WINDOW * max(sensors, 1.0)), _LEAST_NIS)
    state.variance = min(state.variance + _RANDOM_WALK**2 * seconds, PRIOR_STD**2)
    if state.missing > _MOST_MISSING or not state.nis < _DIVERGED_NIS:
        _restart_side_filters(memory)
    elif state.age > settings.warm_up and settings.learns_from_innovations:
        largest_usual = _UNUSUAL_NIS * state.usual_nis
        is_excited = state.information > _LEAST_EXCITATION * state.noise_information
        if mean_nis < largest_usual and is_excited and is_informative:
            _measure_shift(state, mean_nis, seconds)
        elif state.lag:
            _forget_lag(state, seconds)
        state.usual_nis += _USUAL_NIS_WEIGHT * (min(mean_nis, largest_usual) - state.usual_nis)
    else:
        state.usual_nis = mean_nis
    state.gradient = state.information = state.nis = state.missing = 0.0
    state.position = 0


@inner
def apply_shift(memory: Memory, settings: Settings, states: int) -> None:
    """Move the applied shift towards the estimated one.

    The side filters' states `x` move with it, as if they had always run at the new shift:

        x = x + (x_high - x_low) (new shift - old shift) / PROBE
    """
    state, side_states = state_at(memory.state, 0), memory.side_states
    # `_measure_shift` limits its own steps, so there is room for its largest. `resonances.py` does not.
    furthest = _LARGEST_STEP * (_CATCH_UP_STEPS + 1 if settings.learns_from_innovations else 1)
    state.shift = min(max(state.shift, -_WIDEST_SHIFT), _WIDEST_SHIFT)
    applied = min(max(state.shift, state.applied - furthest), state.applied + furthest)
    applied = round(applied / _RESOLUTION) * _RESOLUTION
    for index in range(states):
        moved = (side_states[HIGH, index] - side_states[LOW, index]) * (applied - state.applied) / PROBE
        side_states[LOW, index] += moved
        side_states[HIGH, index] += moved
    state.applied = applied


@inner
def update_flags(state: TrackerState, settings: Settings) -> None:
    """CHANGED for a sudden or a large shift; SETTLING while the tracker lags."""
    seconds = settings.window_seconds
    if not state.is_locked:
        state.baseline = state.shift
        state.is_locked = int(state.variance + state.lag**2 < (_SETTLING_LAG / 2) ** 2)
    elif not state.lag and state.variance > _SETTLING_LAG**2:
        # After a long time without excitation, any change may have come slowly.
        state.is_locked = 0
    state.baseline += min(1.0, seconds / _BASELINE_SECONDS) * (state.shift - state.baseline)
    is_sudden = state.is_locked and abs(state.shift + state.lag - state.baseline) > SUDDEN_SHIFT
    state.alarm_seconds = ALARM_SECONDS if is_sudden else max(state.alarm_seconds - seconds, 0.0)
    is_changed = state.alarm_seconds > 0 or abs(state.shift) >= settings.limit
    state.flags = _CHANGED * is_changed + _SETTLING * (abs(state.lag) > _SETTLING_LAG)
