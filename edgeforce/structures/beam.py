"""An Euler-Bernoulli beam of cubic elements, with ground springs and point masses."""

from collections.abc import Sequence

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.rig.beam import CLOSEST_NODES, HELD, Beam, beam_place
from edgeforce.rig.channels import Force
from edgeforce.rig.structures import Place, spot_of
from edgeforce.structures.assembly import Assembly, Points

# An element's coordinates are (w1, L w1', w2, L w2'): the end deflections, and the end slopes times its length L.
# That keeps the matrices well scaled. Each element matrix is kept as a factor R, and is a multiple of R' R.
BENDING = np.array([[0, -1, 0, 1], np.sqrt(3) * np.array([2, 1, -2, 1])])
"""The bending stiffness is EI / L^3 R' R. The rows are the mean curvature, and its linear part."""
ACROSS = np.linalg.cholesky(
    np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) / 420
).T
"""The consistent mass matrix for motion across the axis is m L R' R, with m the mass of one metre."""
ALONG = np.linalg.cholesky(np.array([[2, 1], [1, 2]]) / 6).T
"""The same for the two ends' motion along the axis."""
_LUMPED = np.sqrt(0.5) * np.eye(2)
"""The same with half of the element's mass at each end."""
_PLACES = 200
"""The places along a beam that are offered for a sensor: one every 0.5 % of the length."""
_LOAD_POINTS = 192
"""Gauss points along the whole beam for a distributed load: two in each element of the default mesh."""


def shape_weights(s: float) -> list[float]:
    """The cubic Hermite shape functions, at the fraction `s` of an element's length."""
    return [1 - 3 * s**2 + 2 * s**3, s * (1 - s) ** 2, 3 * s**2 - 2 * s**3, s**2 * (s - 1)]


def slope_weights(s: float) -> list[float]:
    """The derivative of `shape_weights` by `s`."""
    return [6 * s * (s - 1), (1 - s) * (1 - 3 * s), 6 * s * (1 - s), s * (3 * s - 2)]


def curvature_weights(s: float) -> list[float]:
    """The second derivative of `shape_weights` by `s`."""
    return [12 * s - 6, 6 * s - 4, 6 - 12 * s, 6 * s - 2]


def _mesh(beam: Beam) -> Array:
    """The nodes, in metres: at every joint, and as evenly between them as that allows."""
    joints = beam.joints
    # Curvature has a corner or a step at each attachment, which an element cannot have inside it.
    attached = [spring.at for spring in beam.spring] + [point.at for point in beam.mass]
    for at in attached if beam.has_fine_default else []:
        if (
            np.abs(np.subtract(joints, at)).min() > CLOSEST_NODES * beam.length
            and len(joints) < beam.mesh_size / 2
        ):
            joints = sorted([*joints, at])
    spans, counts = np.diff(joints), np.ones(len(joints) - 1, dtype=int)
    for _ in range(beam.mesh_size - len(counts)):
        counts[np.argmax(spans / counts)] += 1
    pieces = zip(joints, joints[1:], counts * beam.refinement, strict=False)
    return np.concatenate([*(np.linspace(*piece, endpoint=False) for piece in pieces), [beam.length]])


