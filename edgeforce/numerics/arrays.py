"""The array type that samples and matrices share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
"""Always float64; NumPy's own annotations lose the width in most of linear algebra."""
