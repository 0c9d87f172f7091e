"""A structure in physical coordinates: its matrices, and where places lie in them."""

from abc import ABC, abstractmethod

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.rig.structures import Place

DERIVATIVE_ORDER = {"displacement": 0, "strain": 0, "velocity": 1, "acceleration": 2}
"""How many times each quantity differentiates the coordinates in time."""


class Assembly(ABC):
    """`mass u'' + damping u' + stiffness u = load`, in SI units, over the coordinates that are free to move."""

    mass: Array
    stiffness: Array
    damping: Array | None = None
    """Discrete dampers only; the rig's `damping` is added to the modes."""

    @abstractmethod
    def motion(self, at: Place) -> Array:
        """The row that gives the displacement at a place; also the load of a unit force there."""

    @abstractmethod
    def strain(self, at: Place) -> Array:
        """The row that gives the strain at a place."""

    def local_response(self, quantity: str, at: Place, force_at: Place) -> float:
        """Static displacement or strain per newton that the coordinates cannot express."""
        return 0.0

    def part(self, kind: str, number: int) -> tuple[float, Array]:
        """A link's, mass's or element's value, and `rows` such that it adds `value * rows.T @ rows` to the
        matrix of this kind: "stiffness", "damping" or "mass"."""
        raise NotImplementedError

    def row(self, quantity: str, at: Place) -> Array:
        return self.strain(at) if quantity == "strain" else self.motion(at)


def unit_row(size: int, number: Place) -> Array:
    """Picks the coordinate with this number, counted from 1."""
    row = np.zeros(size)
    row[int(number) - 1] = 1.0
    return row