class BeamAssembly(Assembly):
    """Up, rightward and anticlockwise are positive, and so is tension. Elements count from 0."""

    def __init__(self, beam: Beam) -> None:
        self._beam, self.nodes = beam, _mesh(beam)
        self.lengths, self._located = np.diff(self.nodes), dict[Place, tuple[int, float, str]]()
        middles = (self.nodes[:-1] + self.lengths / 2).tolist()
        area, second_moment, _, _ = np.array([beam.section_at(x) for x in middles]).T
        self._modulus, density, added_mass = np.array([beam.material_at(x) for x in middles]).T
        self.rigidity, self.axial_rigidity = self._modulus * second_moment, self._modulus * area
        self._line_mass = density * area + added_mass
        self._directions = "yrx" if beam.large_deflection else "yr"
        held = {int(np.argmin(np.abs(self.nodes - at))): HELD[kind] for at, kind in beam.held}
        self._free = np.array(
            [way not in held.get(node, "") for node in range(len(self.nodes)) for way in self._directions]
        )
        self.mass, self.stiffness = self._whole("mass"), self._whole("stiffness")
        if beam.large_deflection:
            self.stiffness += self.axial_stiffness()
        for spring in beam.spring:
            self._attach(self.stiffness, spring.at, "y", spring.stiffness + spring.table_slope)
            self._attach(self.stiffness, spring.at, "r", spring.rotational)
        for point in beam.mass:
            for direction in self._directions:
                self._attach(
                    self.mass, point.at, direction, point.inertia if direction == "r" else point.mass
                )

    def _attach(self, matrix: Array, at: float, direction: str, value: float) -> None:
        row = self._motion(*self._locate(at)[:2], direction)
        matrix += value * np.outer(row, row)

    def _whole(self, kind: str) -> Array:
        parts = [self.part(kind, number) for number in range(1, len(self.nodes))]
        rows = np.vstack([np.sqrt(value) * rows for value, rows in parts])
        return rows.T @ rows

    def part(self, kind: str, number: int) -> tuple[float, Array]:
        """Stiffness is EI. Mass, and damping to the ground, are for each metre."""
        beam, element, length = self._beam, number - 1, self.lengths[number - 1]
        if kind == "stiffness":
            return self.rigidity[element], self._across(element, BENDING) / length**1.5
        rows = self._across(element, np.kron(_LUMPED, [1, 0]) if beam.lumped else ACROSS)
        if kind == "damping":
            return 0.0, rows * length**0.5
        if beam.large_deflection:
            rows = np.vstack([rows, self._along(element, _LUMPED if beam.lumped else ALONG)])
        return self._line_mass[element], rows * length**0.5

    def lengthening(self, element: int) -> Array:
        """The row that gives how far apart an element's ends have moved along the axis."""
        return self._along(element, [-1.0, 1.0])

    def axial_stiffness(self) -> Array:
        rows = np.array([self.lengthening(element) for element in range(len(self.lengths))])
        return rows.T * (self.axial_rigidity / self.lengths) @ rows

    def slopes(self, element: int) -> Array:
        """Three rows whose squares add up to the integral of the element's slope squared."""
        points, weights = np.polynomial.legendre.leggauss(3)
        rows = self._across(element, np.array([slope_weights((1 + point) / 2) for point in points]))
        return np.sqrt(weights / (2 * self.lengths[element]))[:, None] * rows

    def elements_at(self, at: Place) -> list[tuple[int, float]]:
        """The element of a place and the share of its length; both elements for a place on a node."""
        element, s, _ = self._locate(at)
        return [(element, s), (element - 1, 1.0)] if s == 0 and element > 0 else [(element, s)]

    def _locate(self, at: Place) -> tuple[int, float, str]:
        """The element, the share of its length at which a place lies, and the place's direction."""
        if at not in self._located:
            metres, direction = beam_place(at)
            along = round(float(np.interp(metres, self.nodes, np.arange(len(self.nodes)))), 9)
            element = min(int(along), len(self.lengths) - 1)
            self._located[at] = element, along - element, direction
        return self._located[at]

    def _spread(self, element: int, directions: str, weights: Array | list[float]) -> Array:
        nodes, per_node = (element, element + 1), len(self._directions)
        columns = [node * per_node + self._directions.index(way) for node in nodes for way in directions]
        rows = np.zeros((*np.shape(weights)[:-1], len(self._free)))
        rows[..., columns] = weights
        return rows[..., self._free]

    def _across(self, element: int, weights: Array | list[float]) -> Array:
        # Elements differ in length, so the beam's coordinate is the slope times the mean length.
        share = self.lengths[element] * len(self.lengths) / self._beam.length
        return self._spread(element, "yr", np.multiply(weights, [1, share, 1, share]))

    def _along(self, element: int, weights: Array | list[float]) -> Array:
        return self._spread(element, "x", weights)

    def _motion(self, element: int, s: float, direction: str) -> Array:
        if direction == "x":
            return self._along(element, [1 - s, s])
        if direction == "r":
            return self._across(element, slope_weights(s)) / self.lengths[element]
        return self._across(element, shape_weights(s))

    def motion(self, at: Place) -> Array:
        return self._motion(*self._locate(at))

    def per_strain(self, quantity: str, element: int) -> float:
        return self._modulus[element] if quantity == "stress" else 1.0

    def _per_moment(self, quantity: str, at: Place, element: int, s: float) -> float:
        """Strain or stress for a unit sagging moment, which is smooth along a taper where curvature is not."""
        section = self._beam.section_at(
            self.nodes[element] + min(max(s, 1e-9), 1 - 1e-9) * self.lengths[element]
        )
        fibre = section.bottom if spot_of(at).face == "bottom" else -section.top
        return fibre / section.second_moment / self._modulus[element] * self.per_strain(quantity, element)

    def row_within(self, quantity: str, at: Place, elements: Sequence[int]) -> Array:
        # Curvature jumps a little between elements, so a gauge on a node gets the mean of both sides.
        sides = []
        for element, s in self.elements_at(at):
            length = self.lengths[element]
            curvature = self._across(element, curvature_weights(s)) / length**2
            sides.append(self._per_moment(quantity, at, element, s) * self.rigidity[element] * curvature)
            if self._beam.large_deflection:
                sides[-1] += self.per_strain(quantity, element) * self.lengthening(element) / length
            sides[-1] *= element in elements
        return np.mean(sides, axis=0)

    def strain(self, at: Place) -> Array:
        return self.row_within("strain", at, range(len(self.lengths)))

    def stress(self, at: Place) -> Array:
        return self.row_within("stress", at, range(len(self.lengths)))

    def places(self, quantity: str) -> list[Place]:
        held = [at for at, kind in self._beam.held if kind != "free" or quantity == "strain"]
        metres = [float(f"{at:.6g}") for at in np.linspace(0, self._beam.length, _PLACES + 1)]
        clear = self._beam.length / _PLACES / 2
        return [min(at, self._beam.length) for at in metres if all(abs(at - end) > clear for end in held)]

    def evenly_loaded(self, start: float, end: float) -> Points:
        """A unit load spread over a stretch, as point loads that give the same nodal forces."""
        edges = np.unique(np.clip(self.nodes, start, end))
        points, weights = np.polynomial.legendre.leggauss(max(2, _LOAD_POINTS // len(self.lengths)))
        places = edges[:-1, None] + np.outer(np.diff(edges), (1 + points) / 2)
        shares = np.outer(np.diff(edges), weights / 2) / (edges[-1] - edges[0])
        return list(zip(places.ravel().tolist(), shares.ravel().tolist(), strict=True))

    def _inertia(self) -> Points:
        """Minus the mass, as point loads."""
        beam = self._beam
        spread = [(at, beam.length * share) for at, share in self.evenly_loaded(0.0, beam.length)]
        masses: list[tuple[Place, float]] = [
            (at, -self._line_mass[self._locate(at)[0]] * m) for at, m in spread
        ]
        if beam.lumped:
            halves = -self._line_mass * self.lengths / 2
            masses = list(
                zip([*self.nodes[:-1].tolist(), *self.nodes[1:].tolist()], [*halves, *halves], strict=True)
            )
        return [*masses, *((point.at, -point.mass) for point in beam.mass)]

    def ground_load(self, force: Force) -> Array:
        return self.load_of(self._inertia())

    def ground_share(self, at: Place, force: Force) -> float:
        return float(beam_place(at)[1] == "y")

    def left_out(self, outputs: Sequence[tuple[str, Place]], force: Force, points: Points) -> Array:
        return super().left_out(outputs, force, self._inertia() if force.kind == "base" else points)

    def local_response(self, quantity: str, at: Place, force_at: Place) -> float:
        """A load between nodes also bends its own element, as if that were clamped at both ends.

        The cubic shapes cannot show this part. With a unit force at the fraction a of the length L, and x <= a:

            moment(x)     = L (start - slope x),    start = a (1 - a)^2,    slope = (1 - a)^2 (1 + 2 a)
            deflection(x) = L^3 x^2 (3 start - slope x) / (6 EI)

        For x > a, the element is mirrored. A unit moment gives the derivative of these by the force's place.
        """
        (loaded, a, push), sides = self._locate(force_at), self.elements_at(at)
        x = dict(sides).get(loaded)
        if x is None or push == "x" or self._locate(at)[2] != "y":
            return 0.0
        length, mirrored = self.lengths[loaded], x > a or a == 0
        if mirrored:
            x, a = 1 - x, 1 - a
        start, slope = (1 - a) ** 2 * a, (1 - a) ** 2 * (1 + 2 * a)
        if push == "r":
            start, slope = (
                np.array([(1 - a) * (1 - 3 * a), -6 * a * (1 - a)]) * (-1 if mirrored else 1) / length
            )
        if quantity == "displacement":
            return x**2 * (3 * start - slope * x) * length**3 / (6 * self.rigidity[loaded])
        per_moment = self._per_moment(quantity, at, loaded, dict(sides)[loaded])
        return per_moment * (start - slope * x) * length / len(sides)
