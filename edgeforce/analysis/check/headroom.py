"""Whether this machine can keep up with a rig. Timing it also warms the estimator's kernels."""

import os
import time
from dataclasses import dataclass

import numpy as np

from edgeforce.errors import InputError
from edgeforce.estimators.base import Estimator
from edgeforce.estimators.registry import method_of
from edgeforce.numerics.arrays import Array
from edgeforce.rig.channels import REFERENCE_CELSIUS
from edgeforce.rig.known_loads import with_load_readings
from edgeforce.rig.schema import Rig

MAX_LOAD = 0.7
"""The share of a core that the estimator may need; the rest is for drivers, outputs and catching up."""
_TIME_PER_PART = 0.1  # s for each part of the timing, so that the start of a run is hardly delayed
# The thread's own time, so that a busy boot cannot get a rig refused. On Windows that is too coarse.
_clock = time.perf_counter if os.name == "nt" else time.thread_time


@dataclass(frozen=True)
class Headroom:
    load: float
    """Share of one core that the estimator needs at the rig's sample rate."""
    load_when_changing: float
    """The same while sensors keep dropping out and coming back."""
    start_lag: float
    """Seconds by which the estimator falls behind while it starts."""


def measure_headroom(rig: Rig, estimator: Estimator) -> Headroom:
    """Time `estimator` on a quiet structure, in blocks like a live run's, and leave it reset."""
    rig = with_load_readings(rig)
    size = int(np.clip(rig.realtime.block * rig.sample_rate, 1, 4096))
    noise = np.array([(sensor.noise or 0.0) / abs(sensor.scale) for sensor in rig.sensors])
    quiet = np.random.default_rng(0).standard_normal((size, len(noise))) * noise
    quiet += [sensor.offset for sensor in rig.sensors]
    quiet = np.pad(quiet, ((0, 0), (0, len(rig.thermometer_names))), constant_values=REFERENCE_CELSIUS)
    flickering = quiet.copy()
    flickering[: (size + 1) // 2, 0] = np.nan
    block_seconds = size / rig.sample_rate
    start_up_blocks = -(-(estimator.delay + 1100) // size)
    estimator.process(flickering[:2])
    for _ in range(3):  # a slow start may only be a kernel's compilation
        estimator.reset()
        start_up = _block_times(estimator, [quiet], start_up_blocks, 5 * _TIME_PER_PART)
        if start_up.max() < _TIME_PER_PART:
            break
    running = _block_times(estimator, [quiet], 50, _TIME_PER_PART)
    changing = _block_times(estimator, [flickering, quiet], 6, _TIME_PER_PART)
    estimator.reset()
    # The quickest quarter: other programs' bursts say nothing about what this rig needs.
    return Headroom(
        load=float(np.quantile(running, 0.25)) / block_seconds,
        load_when_changing=float(np.quantile(changing, 0.25)) / block_seconds,
        start_lag=max(0.0, float(np.max(np.cumsum(start_up - block_seconds)))),
    )


def _block_times(estimator: Estimator, blocks: list[Array], count: int, limit: float) -> Array:
    times: list[float] = []
    deadline = time.perf_counter() + limit
    while len(times) < count and (not times or time.perf_counter() < deadline):
        before = _clock()
        estimator.process(blocks[len(times) % len(blocks)])
        times.append(_clock() - before)
    return np.array(times)


def refuse_overload(rig: Rig, headroom: Headroom) -> None:
    """Raise `InputError`, naming what to reduce, if a live run could not keep up."""
    smaller = "keep fewer modes, shorten delay, drop virtual channels" + (
        "" if method_of(rig).is_fastest else ', or use method = "akf"'
    )
    if headroom.load > MAX_LOAD:
        raise InputError(
            f"this machine cannot sustain the rig: the estimator needs {headroom.load:.0%} of a core at "
            f"{rig.sample_rate:g} S/s, and the limit is {MAX_LOAD:.0%}; lower sample_rate to "
            f"{rig.sample_rate * MAX_LOAD / headroom.load:.0f} or less, {smaller}"
        )
    if headroom.start_lag > rig.realtime.max_backlog:
        raise InputError(
            f"the estimator falls {headroom.start_lag:.2f} s behind while it starts, more than [realtime] "
            f"max_backlog = {rig.realtime.max_backlog:g}; raise max_backlog, {smaller}"
        )
