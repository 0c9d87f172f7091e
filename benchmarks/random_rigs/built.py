"""A real structure beside its nominal model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

_MODES = 60


@dataclass
class Built:
    """A real structure, and the `[structure]` table of its nominal model."""

    table: dict
    mass: np.ndarray
    stiffness: np.ndarray
    row: Callable
    """From a kind and a place to the weights on the coordinates that give that response."""
    moving: list
    """Places for forces and accelerometers."""
    straining: list
    """Places for gauges."""

    def add_mass(self, at, kilograms):
        row = self.row("displacement", at)
        self.mass = self.mass + kilograms * np.outer(row, row)

    def modes(self):
        """Angular frequencies, and mass-normalised shapes."""
        flexibility, shapes = scipy.linalg.eigh(self.mass, self.stiffness)
        omega = flexibility[::-1][: 4 * _MODES] ** -0.5
        return omega, shapes[:, ::-1][:, : 4 * _MODES] * omega
