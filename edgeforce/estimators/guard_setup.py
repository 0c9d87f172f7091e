"""A guard for a rig, and the changes that are made to it from outside the kernel."""

import math
from collections.abc import Sequence

import numpy as np

from edgeforce.estimators.error_filters import banks_of
from edgeforce.estimators.fitted_errors import fitted_errors
from edgeforce.estimators.guard_state import (
    CHANNELS_AT,
    UNEXPLAINED_WHEN_HEALTHY,
    Channel,
    channel_of,
    controls_of,
    settings_of,
    state_of,
)
from edgeforce.estimators.result import Layout
from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.fields import length_of
from edgeforce.rig.fitted import Fit
from edgeforce.rig.schema import Rig

_SUSTAINED_SECONDS = 0.5  # the time constant of a sustained mean: longer than a hit, and still a prompt flag
_FEWEST_SUSTAINED = 200  # samples in that time constant, so that a slow rig's mean is as steady
_STEADY_SQUARED_CREST = 9.0  # a random load peaks at about three times its rms
_IMPACT_SQUARED_CREST = 2.0  # a half sine peaks at the root of 2 times its rms in contact
_SLOW_PERIODS = 5  # of a force's bandwidth: the force itself averages out over so many, and a drift does not
_RESTART_EXCESS = 6.0  # times the healthy means: they then take about two time constants to clear the flag


def new_guard(rig: Rig, layout: Layout, delay: int) -> Array:
    """The guard before the first sample. `delay` is in samples."""
    fit = rig.fit or Fit()
    errors = list(fitted_errors(rig).values())
    banks = banks_of(rig, errors)
    directions_at = CHANNELS_AT + length_of(Channel) * len(errors)
    filters_at = directions_at + len(rig.sensors) ** 2
    guard = np.concatenate([np.zeros(filters_at), banks.ravel(), np.full(delay + 1, Status.SETTLING)])

    controls = controls_of(guard)
    controls.lasting_flags = Status.MISFIT if fit.verdict == "poor" else 0
    controls.fault_check_above = math.inf

    state = state_of(guard)
    state.recent_nis = state.sustained_nis = 1.0
    state.recent_unexplained = state.sustained_unexplained = UNEXPLAINED_WHEN_HEALTHY

    settings = settings_of(guard)
    settings.gate = rig.estimator.outlier_gate or math.inf
    settings.sustained_weight = 1 / max(_FEWEST_SUSTAINED, _SUSTAINED_SECONDS * rig.sample_rate)
    settings.usual_nis = fit.nis
    settings.per_usual_nis = 1 / fit.nis
    settings.hours_per_sample = 1 / (3600 * rig.sample_rate)
    settings.forces = len(rig.forces)
    settings.channels = len(errors)
    settings.std_column = layout.values
    settings.nis_column = layout.width - 2
    settings.directions_at = directions_at
    settings.filters_at = filters_at
    settings.ring_at = filters_at + banks.size

    for index, error in enumerate(errors):
        channel = channel_of(guard, index)
        channel.std_factor = error.band
        channel.relative_variance = error.doubt**2
        channel.between_hits = error.between_hits
        channel.filter_variance = error.filter_std**2
        channel.quiet_variance = error.quiet_std**2
    _describe_forces(guard, rig, fit)
    return guard


def _describe_forces(guard: Array, rig: Rig, fit: Fit) -> None:
    settings = settings_of(guard)
    can_confirm_steady_load = sum(map(rig.sees_steady_load, rig.sensors)) > len(rig.forces)
    has_impact = False
    for index, force in enumerate(rig.forces):
        channel = channel_of(guard, index)
        channel.per_rms = 1 / (force.rms or 1.0)
        channel.scale_variance = fit.scale_doubt**2
        if force.kind == "impact" and force.is_located:
            channel.is_impact = has_impact = True
        if not can_confirm_steady_load:
            periods_per_sample = (force.bandwidth or rig.sample_rate) / rig.sample_rate
            channel.slow_weight = min(periods_per_sample / _SLOW_PERIODS, settings.sustained_weight)
    settings.per_squared_crest = 1 / (_IMPACT_SQUARED_CREST if has_impact else _STEADY_SQUARED_CREST)
    has_drift = any(sensor.drift for sensor in rig.sensors)
    settings.has_plain_band = not (rig.fit or has_impact or has_drift)


def set_hidden_errors(guard: Array, drift: Array, scale_stds: Sequence[float]) -> None:
    """Errors that no innovation shows.

    `drift` is each channel's error from an hour of sensor drift. `scale_stds` are the virtual channels' relative
    errors of scale.
    """
    settings = settings_of(guard)
    for index, error in enumerate(np.broadcast_to(drift, settings.channels)):
        channel_of(guard, index).drift_variance = error**2
    for index, std in enumerate(scale_stds, settings.forces):
        channel_of(guard, index).scale_variance = std**2
        settings.has_plain_band = False


def set_load_directions(guard: Array, rows: Array, leak: float) -> None:
    """See `load_directions`. With no rows, the whole innovation counts as unexplained."""
    settings = settings_of(guard)
    guard[settings.directions_at : settings.directions_at + rows.size] = rows.ravel()
    settings.directions = len(rows)
    settings.leak = leak


def mark_restart(guard: Array) -> None:
    """Flag the rows that the look-ahead still holds back, and flag a misfit until the sensors show none."""
    guard[settings_of(guard).ring_at :] = Status.RESTARTED | Status.SETTLING
    state = state_of(guard)
    state.sustained_nis = _RESTART_EXCESS
    state.sustained_unexplained = _RESTART_EXCESS * UNEXPLAINED_WHEN_HEALTHY
    state.is_misfit = True
