"""Takes the apparent strain of temperature out of the sensors' readings."""

from typing import NamedTuple

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import lean_kernel
from edgeforce.numerics.fields import Fields, length_of, viewer
from edgeforce.rig.channels import REFERENCE_CELSIUS
from edgeforce.rig.schema import Rig

_SMOOTHING = 2.0  # seconds: the time constant, longer than the interval of a usual thermometer
_LARGEST_WEIGHT = 0.5  # per sample, which keeps the smoothing stable at a very low sample rate
_LONGEST_SILENCE = 600.0  # seconds for which a thermometer's last reading is still used
_COLDEST = -100.0  # °C: an open thermocouple reads below this...
_HOTTEST = 400.0  # °C: ...or above this
_TINY = 1e-100  # keeps a decaying slope clear of subnormal numbers, on which processors are slow


class _Thermometer(Fields):
    reading: float  # °C: the last valid one, or NaN
    smoothed: float  # °C, or NaN
    slope: float  # kelvin per sample
    silent_for: int  # samples since the last valid reading


_thermometer_at = viewer(_Thermometer)


class _Settings(NamedTuple):
    thermometer_of: np.ndarray
    """(sensors,): the index of each sensor's thermometer, or -1."""
    per_kelvin: Array
    """(sensors,), as recorded."""
    weight: float
    """One divided by the time constant in samples."""
    longest_silence: float
    """In samples."""


def lacks_heat_terms(rig: Rig) -> str | None:
    """The name of a sensor with a thermometer whose `per_kelvin` or `offset` is left out."""
    for sensor in rig.sensors:
        if sensor.temperature and not (sensor.per_kelvin is not None and "offset" in sensor.model_fields_set):
            return sensor.name
    return None


class HeatCompensation:
    """Subtracts `per_kelvin (temperature - reference)` from each sensor that has a thermometer.

    A thermometer's steps would look like jumps of force. So it is smoothed by an alpha-beta filter, which follows a
    ramp without lag:

        error = reading - smoothed
        slope += weight^2 error
        smoothed += 2 weight error + slope

    A sensor whose thermometer has no reading is missing.
    """

    def __init__(self, rig: Rig) -> None:
        name = lacks_heat_terms(rig)
        if name:
            raise InputError(
                f"[[sensor]] {name!r} has a temperature, so it needs per_kelvin and offset (its reading with no load "
                f"at {REFERENCE_CELSIUS:g} °C); give them, or fit them with `edgeforce tune RIG RECORDING -o NEW_RIG`"
            )
        self.thermometers = names = rig.thermometer_names
        self._settings = _Settings(
            np.array([names.index(s.temperature) if s.temperature else -1 for s in rig.sensors]),
            np.array([(sensor.per_kelvin or 0.0) / sensor.scale for sensor in rig.sensors]),
            min(_LARGEST_WEIGHT, 1 / (_SMOOTHING * rig.sample_rate)),
            _LONGEST_SILENCE * rig.sample_rate,
        )
        self._memory = np.zeros((len(names), length_of(_Thermometer)))
        self.reset()

    def reset(self) -> None:
        self._memory[:] = 0.0
        for row in self._memory:
            thermometer = _thermometer_at(row, 0)
            thermometer.reading = thermometer.smoothed = np.nan

    def applied(self, samples: Array) -> Array:
        """From `(samples, sensors + thermometers)` to `(samples, sensors)`, as at the reference temperature."""
        out = np.empty((len(samples), len(self._settings.thermometer_of)))
        _compensate(self._settings, self._memory, samples, out)
        return out


@lean_kernel
def _compensate(settings: _Settings, memory: Array, samples: Array, out: Array) -> None:
    thermometer_of, per_kelvin, weight, longest_silence = settings
    sensors = out.shape[1]
    for row in range(samples.shape[0]):
        for index in range(memory.shape[0]):
            thermometer, reading = _thermometer_at(memory[index], 0), samples[row, sensors + index]
            thermometer.silent_for += 1
            if _COLDEST < reading < _HOTTEST:
                thermometer.reading, thermometer.silent_for = reading, 0
            elif thermometer.silent_for > longest_silence:
                thermometer.reading = np.nan
            error = thermometer.reading - thermometer.smoothed
            if np.isnan(error):  # the thermometer is missing, or this is its first reading
                thermometer.smoothed, thermometer.slope = thermometer.reading, 0.0
            else:
                thermometer.slope += weight * weight * error + _TINY
                thermometer.smoothed += 2 * weight * error + thermometer.slope
        for sensor in range(sensors):
            out[row, sensor] = samples[row, sensor]
            if thermometer_of[sensor] >= 0:
                celsius = _thermometer_at(memory[thermometer_of[sensor]], 0).smoothed
                out[row, sensor] -= per_kelvin[sensor] * (celsius - REFERENCE_CELSIUS)
