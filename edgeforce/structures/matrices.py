"""A structure given by its matrices."""

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.rig.imported import Matrices
from edgeforce.rig.structures import Place
from edgeforce.structures.assembly import Assembly, unit_row


class MatrixAssembly(Assembly):
    def __init__(self, matrices: Matrices) -> None:
        self.mass = _symmetric("mass", matrices.mass)
        self.stiffness = _symmetric("stiffness", matrices.stiffness)
        if matrices.damping_matrix is not None:
            self.damping = _symmetric("damping", matrices.damping_matrix)
        self._strain = np.array(matrices.strain or [])

    def motion(self, at: Place) -> Array:
        return unit_row(len(self.mass), at)

    def strain(self, at: Place) -> Array:
        return self._strain[int(at) - 1]


def _symmetric(key: str, rows: list[list[float]]) -> Array:
    matrix = np.array(rows)
    if np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max():
        raise InputError(f"[structure]: {key} is not symmetric; give both triangles, with equal values")
    return (matrix + matrix.T) / 2
