"""From the filter's own standard deviations to the error band of a row.

The filter knows only the noise. The band adds the model's error, as `tune` or `calibrate` measured it. It grows
when the innovations are larger than usual. An impact force is also held near zero between hits.
"""

import math

import numpy as np

from edgeforce.estimators.error_filters import BANK_SIZE, route, step_bank
from edgeforce.estimators.guard_state import (
    NUDGE,
    UNEXPLAINED_WHEN_HEALTHY,
    Channel,
    channel_of,
    controls_of,
    settings_of,
    state_of,
)
from edgeforce.estimators.misfit import load_level
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner

# On healthy data a running mean of the NIS stays below these multiples of its usual value. Above them the band grows.
_SUSTAINED_LIMIT = 1.3  # three standard deviations of a mean of 200 squared normal values
_RECENT_LIMIT = 2.5  # higher, since the mean is shorter
_LOAD_LIMIT = 4.0  # of `load_level`: twice the prior rms, which a load that follows its prior stays below
_UNFITTED_ERROR = 0.02  # relative, where no fit has measured the model's error: about the best that fits find
_SQUARE_NUDGE = 1e-100  # as NUDGE, for a channel whose unit may make its square tiny

# An impact force is modelled as a chain of two states: in contact, or not.
_CONTACT_BEGINS = 1e-3  # the probability in each sample: hits are rare
_CONTACT_LASTS = 0.95  # the probability in each sample: a contact lasts some 20 samples
_DUTY_WEIGHT = 1 / 256  # of the newest sample in `Channel.duty`: a span of many contacts
_SPARSE_DUTY = 0.3  # below this share of the time, a load is taken for hits
_STEADY_DUTY = 0.45  # above this one it is taken for a steady load; in between, partly so
_CLEAR_STDS = 2.0  # an estimate counts as a load if it is so many standard deviations from zero...
_LEAST_LOAD = 0.015  # ...and above this share of a hit's rms; the ringing that a hit leaves is less


@inner
def write_band(guard: Array, table: Array, row: int, weight: float) -> None:
    """Replace the filter's standard deviation `s` of each channel in the row by the root of

          inflation (max((std_factor s)^2 - filter_variance, 0) + quiet_variance)
        + misfit (relative_variance mean_square + filtered_variance)
        + frequency_error^2 mean_square                                    forces only
        + (1 + hours) drift_variance
        + (scale_variance + gain_error^2) value^2

    `inflation` is the NIS divided by its limit, and `misfit` is the same for the unexplained part. Both are at least 1.
    For a force, `inflation` is also at least the explained part divided by its limit. The term under `max` keeps what a
    missing sensor or a shorter delay adds. `weight` is that of the row in `mean_square`.

    A force with no fit has no measured model error. Above the load limit it gets a further variance instead:

        misfit (load_level - limit) (unfitted_error rms)^2
    """
    controls, state, settings = controls_of(guard), state_of(guard), settings_of(guard)
    inflation = max(state.sustained_nis * (1 / _SUSTAINED_LIMIT), state.recent_nis * (1 / _RECENT_LIMIT), 1.0)
    overload = load_level(guard) - _LOAD_LIMIT
    if settings.has_plain_band and inflation <= 1 and overload <= 0 and not controls.frequency_error:
        return
    misfit = max(
        state.sustained_unexplained * (1 / (UNEXPLAINED_WHEN_HEALTHY * _SUSTAINED_LIMIT)),
        state.recent_unexplained * (1 / (UNEXPLAINED_WHEN_HEALTHY * _RECENT_LIMIT)),
        1.0,
    )
    # A force that moves faster than its prior is followed less well, even if the whole NIS hardly shows it.
    force_inflation = max(inflation, state.recent_explained * settings.per_usual_nis * (1 / _RECENT_LIMIT))
    hours = state.age * settings.hours_per_sample
    for bank in range(settings.filters_at, settings.ring_at, BANK_SIZE):
        force, index = route(guard, bank)
        channel_of(guard, index).filtered_variance += step_bank(guard, bank, table[row, np.uintp(force)])

    for index in range(settings.channels):
        channel = channel_of(guard, index)
        std_column = np.uintp(settings.std_column + index)
        value = table[row, index]
        square = value * value
        last = channel.mean_square or square  # a plain band keeps no mean until it needs one
        channel.mean_square = last + weight * (square + _SQUARE_NUDGE - last)

        std = table[row, std_column] * channel.std_factor
        from_noise = max(std * std - channel.filter_variance, 0.0) + channel.quiet_variance
        from_model = channel.relative_variance * channel.mean_square + channel.filtered_variance
        channel.filtered_variance = 0.0
        variance = misfit * from_model + (1 + hours) * channel.drift_variance
        if index < settings.forces:
            variance += force_inflation * from_noise + controls.frequency_error**2 * channel.mean_square
            if overload > 0 and not (channel.relative_variance or channel.filter_variance):
                variance += misfit * overload * (_UNFITTED_ERROR / channel.per_rms) ** 2
        else:
            variance += inflation * from_noise
        from_scale = (channel.scale_variance + controls.gain_error**2) * square
        table[row, std_column] = math.sqrt(variance + from_scale)
        if channel.is_impact:
            table[row, index] = value * _share_kept(channel, square, variance)


@inner
def _share_kept(channel: Channel, square: float, variance: float) -> float:
    """The factor that holds an impact force near zero between hits. `square` is that of the force's estimate.

    Out of contact the estimate is all error, with `variance`. In contact it has the prior variance as well. This is
    the forward step of that hidden Markov model, with `L` the likelihood ratio against contact:

        prior = begins + p (lasts - begins)
        p     = prior / (prior + (1 - prior) L)
    """
    in_contact = variance + channel.per_rms**-2
    prior = _CONTACT_BEGINS + channel.contact_probability * (_CONTACT_LASTS - _CONTACT_BEGINS)
    against = math.sqrt(in_contact / variance) * math.exp(square / 2 * (1 / in_contact - 1 / variance))
    channel.contact_probability = prior / (prior + (1 - prior) * against)
    # A rig that was calibrated with a hammer may later carry a load that is never zero.
    is_load = square > max(_CLEAR_STDS**2 * variance, (_LEAST_LOAD / channel.per_rms) ** 2)
    channel.duty += _DUTY_WEIGHT * (is_load + NUDGE - channel.duty)
    sparseness = min(max((_STEADY_DUTY - channel.duty) / (_STEADY_DUTY - _SPARSE_DUTY), 0.0), 1.0)
    return 1 - sparseness * (1 - channel.contact_probability) * (1 - channel.between_hits)
