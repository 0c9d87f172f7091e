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
    CUBIC,
    FIRST,
    KIND,
    LAST,
    OWN_SPRING,
    PARAMETER,
    PARTNERS,
    TABLE,
    WIDEST_LOG,
    Laws,
)

_NUDGE_SHARE, _LEAST_NUDGE = 1e-6, 1e-12


@intrinsic
def _call(_: Any, address: Any, displacement: Any, velocity: Any) -> Any:
    """Call a C function by its address, so that one cached kernel serves every user's law."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shape = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 2)
        return builder.call(builder.inttoptr(arguments[0], shape.as_pointer()), arguments[1:])

    return types.float64(types.int64, types.float64, types.float64), emit


@inner
def _own_slope(address: int, x: float, v: float, along_x: float, along_v: float) -> float:
    nudge = _NUDGE_SHARE * abs(along_x * x + along_v * v) + _LEAST_NUDGE
    dx, dv = along_x * nudge, along_v * nudge
    return (_call(address, x + dx, v + dv) - _call(address, x - dx, v - dv)) / (2 * nudge)


@lean_kernel
def apply_laws(laws: Laws, readings: Array, forces: Array, slopes: Array) -> None:
    """Set `forces[term]`, and `slopes[term, k]`, its derivative by the reading of the term's k-th partner.

    The first term of a group does the work for the rest. What a term lacks is left alone, so start from zeros.
    """
    wiring, values, table = laws
    for term in range(np.uintp(wiring.shape[0])):
        kind, s, value = wiring[term, KIND], readings[term], values[term, 0]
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
            forces[term] = (present - values[term, 1]) * s
            slopes[term, 0], slopes[term, 1] = present - values[term, 1], present * s
        elif kind == TABLE:
            low, high = wiring[term, FIRST], wiring[term, LAST]
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if s >= table[middle, 0] else (low, middle)
            slopes[term, 0] = (table[high, 1] - table[low, 1]) / (table[high, 0] - table[low, 0])
            forces[term] = table[low, 1] + slopes[term, 0] * (s - table[low, 0])
        elif kind == OWN_SPRING:
            address, v = wiring[term, FIRST], readings[second]
            forces[term], slopes[term, 0] = _call(address, s, 0.0), _own_slope(address, s, 0.0, 1.0, 0.0)
            forces[second] = _call(address, s, v) - forces[term]
            slopes[second, 0] = _own_slope(address, s, v, 1.0, 0.0) - slopes[term, 0]
            slopes[second, 1] = _own_slope(address, s, v, 0.0, 1.0)
