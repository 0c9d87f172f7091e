"""The force of each term of a structure from the terms' readings, and its slopes. See `terms.py`."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner, lean_kernel
from edgeforce.structures.terms import (
    AXIAL,
    COEFFICIENT,
    CUBIC,
    FIRST,
    KIND,
    LAST,
    NOMINAL,
    PARAMETER,
    PARTNERS,
    TABLE,
    USER_SPRING,
    WIDEST_LOG,
    Laws,
)

_RELATIVE_STEP = 1e-6
"""The step of a central difference, as a fraction of the value: near the cube root of a double's precision."""
_LEAST_STEP = 1e-12
"""m or m/s: added to that step, so that it is not zero at rest."""


@intrinsic
def _call(_: Any, address: Any, displacement: Any, velocity: Any) -> Any:
    """Call a C function by its address, so that one cached kernel serves every user's law."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shape = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 2)
        return builder.call(builder.inttoptr(arguments[0], shape.as_pointer()), arguments[1:])

    return types.float64(types.int64, types.float64, types.float64), emit


@inner
def _user_slope(address: int, x: float, v: float, along_x: float, along_v: float) -> float:
    """The derivative of a user's law by x, for (along_x, along_v) = (1, 0), or by v, for (0, 1)."""
    step = _RELATIVE_STEP * abs(along_x * x + along_v * v) + _LEAST_STEP
    dx, dv = along_x * step, along_v * step
    return (_call(address, x + dx, v + dv) - _call(address, x - dx, v - dv)) / (2 * step)


@lean_kernel
def apply_laws(laws: Laws, readings: Array, forces: Array, slopes: Array) -> None:
    """Set `forces[term]`, and `slopes[term, k]`, its derivative by the reading of the term's k-th partner.

    With s the term's reading and c its coefficient, the forces are:

        CUBIC        c s^3
        TABLE        linear interpolation in the table, continued beyond its ends
        AXIAL        c w, where w = (t1^2 + t2^2 + t3^2) / 2 is the stretch by bending, and c = EA/L
        SLOPE k      c (s + w) tk, where s is the AXIAL term's reading and tk that of SLOPE k
        PARAMETER    (c exp(p) - nominal) s, where p is the LOGARITHM term's reading
        USER_SPRING  law(s, 0)
        USER_DAMPER  law(s, v) - law(s, 0), where s is the USER_SPRING's reading and v its own

    AXIAL and SLOPE are the gradient of von Karman's energy c (s + w)^2 / 2, less the linear part c s.
    The first term of a group does the work for the rest. Entries that do not apply are left alone, so start from zeros.
    """
    wiring, values, table = laws
    for term in range(np.uintp(wiring.shape[0])):
        kind, s, value = wiring[term, KIND], readings[term], values[term, COEFFICIENT]
        second = term + np.uintp(1)
        if kind == CUBIC:
            forces[term], slopes[term, 0] = value * s * s * s, 3.0 * value * s * s
        elif kind == AXIAL:
            stretch = 0.0
            for k in range(np.uintp(1), np.uintp(4)):
                stretch += 0.5 * readings[term + k] ** 2
            forces[term], tension = value * stretch, value * (s + stretch)
            for k in range(np.uintp(1), np.uintp(4)):
                tilt = readings[term + k]
                forces[term + k] = tension * tilt
                slopes[term, k] = slopes[term + k, 0] = value * tilt
                for other in range(np.uintp(1), np.uintp(4)):
                    slopes[term + k, other] = value * tilt * readings[term + other]
                slopes[term + k, k] += tension
        elif kind == PARAMETER:
            log = readings[wiring[term, PARTNERS + 1]]
            present = value * math.exp(min(max(log, -WIDEST_LOG), WIDEST_LOG))
            forces[term] = (present - values[term, NOMINAL]) * s
            slopes[term, 0], slopes[term, 1] = present - values[term, NOMINAL], present * s
        elif kind == TABLE:
            low, high = wiring[term, FIRST], wiring[term, LAST]
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if s >= table[middle, 0] else (low, middle)
            slopes[term, 0] = (table[high, 1] - table[low, 1]) / (table[high, 0] - table[low, 0])
            forces[term] = table[low, 1] + slopes[term, 0] * (s - table[low, 0])
        elif kind == USER_SPRING:
            address, v = wiring[term, FIRST], readings[second]
            forces[term], slopes[term, 0] = _call(address, s, 0.0), _user_slope(address, s, 0.0, 1.0, 0.0)
            forces[second] = _call(address, s, v) - forces[term]
            slopes[second, 0] = _user_slope(address, s, v, 1.0, 0.0) - slopes[term, 0]
            slopes[second, 1] = _user_slope(address, s, v, 0.0, 1.0)
