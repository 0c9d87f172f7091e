"""Takes a drift of the frequencies out of a recording, so that one model can be fitted to all of it.

A structure whose frequencies all rise is the same structure on a quicker clock. So the recording is resampled on the
structure's own time, the integral of `pace = frequency / median frequency`, with the frequency from the tracker. A
velocity is then divided by `pace`, and an acceleration by its square.
"""

import numpy as np
from scipy.ndimage import map_coordinates, uniform_filter1d

from edgeforce.analysis.tuning.observations import as_recorded
from edgeforce.estimators.linear.tracking import TrackedKalman
from edgeforce.numerics.arrays import Array, true_runs
from edgeforce.rig.fitted import Tracking
from edgeforce.rig.schema import Rig
from edgeforce.structures.assembly import DERIVATIVE_ORDER

_LEAST_DRIFT = 0.003  # of the frequencies: less is small beside the width of a resonance
_SETTLED_STD = 0.2  # percent: the tracker's frequency is used where its standard deviation is smaller
_SHORTEST_RUN = 2048  # samples without a gap, for the tracker to settle


def _tracker_scatter(shift: Array, rate: float) -> float:
    """The tracker's scatter on a rough model: the part of `shift` that is not smooth over a twentieth of the record."""
    step = min(max(len(shift) // 20, round(3 * rate)), len(shift) // 3)
    return float(np.std(shift[2 * step :] - 2 * shift[step:-step] + shift[: -2 * step]))


def without_frequency_drift(rig: Rig, responses: Array) -> tuple[Array, float] | None:
    """The responses as at their median frequencies, and the range of the shift; None if it hardly moved."""
    runs = [run for run in true_runs(np.isfinite(responses).all(axis=1)) if run[1] - run[0] >= _SHORTEST_RUN]
    tracker = TrackedKalman(rig.model_copy(update={"tracking": Tracking()}))
    shifts = []
    for first, end in runs:
        tracker.reset()
        result = tracker.process(as_recorded(rig, responses[first:end]))
        settled = np.flatnonzero(result.parameter_std[:, 0] < _SETTLED_STD)
        if len(settled) < len(result) // 4:
            return None
        # The tracker lags a drift by about a second.
        found = (
            np.interp(np.arange(len(result)) + rig.sample_rate, settled, result.parameters[settled, 0]) / 100
        )
        shifts.append(uniform_filter1d(found, max(256, round(3 * rig.sample_rate)), mode="nearest"))
    if not shifts:
        return None
    low, middle, high = np.quantile(np.concatenate(shifts), [0.1, 0.5, 0.9])
    if high - low < max(_LEAST_DRIFT, 3 * max(_tracker_scatter(shift, rig.sample_rate) for shift in shifts)):
        return None
    order = np.array([DERIVATIVE_ORDER[sensor.kind] for sensor in rig.sensors])
    pieces = []
    for (first, end), shift in zip(runs, shifts, strict=True):
        pace = (1 + shift) / (1 + middle)
        structure_time = np.cumsum(pace) - pace[0]
        places = np.interp(np.arange(structure_time[-1]), structure_time, np.arange(len(pace)))
        scaled = responses[first:end] / pace[:, None] ** order
        pieces += [np.transpose([map_coordinates(c, [places], order=5, mode="mirror") for c in scaled.T])]
        pieces += [np.full((8, len(order)), np.nan)]
    return np.concatenate(pieces), float(np.ptp(np.concatenate(shifts)))
