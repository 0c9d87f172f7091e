"""Named fields inside a flat array of floats, for state that Python and the kernels share.

One flat array is the cheapest thing to pass to a kernel, to save and to restore.
A `Fields` class names a stretch of it:

    class Mean(Fields):
        count: int
        value: float

    mean_at = viewer(Mean)
    mean = mean_at(memory, 0)    # in Python and in a kernel alike
    mean.count += 1              # writes into `memory`

Every field takes the place of one float. An `int` field holds the bits of an int64, so read it only by its name.
"""

import ctypes
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import intrinsic, overload

from edgeforce.numerics.arrays import Array

_C_TYPES: dict[type, Any] = {float: ctypes.c_double, int: ctypes.c_int64}
_FIELD_BYTES = 8


class Fields(ctypes.Structure):
    """Subclass it with annotations of `float` and `int`, and then call `viewer`."""


Named = TypeVar("Named", bound=Fields)


def length_of(named: type[Fields]) -> int:
    """How many floats the fields take up."""
    return len(inspect.get_annotations(named))


def viewer(named: type[Named], first: int = 0, stride: int = 1) -> Callable[..., Named]:
    """A function `(memory, index=0)` that shows `memory[first + index * stride:]` as these fields.

    Kernels can call it too, and they do not check that the fields fit. `memory` is C-contiguous.
    """
    named._fields_ = [(name, _C_TYPES[kind]) for name, kind in inspect.get_annotations(named).items()]
    record = numba.from_dtype(np.dtype(named))

    def view(memory: Array, index: int = 0) -> Named:
        return named.from_buffer(memory, (first + index * stride) * _FIELD_BYTES)  # type: ignore[arg-type]

    @intrinsic
    def address(_: Any, memory: Any, offset: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
            return builder.bitcast(builder.gep(data, [arguments[1]]), context.get_value_type(record))

        return record(memory, numba.intp), emit

    @overload(view, jit_options={"_nrt": False, "forceinline": True}, strict=False)
    def compiled_view(memory: Any, index: Any = 0) -> Any:
        return lambda memory, index=0: address(memory, first + index * stride)

    return view
