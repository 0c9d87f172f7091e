"""The array types that samples and matrices share, and runs within a mask."""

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
