"""Takes the apparent strain of temperature out of the sensors' readings."""

from typing import NamedTuple

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import lean_kernel
from edgeforce.rig.channels import REFERENCE_CELSIUS
from edgeforce.rig.schema import Rig

_SMOOTHING, _LONGEST_SILENCE = 2.0, 600.0  # seconds
_COLDEST, _HOTTEST = -100.0, 400.0  # an open thermocouple reads beyond these
_HELD, _LEVEL, _SLOPE, _SILENT = range(4)


class _Settings(NamedTuple):
    thermometer: np.ndarray
    """(sensors,): each one's, or -1."""
    per_kelvin: Array
    """(sensors,), as recorded."""
    weight: float
    longest_silence: float


def lacks_heat_terms(rig: Rig) -> str | None:
    """The name of a sensor with a thermometer whose `per_kelvin` or `offset` is left out."""
    for sensor in rig.sensors:
        if sensor.temperature and not (sensor.per_kelvin is not None and "offset" in sensor.model_fields_set):
            return sensor.name
    return None


class HeatCompensation:
    """A thermometer's steps would read as jumps of force, so it is smoothed, by a filter that does not lag a ramp.

    A sensor whose thermometer has no reading is missing.
    """

    def __init__(self, rig: Rig) -> None:
        if name := lacks_heat_terms(rig):
            raise InputError(
                f"[[sensor]] {name!r} has a temperature, so it needs per_kelvin and offset (its reading with no load "
                f"at {REFERENCE_CELSIUS:g} °C); give them, or fit them with `edgeforce tune RIG RECORDING -o NEW_RIG`"
            )
        self.thermometers = names = rig.thermometer_names
        self._settings = _Settings(
            np.array([names.index(s.temperature) if s.temperature else -1 for s in rig.sensors]),
            np.array([(sensor.per_kelvin or 0.0) / sensor.scale for sensor in rig.sensors]),
            min(0.5, 1 / (_SMOOTHING * rig.sample_rate)),
            _LONGEST_SILENCE * rig.sample_rate,
        )
        self._memory = np.zeros((len(names), 4))
        self.reset()

    def reset(self) -> None:
        self._memory[:] = np.nan, np.nan, 0.0, 0.0

    def applied(self, samples: Array) -> Array:
        """From `(samples, sensors + thermometers)` to `(samples, sensors)`, as at the reference temperature."""
        out = np.empty((len(samples), len(self._settings.thermometer)))
        _compensate(self._settings, self._memory, samples, out)
        return out


@lean_kernel
def _compensate(settings: _Settings, memory: Array, samples: Array, out: Array) -> None:
    thermometer, per_kelvin, weight, longest_silence = settings
    sensors = out.shape[1]
    for row in range(samples.shape[0]):
        for index in range(memory.shape[0]):
            own, reading = memory[index], samples[row, sensors + index]
            own[_SILENT] += 1
            if _COLDEST < reading < _HOTTEST:
                own[_HELD], own[_SILENT] = reading, 0.0
            elif own[_SILENT] > longest_silence:
                own[_HELD] = np.nan
            if np.isnan(own[_LEVEL] + own[_HELD]):
                own[_LEVEL], own[_SLOPE] = own[_HELD], 0.0
            else:
                error = own[_HELD] - own[_LEVEL]
                own[_SLOPE] += weight * weight * error + 1e-100
                own[_LEVEL] += 2 * weight * error + own[_SLOPE]
        for sensor in range(sensors):
            out[row, sensor] = samples[row, sensor]
            if thermometer[sensor] >= 0:
                out[row, sensor] -= per_kelvin[sensor] * (
                    memory[thermometer[sensor], _LEVEL] - REFERENCE_CELSIUS
                )
