"""The array type that samples and matrices share."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
