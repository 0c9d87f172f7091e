"""The data of the frequency tracker, which `tracking.py` builds and the tracker's kernels work on.

A shift is a relative change of all natural frequencies: 0.01 raises them by 1 %.
"""

from typing import Any, NamedTuple

import numpy as np

from edgeforce.estimators.linear.akf_kernels import SteadyModel
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner
from edgeforce.numerics.fields import Fields, length_of, viewer
from edgeforce.numerics.simd import padded_zeros

WINDOW = 64  # samples for one estimate of the shift; the matrices change only between windows
NODE_SPACING = 0.01  # shift between nodes, at which the matrices are computed exactly
MIDDLE_NODE = 13  # the node of zero shift: 12 nodes reach the largest shift, and interpolation needs one more
PROBE = 1e-4  # shift between the two side filters: small, so that their difference is a derivative
PRIOR_STD = 0.02  # of the shift before any data: a usual error of a model's frequencies

LOW = 0  # the side filter at the applied shift
HIGH = 1  # the side filter at the applied shift plus PROBE


class TrackerState(Fields):
    # The scalar Kalman filter of the shift.
    shift: float
    variance: float
    applied: float  # the shift that the estimator uses: `shift`, rate-limited and rounded
    trend_sum: float  # weighted sum of the recent windows' errors
    trend_weight: float  # sum of those weights
    lag: float  # how far `shift` is behind the recent windows; 0 if that is not significant

    # Sums over the current window.
    position: int  # samples so far
    gradient: float  # of the log-likelihood in the shift, times PROBE
    information: float  # Fisher information of the shift, times PROBE squared
    nis: float  # normalised innovation squared
    missing: float  # readings that the gains expect, and that did not come

    # What a window is compared with.
    age: int  # samples since the side filters started
    usual_nis: float  # running mean, for one sensor and one sample
    noise_information: float  # `information` in a window of sensor noise alone

    # The status flags.
    is_locked: int  # 1 if the shift is known well enough to detect a sudden change
    baseline: float  # the shift, low-pass filtered
    alarm_seconds: float  # how much longer a sudden change is flagged
    flags: int

    # The interpolation of the matrices.
    interpolated: float  # the shift of the present matrices; NaN if they are out of date
    needed_node: int  # the node that Python must compute before the kernel can go on


class SensorState(Fields):
    slow_mean: float  # the low-pass filtered reading, divided by the sensor's noise
    reading: float  # the newest reading minus `slow_mean`; NaN if it is missing


class OutputState(Fields):
    # Running means for a force, from the side filters. They stay 0 for a virtual channel.
    mean_square: float
    mean_fourth_power: float
    mean_square_change: float  # of the difference between the two side filters
    added_variance: float  # caused by the uncertainty of the shift, in this window
    depends_on_cause: float  # 1 if the output depends on why the frequencies moved, else 0


state_at = viewer(TrackerState)
sensor_at = viewer(SensorState)
output_at = viewer(OutputState)


class Settings(NamedTuple):
    high_pass: float
    """Corner of the high-pass filter on the side filters' readings, in radians per sample."""
    warm_up: float
    """Samples after a start in which the side filters' transient hides the shift."""
    window_seconds: float
    limit: float
    """A larger shift is flagged."""
    side_size: int
    """How many values at the start of a node a side filter needs."""
    steady_size: int
    """How many the estimator needs while it runs on constant gains."""
    shift_column: int
    """In a result's table. It is also the number of forces and virtual channels."""
    learns_from_innovations: bool
    """False under an ambient load, where `resonances.py` estimates the shift."""
    cause_is_modulus: bool


class Filter(NamedTuple):
    """The matrices of one constant-gain filter."""

    flat: Array
    """All the values, laid out as in a node. The other fields are views of it."""
    model: SteadyModel
    force_gain: Array
    """(forces, sensors): the filtered forces are the predicted ones plus this times the innovation."""


class Memory(NamedTuple):
    """Everything that the kernels change, except the matrices."""

    state: Array
    """A `TrackerState`."""
    sensors: Array
    """Each row is a `SensorState`."""
    outputs: Array
    """Each row is an `OutputState`: the forces, then the virtual channels."""
    side_states: Array
    """The predicted state. This and the next three arrays have a row for LOW and a row for HIGH."""
    predicted: Array
    """The predicted readings, then the predicted outputs."""
    innovations: Array
    """The input of `SteadyModel.drive`: the innovation, then the coupled states."""
    driven: Array
    """Its output: what is added to the next state, then the precision times the innovation."""
    zero: Array


def new_memory(sensors: int, outputs: int, width: int) -> Memory:
    """All zeros. `width` is the length of the longest vector in a filter's step."""
    return Memory(
        state=np.zeros(length_of(TrackerState)),
        sensors=np.zeros((sensors, length_of(SensorState))),
        outputs=np.zeros((outputs, length_of(OutputState))),
        side_states=padded_zeros(2, width),
        predicted=padded_zeros(2, width),
        innovations=padded_zeros(2, width),
        driven=padded_zeros(2, width),
        zero=padded_zeros(1, width)[0],
    )


class Tracker(NamedTuple):
    nodes: Array
    """(nodes, values): `Filter.flat` at each node, for the sensors in `present`."""
    is_ready: Array
    """(nodes,): 1 where the node has been computed."""
    present: Array
    """(sensors,): 1 for each sensor that the gains use."""
    low: Filter
    high: Filter
    main: Filter
    """The estimator's filter."""
    memory: Memory
    settings: Settings


def without_names(value: Any) -> Any:
    """A `Tracker` as plain nested tuples. numba reads every field's name at each call, which takes microseconds."""
    return tuple(without_names(part) for part in value) if isinstance(value, tuple) else value


@inner
def _named_filter(plain: Any) -> Filter:
    flat, model, force_gain = plain
    return Filter(flat, SteadyModel(*model), force_gain)


@inner
def with_names(plain: Any) -> Tracker:
    """In a kernel, the inverse of `without_names`."""
    nodes, is_ready, present, low, high, main, memory, settings = plain
    low, high, main = _named_filter(low), _named_filter(high), _named_filter(main)
    return Tracker(nodes, is_ready, present, low, high, main, Memory(*memory), Settings(*settings))
