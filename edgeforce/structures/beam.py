"""A uniform Euler-Bernoulli beam of cubic elements, with ground springs and point masses."""

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.rig.structures import Beam, Place
from edgeforce.structures.assembly import Assembly

_HELD = {"clamped": (0, 1), "pinned": (0,), "free": ()}
# For an element's end deflections and its end slopes times its length, which keeps the matrices well scaled.
ELEMENT_STIFFNESS = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]], dtype=float)
ELEMENT_MASS = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) / 420


class BeamAssembly(Assembly):
    """Up is positive. Strain is on the top face, tension positive."""

    def __init__(self, beam: Beam) -> None:
        self._beam = beam
        self.spacing = beam.length / beam.elements
        self.rigidity = beam.youngs_modulus * beam.width * beam.thickness**3 / 12
        self._size = 2 * beam.elements + 2
        held = [*_HELD[beam.supports[0]], *(self._size - 2 + end for end in _HELD[beam.supports[1]])]
        self.free = np.setdiff1d(np.arange(self._size), held)
        element_mass = beam.density * beam.width * beam.thickness * self.spacing
        self.mass = self._along_beam(element_mass * ELEMENT_MASS)
        self.stiffness = self._along_beam(self.rigidity / self.spacing**3 * ELEMENT_STIFFNESS)
        for spring in beam.spring:
            self.stiffness += spring.stiffness * np.outer(self.motion(spring.at), self.motion(spring.at))
        for point in beam.mass:
            self.mass += point.mass * np.outer(self.motion(point.at), self.motion(point.at))

    def _along_beam(self, element_matrix: Array) -> Array:
        whole = np.zeros((self._size, self._size))
        for first in range(0, self._size - 2, 2):
            whole[first : first + 4, first : first + 4] += element_matrix
        return whole[np.ix_(self.free, self.free)]

    def _locate(self, at: Place) -> tuple[int, float]:
        """The element, from 0, and the share of its length at which a place lies."""
        along = round(float(at) / self.spacing, 9)
        element = min(int(along), self._beam.elements - 1)
        return element, min(along - element, 1.0)

    def _spread(self, element: int, weights: list[float]) -> Array:
        row = np.zeros(self._size)
        row[2 * element : 2 * element + 4] = weights
        return row[self.free]

    def motion(self, at: Place) -> Array:
        element, s = self._locate(at)
        return self._spread(
            element, [1 - 3 * s**2 + 2 * s**3, s * (1 - s) ** 2, 3 * s**2 - 2 * s**3, s**2 * (s - 1)]
        )

    def strain(self, at: Place) -> Array:
        element, s = self._locate(at)
        # Curvature jumps a little between elements, so a gauge on a node gets the mean of both sides.
        sides = [(element, s), (element - 1, 1.0)] if s == 0 and element > 0 else [(element, s)]
        curvature = [self._spread(e, [12 * x - 6, 6 * x - 4, 6 - 12 * x, 6 * x - 2]) for e, x in sides]
        return -self._beam.thickness / 2 * np.mean(curvature, axis=0) / self.spacing**2

    def local_response(self, quantity: str, at: Place, force_at: Place) -> float:
        """A force between nodes also bends its own element, as if that were clamped at both ends."""
        (element, x), (loaded, a) = self._locate(at), self._locate(force_at)
        share = 1.0
        if x == 0 and element > 0:
            share = 0.5
            if loaded == element - 1:
                element, x = loaded, 1.0
        if element != loaded:
            return 0.0
        if x > a:
            x, a = 1 - x, 1 - a
        if quantity == "strain":
            curvature = (1 - a) ** 2 * (a - x * (1 + 2 * a)) * self.spacing / self.rigidity
            return -share * self._beam.thickness / 2 * curvature
        return (1 - a) ** 2 * x**2 * (3 * a - x * (1 + 2 * a)) * self.spacing**3 / (6 * self.rigidity)
