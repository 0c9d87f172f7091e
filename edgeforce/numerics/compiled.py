"""How kernels are compiled and cached.

numba keys its cache on a kernel's own file, and so would miss an edit to a function that the kernel inlines.
Here the key is a digest of the kernel's file and of every file of the package that it can draw on.
"""

import hashlib
import inspect
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

from edgeforce.numerics.compile_notice import log_compiling

Function = TypeVar("Function", bound=Callable[..., Any])
_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^from edgeforce\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)

log_compiling()  # here, because every command that can compile imports this module


@cache
def _imports(source: Path) -> list[Path]:
    """The files that a file of kernels may take compiled code or constants from. The rig's schema has neither."""
    text, paths = source.read_bytes(), []
    for module, names in _IMPORT.findall(text) if b"edgeforce.numerics.compiled" in text else []:
        stem = _PACKAGE.joinpath(*module.decode().split("."))
        paths += [
            stem.with_suffix(".py"),
            *(stem / f"{name}.py" for name in re.findall(r"\w+", names.decode())),
        ]
    return [path for path in paths if path.is_file() and path.parent.name != "rig"]


@cache
def source_digest(source: Path) -> str:
    """Of a kernel's file, and all that it draws on, however indirectly."""
    reached, waiting = {source}, [source]
    while waiting:
        new = set(_imports(waiting.pop())) - reached
        reached |= new
        waiting += new
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(reached))).hexdigest()


class _KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = source_digest(Path(inspect.getfile(function)))

    def load_overload(self, signature: Any, context: Any) -> Any:
        """None if the kernel must be compiled. That includes a cache file that cannot be read.

        A power cut can leave such a file. So can an earlier release, if it names a class that no longer exists.
        """
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling raises many kinds
            self.flush()
            return None


def _cached(function: Function, **options: bool) -> Function:
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    if compiled is not function:  # NUMBA_DISABLE_JIT leaves it as it was
        compiled._cache = _KernelCache(function)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and run without the GIL. Division by zero gives inf or NaN."""
    return _cached(function)


def lean_kernel(function: Function) -> Function:
    """A `kernel` that allocates nothing, and so can take views of arrays without counting references."""
    return _cached(function, _nrt=False)


def inner(function: Function) -> Function:
    """Compile a function that only kernels call, and inline it there.

    It may not allocate: arrays are passed without reference counting, which would cost more than a small
    model's whole step. Leaving out the wrappers for Python also shortens the first run.
    """
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False, "forceinline": True}
    return cast(Function, numba.njit(error_model="numpy", **options)(function))
