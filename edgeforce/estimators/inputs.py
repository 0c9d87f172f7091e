"""A caller's samples as the array that the kernels take."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array, float_array

log = logging.getLogger(__name__)


class InputOrder:
    """`names` gives each input's names, the preferred first."""

    def __init__(self, names: Sequence[Sequence[str]]) -> None:
        self._names, self._has_warned = names, False

    def first(self, count: int) -> "InputOrder":
        return InputOrder(self._names[:count])

    def array(self, given: Any) -> Array:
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
