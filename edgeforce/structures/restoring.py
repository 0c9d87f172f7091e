"""A restoring force that a user writes in Python."""

import ctypes
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from edgeforce.errors import InputError
from edgeforce.rig.structures import Place

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RestoringForce:
    """A force that opposes the motion at a place, on top of what the rig file describes.

    `law(displacement, velocity)` takes floats in m and m/s and returns N: `lambda x, v: 1e6 * x**3` is a
    hardening spring. It must be continuous, and have no memory. With `relative_to` it acts between two places.
    It is compiled if numba can compile it, which fixes the values of any variables that it uses. If it raises
    an exception, the sample is flagged and the filter starts again.
    """

    law: Callable[[float, float], float]
    at: Place
    relative_to: Place | None = None

    @property
    def address(self) -> int:
        """Of the law as a C function, for as long as this object lives."""
        return ctypes.cast(self._function.ctypes, ctypes.c_void_p).value or 0

    @cached_property
    def _function(self) -> Any:
        import numba  # reading a rig needs no compiler

        try:
            at_rest = float(self.law(0.0, 0.0))
        except Exception as error:
            raise InputError(
                f"RestoringForce: law(0.0, 0.0) failed with {error!r}; "
                "give a function of displacement and velocity that returns a force in N"
            ) from error
        if not math.isfinite(at_rest):
            raise InputError(f"RestoringForce: law(0.0, 0.0) is {at_rest}; it must be finite at rest")
        try:
            law = numba.njit(error_model="numpy")(getattr(self.law, "py_func", self.law))

            def guarded(displacement: float, velocity: float) -> float:
                try:
                    return law(displacement, velocity)
                except Exception:
                    return math.nan

            return numba.cfunc("float64(float64, float64)")(guarded)
        except Exception:  # numba raises many kinds
            log.warning("numba cannot compile the restoring force, so it is called through Python, slowly")
            return _Interpreted(self.law)


class _Interpreted:
    def __init__(self, law: Callable[[float, float], float]) -> None:
        self._law, self._has_failed = law, False
        self.ctypes = ctypes.CFUNCTYPE(*[ctypes.c_double] * 3)(self._guarded)

    def _guarded(self, displacement: float, velocity: float) -> float:
        """An exception cannot cross a kernel; NaN can."""
        try:
            return float(self._law(displacement, velocity))
        except Exception as error:
            if not self._has_failed:
                log.error("the restoring force failed at %g m and %g m/s: %r", displacement, velocity, error)
            self._has_failed = True
            return math.nan
