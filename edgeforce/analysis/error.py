"""How far an estimate is from a measured force."""

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import lean_kernel


@lean_kernel
def _tally(rows: Array, columns: np.ndarray, zeros: Array, sums: Array) -> None:
    for row in range(rows.shape[0]):
        for force in range(columns.shape[0]):
            truth = rows[row, columns[force, 2]] - zeros[force]
            error = abs(rows[row, columns[force, 0]] - truth)
            if error < np.inf:
                sums[0, force] += 1
                sums[1, force] += error**2
                sums[2, force] += truth**2
                sums[3, force] += error <= 2 * rows[row, columns[force, 1]]


class ErrorTally:
    """Sums over blocks, in fixed memory. Samples that either side lacks are left out."""

    def __init__(self, forces: int) -> None:
        self.zeros = np.zeros(forces)
        """What each measurement reads where the truth is nothing."""
        self._sums = np.zeros((4, forces))
        self._count, self._error, self._truth, self._covered = self._sums

    def add_columns(self, rows: Array, columns: np.ndarray) -> None:
        """`columns` is `(forces, 3)`: where a row has each estimate, its standard deviation and its truth."""
        _tally(rows, columns, self.zeros, self._sums)

    def figures(self, force: int) -> dict[str, float] | None:
        """Relative error and the share within two standard deviations, in percent; None with nothing to compare."""
        if not self._truth[force]:
            return None
        return {
            "error_percent": float(100 * np.sqrt(self._error[force] / self._truth[force])),
            "within_two_std_percent": float(100 * self._covered[force] / self._count[force]),
        }


def relative_error(estimate: Array, truth: Array) -> Array:
    """`100 norm(estimate - truth) / norm(truth)` for each column."""
    return 100 * np.linalg.norm(estimate - truth, axis=0) / np.linalg.norm(truth, axis=0)
