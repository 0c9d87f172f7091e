"""What a fit sees of a recording."""

from collections.abc import Iterable

import numpy as np
from scipy.ndimage import uniform_filter1d

from edgeforce.analysis.identification.response import Response
from edgeforce.analysis.inspection.slow_means import SlowMeans
from edgeforce.analysis.tuning import excerpt
from edgeforce.errors import InputError
from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.estimators.heat import HeatCompensation
from edgeforce.numerics.arrays import Array, true_runs
from edgeforce.rig.schema import Rig
from edgeforce.structures.rings import rings_of

_MOST_SAMPLES = 1 << 19  # in the excerpt; it limits the work
_MOST_VALUES = 1 << 22  # in the excerpt; it limits the memory with many sensors
_TIME_CONSTANTS = 30.0  # time constants of the slowest mode in a window, so that its resonance is resolved
_HEAT_SECONDS = 10.0  # a wall's temperature changes more slowly than this


def observe(response: Response, blocks: Iterable[Array]) -> tuple[Array, SlowMeans]:
    """One pass through blocks of inputs: an excerpt `(samples, sensors + thermometers)`, and the means of it all."""
    rig = response.rig
    sensors = len(rig.sensors)
    thermometers = len(rig.thermometer_names)
    most = min(_MOST_SAMPLES, _MOST_VALUES // sensors)
    slowest = (response.omega * response.ratio)[response.is_elastic].min(initial=np.inf) + 1e-9
    length = int(np.clip(_TIME_CONSTANTS * rig.sample_rate / slowest, most // 32, most // 2))
    slow = SlowMeans(sensors + thermometers)
    used = (np.hstack([block[:, :sensors], block[:, block.shape[1] - thermometers :]]) for block in blocks)
    samples = excerpt.sample_of(slow.passing(used), length, most // length)
    if not len(samples):
        raise InputError("the recording holds no samples; give a recording that has data")
    return np.where(np.abs(samples) < LARGEST_READING, samples, np.nan), slow


def cleaned_responses(rig: Rig, samples: Array) -> Array:
    """`(samples, sensors)` in SI units, without offsets, heat, glitches or short gaps."""
    readings = samples[:, : len(rig.sensors)].copy()
    if rig.thermometer_names:
        heat = HeatCompensation(rig)
        for first, end in true_runs(np.isfinite(samples).any(axis=1)):
            heat.reset()
            readings[first:end] = heat.applied(np.ascontiguousarray(samples[first:end]))
    readings = (readings - [s.offset for s in rig.sensors]) * [s.recorded_to_si for s in rig.sensors]
    return _without_ring_heat(rig, excerpt.with_short_gaps_filled(excerpt.without_glitches(readings)))


def _without_ring_heat(rig: Rig, responses: Array) -> Array:
    """Only the slow part of each ring's common strain goes. The fast part shows a gauge that is at fault."""
    usable = np.isfinite(responses).mean(axis=0) > 0.5
    rings, weights = rings_of(rig, usable)
    for gauges, ring_weights in zip(rings.T > 0, weights, strict=True):
        common = responses[:, gauges] @ ring_weights[gauges]
        for first, end in true_runs(np.isfinite(common)):
            slow = uniform_filter1d(common[first:end], max(round(_HEAT_SECONDS * rig.sample_rate), 1))
            responses[first:end, gauges] -= slow[:, None]
    return responses


def as_recorded(rig: Rig, responses: Array) -> Array:
    """The reverse of the conversion to SI units: as an estimator takes the readings."""
    to_si = np.array([sensor.recorded_to_si for sensor in rig.sensors])
    return responses / to_si + np.array([sensor.offset for sensor in rig.sensors])


def static_pattern(response: Response) -> Array:
    """(sensors, inputs): the response to a steady load, in the nominal model."""
    almost_static = np.array([1e-6 * response.omega.min()])
    return np.asarray(response.at(almost_static, response.unchanged()).transfer[0].real, float)
