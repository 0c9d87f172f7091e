"""How kernels are compiled, and how a command learns that it is happening.

numba keys its cache on the kernel's own file: after editing an `inner` function that another file's kernel
calls, delete the `*.nbi` files.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and run without the GIL. Division by zero gives inf or NaN."""
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def lean_kernel(function: Function) -> Function:
    """A `kernel` that allocates nothing, and so can take views of arrays without counting references."""
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy", _nrt=False)(function))


def inner(function: Function) -> Function:
    """Compile a function that only kernels call, and inline it there.

    It may not allocate: arrays are passed without reference counting, which would cost more than a small
    model's whole step. Leaving out the wrappers for Python also shortens the first run.
    """
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False, "forceinline": True}
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def on_first_compile(announce: Callable[[], None]) -> None:
    """Call `announce` once, when a kernel is not in the cache and has to be compiled."""

    class FirstCompile(event.Listener):
        announced = False

        def on_start(self, started: Any) -> None:
            module = started.data["dispatcher"].py_func.__module__
            if not self.announced and module.startswith("edgeforce"):
                self.announced = True
                announce()

        def on_end(self, _: Any) -> None:
            """The end of a compilation needs no word."""

    event.register("numba:compile", FirstCompile())
