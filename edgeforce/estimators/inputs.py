"""A caller's samples as the array that the kernels take."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from edgeforce.errors import InputError
from edgeforce.estimators.guard import LARGEST_READING
from edgeforce.estimators.heat import HeatCompensation
from edgeforce.numerics.arrays import Array, float_array
from edgeforce.rig.channels import Sensor

log = logging.getLogger(__name__)

_FLOAT = np.dtype(np.float64)


class Inputs:
    """The caller gives the sensors and then the thermometers; the kernels take the sensors and then the dummies."""

    def __init__(
        self, sensors: Sequence[Sensor], heat: HeatCompensation | None = None, dummies: int = 0
    ) -> None:
        self._names: list[tuple[str, ...]] = [(sensor.name, sensor.column) for sensor in sensors]
        self._names += [(name,) for name in heat.thermometers] if heat else []
        self._heat, self.dummies, self._has_warned = heat, dummies, False
        self._responses = sum(not sensor.reads_load for sensor in sensors)
        self._further = len(sensors) - self._responses + dummies
        self._columns_wanted = "one for each sensor" + ", then each known load" * (
            self._responses < len(sensors)
        )
        self._columns_wanted += ", and then each thermometer" if heat else ""

    def reset(self) -> None:
        if self._heat:
            self._heat.reset()

    def block(self, given: Any) -> Array:
        is_ready = type(given) is np.ndarray and given.dtype is _FLOAT and given.flags.carray
        samples, width = given if is_ready else self._array(given), len(self._names)
        if samples.ndim == 1 and width == 1:
            samples = samples[:, None]
        if samples.ndim != 2 or samples.shape[1] != width:
            raise InputError(
                f"the block's shape is {samples.shape}; give (samples, {width}), with columns {self._columns_wanted}"
            )
        if self._heat:
            samples = self._heat.applied(samples)
        if self._further:  # neither a known load nor a dummy says anything of the unknown ones
            is_blind = ~np.any(np.abs(samples[:, : self._responses]) < LARGEST_READING, axis=1)
            samples = np.pad(samples, ((0, 0), (0, self.dummies)))
            samples[is_blind] = np.nan
        return samples

    def sample(self, given: Any) -> Array:
        values = given if type(given) is np.ndarray and given.dtype is _FLOAT else self._array(given)
        if values.size != len(self._names):
            raise InputError(
                f"the sample has {values.size} values; give {len(self._names)}, {self._columns_wanted}"
            )
        return self.block(values.reshape(1, -1)) if self._heat or self._further else values

    def _array(self, given: Any) -> Array:
        """A DataFrame, Series, dict or record array is read by name. A masked value becomes NaN."""
        keys = (
            list(given.keys())
            if hasattr(given, "keys")
            else getattr(getattr(given, "dtype", 0), "names", None)
        )
        try:
            if keys and (columns := self._columns(list(keys))):
                return np.stack([float_array(given[key]) for key in columns], axis=-1)
            return float_array(given)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"a block must be an array of numbers: {error}") from error

    def _columns(self, keys: list[Any]) -> list[Any] | None:
        """None if the columns can only be taken in order."""
        found = [next((name for name in names if name in keys), None) for names in self._names]
        if None not in found:
            return found
        in_place = len(keys) == len(found) and all(f in (None, k) for f, k in zip(found, keys, strict=True))
        absent = self._names[found.index(None)][0]
        if not in_place:
            raise InputError(f"the samples have no column {absent!r}; name a column after each sensor")
        if not self._has_warned and any(isinstance(key, str) for key in keys):
            self._has_warned = True
            log.warning(
                "the samples have no column %r, so their columns are taken in the rig's order", absent
            )
        return None
