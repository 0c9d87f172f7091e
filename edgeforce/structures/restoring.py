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
    """A nonlinear force that you write in Python. It is added to the structure in the rig file.

    Give it to `make_estimator`, with the method "srckf", "srckf-rls" or "ekf".

    Parameters
    ----------
    law : callable
        `law(displacement, velocity)` takes floats in m and m/s. It returns the force in N that opposes the motion,
        so `lambda x, v: 1e6 * x**3` is a hardening spring. It must be continuous and have no memory.
    at : number or str
        The place where the force acts, written as `at` is in the rig file.
    relative_to : number or str, optional
        A second place. The force then acts between the two places, and the law gets their relative motion.
        By default the force acts between `at` and the ground.

    Raises
    ------
    InputError
        When the estimator is made, if a place is not on the structure, or if `law(0.0, 0.0)` is not a finite number.

    Notes
    -----
    numba compiles the law if it can. The variables that the law uses then keep the values that they had at that
    time. Otherwise the law is called through Python, which is slow, and a warning says so. If the law raises an
    exception during a run, that sample is flagged `restarted` and the filter starts again.

    Examples
    --------
    Dry friction of 0.2 N at the tip of a beam:

    >>> import math
    >>> import edgeforce
    >>> friction = edgeforce.RestoringForce(lambda x, v: 0.2 * math.tanh(v / 0.01), at=0.48)
    >>> friction.law(0.0, 1.0)
    0.2

    To use it, call `edgeforce.make_estimator(rig, "srckf", restoring=[friction])`.
    """

    law: Callable[[float, float], float]
    at: Place
    relative_to: Place | None = None

    @property
    def address(self) -> int:
        """The address of the law as a C function, for the kernels. It is valid while this object lives."""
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
            log.warning(
                "numba cannot compile the restoring force, so it is called through Python, which is slow"
            )
            return _Interpreted(self.law)


class _Interpreted:
    """A C function that calls a law which numba could not compile."""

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
