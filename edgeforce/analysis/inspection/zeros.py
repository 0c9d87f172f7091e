"""What the sensors read with no load: each one's offset and noise."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from edgeforce.analysis.inspection.spectrum import Spectrum, segment_length
from edgeforce.errors import InputError
from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.rounding import significant
from edgeforce.rig.channels import REFERENCE_CELSIUS, Sensor
from edgeforce.rig.schema import Rig

_FEWEST_SAMPLES = 64  # they give the noise to a tenth
_LONGEST_SEGMENT = 1024  # samples, in the spectrum that gives the noise floor
_MOVING = 3.0  # rms / noise floor; the coloured noise of a real sensor at rest reaches about 2


@dataclass
class Zero:
    """Of one sensor."""

    sensor: Sensor
    keys: dict[str, float] = field(default_factory=dict)
    """Its `offset` and `noise`, as far as they were found."""
    motion: float = 0.0
    """The rms of its response, in its unit, if that is well above its noise; else 0."""
    uncertainty: float = 0.0
    """How far the offsets of the record's two halves lie from their mean, in its unit."""
    remark: str = ""


def find_zeros(rig: Rig, inputs: Array, rate: float, own_rates: Sequence[float | None]) -> list[Zero]:
    """`inputs` is a block of the rig's, at `rate`. `own_rates` is each sensor's rate before resampling."""
    inputs = np.where(np.abs(inputs) < LARGEST_READING, inputs, np.nan)
    readings = inputs[:, : len(rig.sensors)]
    count = np.isfinite(readings).sum(axis=0).max()
    if count < _FEWEST_SAMPLES:
        raise InputError(
            f"there are only {count} samples, and zeroing needs {_FEWEST_SAMPLES}; record several seconds at rest"
        )
    warmth = dict(zip(rig.thermometer_names[::-1], inputs.T[::-1] - REFERENCE_CELSIUS, strict=False))
    return [
        _zero_of(sensor, values, warmth.get(sensor.temperature or ""), rate, own_rate)
        for sensor, values, own_rate in zip(rig.sensors, readings.T, own_rates, strict=True)
    ]


def _zero_of(
    sensor: Sensor, values: Array, warmth: Array | None, rate: float, own_rate: float | None
) -> Zero:
    present = values[np.isfinite(values)]
    if len(present) < _FEWEST_SAMPLES:
        return Zero(sensor, remark="gave too few values, and is left as it was; check its wiring")
    zero, gain = Zero(sensor), abs(sensor.scale)
    offset = _steady_part(values)
    rms = gain * float(present.std())
    early, late = map(_steady_part, np.array_split(present, 2))
    zero.uncertainty = gain * abs(late - early) / 2
    if np.ptp(present) <= 1e-12 * abs(offset):
        zero.remark = "never changed, so its noise is not known; check its wiring, or use a finer range"
    else:
        spectrum = Spectrum(1, segment_length(len(present), _LONGEST_SEGMENT), rate)
        spectrum.add(present[:, None])
        floor = gain * spectrum.noise(0, own_rate)
        zero.motion = rms if rms > _MOVING * floor else 0.0
        rounding = gain * np.diff(np.unique(present)).min() / np.sqrt(12)
        zero.keys["noise"] = significant(max(floor if zero.motion else rms, rounding), 3)
    if warmth is not None:
        if sensor.per_kelvin is None or np.isnan(warmth).all():
            lack = "per_kelvin, which `edgeforce tune` fits" if sensor.per_kelvin is None else "a temperature"
            zero.remark = (
                f"gets no offset: an offset is the reading at {REFERENCE_CELSIUS:g} °C, so it needs {lack}"
            )
            return zero
        offset -= sensor.per_kelvin * _steady_part(warmth) / sensor.scale
    # Three digits of the noise, however far the zero is from nothing.
    digits = np.log10(max(1.0, abs(offset) * gain / zero.keys.get("noise", 1e-9)))
    zero.keys = {"offset": significant(offset, min(15, 4 + int(digits)))} | zero.keys
    return zero


def _steady_part(values: Array) -> float:
    """A tapered mean. Ringing of n cycles leaves 1/n³ of itself in it, and 1/n in a plain mean."""
    is_present = np.isfinite(values)
    return float(np.average(values[is_present], weights=np.hanning(len(values) + 2)[1:-1][is_present]))
