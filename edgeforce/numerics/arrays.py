"""The array types that samples and matrices share, and runs within a mask."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.floating[Any]]
"""Always float64; NumPy's own annotations lose the width in most of linear algebra."""
Complex = NDArray[np.complex128]


def true_runs(mask: ArrayLike) -> NDArray[np.intp]:
    """`(runs, 2)`: where each unbroken run of True starts, and the index just after its end."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def float_array(values: Any) -> Array:
    """Contiguous and writable, as kernels need. A masked value, or one that pandas holds as missing, is NaN."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    elif hasattr(values, "isna"):
        values = values.to_numpy(dtype=np.float64, na_value=np.nan)
    return np.require(values, dtype=np.float64, requirements=("C", "W", "E"))


def windows_of(blocks: Iterable[Array], length: int) -> Iterator[Array]:
    """The same rows in pieces of one length, but for the last."""
    rest = None
    for block in blocks:
        rest = block if rest is None else np.concatenate([rest, block])
        while len(rest) >= length:
            yield rest[:length].copy()
            rest = rest[length:]
    if rest is not None and len(rest):
        yield rest
