"""A uniform Euler-Bernoulli beam of cubic elements, with ground springs and point masses."""

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.rig.structures import HELD, Beam, Place, beam_place
from edgeforce.structures.assembly import Assembly

# For an element's end deflections and its end slopes times its length, which keeps the matrices well scaled.
# Each matrix is kept as rows whose squares add up to it.
_BENDING = np.array([[0, -1, 0, 1], np.sqrt(3) * np.array([2, 1, -2, 1])])
_ACROSS = np.linalg.cholesky(
    np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) / 420
).T
_ALONG = np.linalg.cholesky(np.array([[2, 1], [1, 2]]) / 6).T
_LUMPED = np.sqrt(0.5) * np.eye(2)


def _slope_weights(s: float) -> list[float]:
    return [6 * s * (s - 1), (1 - s) * (1 - 3 * s), 6 * s * (1 - s), s * (3 * s - 2)]


class BeamAssembly(Assembly):
    """Up, rightward and anticlockwise are positive. Strain is on the top face, tension positive."""

    def __init__(self, beam: Beam) -> None:
        self._beam = beam
        self.spacing = beam.length / beam.elements
        self.rigidity = beam.youngs_modulus * beam.width * beam.thickness**3 / 12
        self.axial_rigidity = beam.youngs_modulus * beam.width * beam.thickness
        self._directions = "yrx" if beam.large_deflection else "yr"
        held = [HELD[beam.supports[0]], *[""] * (beam.elements - 1), HELD[beam.supports[1]]]
        self._free = np.array([direction not in node for node in held for direction in self._directions])
        self.mass, self.stiffness = self._whole("mass"), self._whole("stiffness")
        if beam.large_deflection:
            self.stiffness += self.axial_stiffness()
        for spring in beam.spring:
            row = self.motion(spring.at)
            self.stiffness += (spring.stiffness + spring.table_slope) * np.outer(row, row)
        for point in beam.mass:
            for direction in self._directions.replace("r", ""):
                row = self._motion(*self._locate(point.at), direction)
                self.mass += point.mass * np.outer(row, row)

    def _whole(self, kind: str) -> Array:
        parts = [self.part(kind, number) for number in range(1, self._beam.elements + 1)]
        rows = np.vstack([np.sqrt(value) * rows for value, rows in parts])
        return rows.T @ rows

    def part(self, kind: str, number: int) -> tuple[float, Array]:
        """Stiffness is EI. Mass, and damping to the ground, are for each metre."""
        beam, element = self._beam, number - 1
        if kind == "stiffness":
            return self.rigidity, self._across(element, _BENDING) / self.spacing**1.5
        rows = self._across(element, np.kron(_LUMPED, [1, 0]) if beam.lumped else _ACROSS)
        if kind == "damping":
            return 0.0, rows * self.spacing**0.5
        if beam.large_deflection:
            rows = np.vstack([rows, self._along(element, _LUMPED if beam.lumped else _ALONG)])
        return beam.density * beam.width * beam.thickness, rows * self.spacing**0.5

    def lengthening(self, element: int) -> Array:
        """The row that gives how far apart an element's ends have moved along the axis. Elements count from 0."""
        return self._along(element, [-1.0, 1.0])

    def axial_stiffness(self) -> Array:
        rows = np.array([self.lengthening(element) for element in range(self._beam.elements)])
        return self.axial_rigidity / self.spacing * rows.T @ rows

    def slopes(self, element: int) -> Array:
        """Three rows whose squares add up to the integral of the element's slope squared."""
        points, weights = np.polynomial.legendre.leggauss(3)
        rows = self._across(element, np.array([_slope_weights((1 + point) / 2) for point in points]))
        return np.sqrt(weights / (2 * self.spacing))[:, None] * rows

    def elements_at(self, at: Place) -> list[tuple[int, float]]:
        """The element of a place and the share of its length; both elements for a place on a node."""
        element, s = self._locate(at)
        return [(element, s), (element - 1, 1.0)] if s == 0 and element > 0 else [(element, s)]

    def _locate(self, at: Place) -> tuple[int, float]:
        """The element, from 0, and the share of its length at which a place lies."""
        along = round(beam_place(at)[0] / self.spacing, 9)
        element = min(int(along), self._beam.elements - 1)
        return element, min(along - element, 1.0)

    def _spread(self, element: int, directions: str, weights: Array | list[float]) -> Array:
        nodes, per_node = (element, element + 1), len(self._directions)
        columns = [node * per_node + self._directions.index(way) for node in nodes for way in directions]
        rows = np.zeros((*np.shape(weights)[:-1], len(self._free)))
        rows[..., columns] = weights
        return rows[..., self._free]

    def _across(self, element: int, weights: Array | list[float]) -> Array:
        return self._spread(element, "yr", weights)

    def _along(self, element: int, weights: Array | list[float]) -> Array:
        return self._spread(element, "x", weights)

    def _motion(self, element: int, s: float, direction: str) -> Array:
        if direction == "x":
            return self._along(element, [1 - s, s])
        if direction == "r":
            return self._across(element, _slope_weights(s)) / self.spacing
        return self._across(
            element, [1 - 3 * s**2 + 2 * s**3, s * (1 - s) ** 2, 3 * s**2 - 2 * s**3, s**2 * (s - 1)]
        )

    def motion(self, at: Place) -> Array:
        return self._motion(*self._locate(at), beam_place(at)[1])

    def strain(self, at: Place) -> Array:
        # Curvature jumps a little between elements, so a gauge on a node gets the mean of both sides.
        sides = self.elements_at(at)
        curvature = [self._across(e, [12 * x - 6, 6 * x - 4, 6 - 12 * x, 6 * x - 2]) for e, x in sides]
        strain = -self._beam.thickness / 2 * np.mean(curvature, axis=0) / self.spacing**2
        if self._beam.large_deflection:
            strain += np.mean([self.lengthening(element) for element, _ in sides], axis=0) / self.spacing
        return strain

    def local_response(self, quantity: str, at: Place, force_at: Place) -> float:
        """A force across the beam between nodes also bends its own element, as if that were clamped at both ends."""
        if beam_place(at)[1] != "y" or beam_place(force_at)[1] != "y":
            return 0.0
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
