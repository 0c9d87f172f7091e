"""A frame cut into the beam's cubic elements, which also stretch and twist.

Each node has three translations and three rotations, along and about x, y and z. An element has twelve local
coordinates: for each plane of bending, the end deflections and the end slopes times its length; then the two ends'
translations along it, and their twists.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from edgeforce.numerics.arrays import Array
from edgeforce.rig.frame import Frame, Site
from edgeforce.structures.beam import ACROSS, ALONG, BENDING, curvature_weights, shape_weights, slope_weights

_FEWEST_ELEMENTS = 120
"""Two for each mode that is kept by default."""
_ELEMENTS_A_MEMBER = 6
"""On average. A member's lowest frequency is then right to 0.03 %."""
# A symmetric frame has equal frequencies, and rounding would choose how their modes mix. So its mass is changed by
# two small fractions. Each mode then keeps to one axis, and is the same on every computer.
_AXIS_TIE_BREAK = 2e-5
"""The fraction by which the mass differs between x, y and z."""
_MEMBER_TIE_BREAK = 2e-6
"""The largest fraction by which the mass differs between members."""
_GOLDEN = (5**0.5 - 1) / 2
"""The fractional parts of its multiples never repeat, so no two members get the same mass."""
# The parts of an element's twelve coordinates.
_UP = slice(0, 4)
_SIDEWAYS = slice(4, 8)
_STRETCH = slice(8, 10)
_TWIST = slice(10, 12)


class Reading(NamedTuple):
    """A response, or the load that does work on it, as weights on one element's own coordinates."""

    element: int
    share: float
    weights: Array


class FrameMesh:
    def __init__(self, frame: Frame) -> None:
        self._frame, geometry = frame, frame.geometry
        self._bars = bars = [frame.bar(member) for member in range(len(frame.members))]
        areas = np.array([bar.section.properties().area for bar in bars])
        second_moments = np.array(
            [[bar.section.properties().second_moment, bar.section.sideways().second_moment] for bar in bars]
        )
        modulus, density, added_mass = np.array(
            [(bar.youngs_modulus, bar.density, bar.added_mass) for bar in bars]
        ).T
        twisting = np.array([bar.section.torsion() for bar in bars]) / (2 + 2 * frame.poissons_ratio)
        self.rigidities = modulus[:, None] * np.column_stack([second_moments, areas, twisting])
        """(members, 4): against bending up and sideways, stretching and twisting."""
        line_mass = density * areas + added_mass
        self.slowness = line_mass / self.rigidities[:, :2].min(axis=1)
        """(members,): the fourth power of a bending wave's number, at 1 rad/s."""
        self._cut(geometry.lengths * self.slowness[geometry.owners] ** 0.25)

        self.members = members = geometry.owners[self.spans]
        self.coordinates = (6 * self.ends[:, :, None] + np.arange(6)).reshape(-1, 12)
        self._to_local = _to_local(np.array([bar.axes for bar in bars])[members], self.lengths)
        powers = self.lengths[:, None] ** np.array([3, 3, 1, 1])
        sizes = np.repeat(self.rigidities[members] / powers, [2, 2, 1, 1], axis=1)
        strains = scipy.linalg.block_diag(BENDING, BENDING, [-1, 1], [-1, 1])
        self.stiffness_rows = np.sqrt(sizes)[:, :, None] * strains @ self._to_local
        """(elements, 6, 12), whose squares add up to the stiffness: two for each plane, then stretch and twist."""
        inertias = np.column_stack([line_mass, density * second_moments.sum(axis=1)])
        inertias *= 1 + _MEMBER_TIE_BREAK * (np.arange(len(bars))[:, None] * _GOLDEN % 1)
        sizes = np.repeat(inertias[members] * self.lengths[:, None], [10, 2], axis=1)
        motions = scipy.linalg.block_diag(ACROSS, ACROSS, ALONG, ALONG)
        self.mass_rows = np.sqrt(sizes)[:, :, None] * motions @ self._to_local

        self.is_free = np.ones(6 * len(self.points), bool)
        for nodes, count in ((frame.clamped, 6), (frame.pinned, 3)):
            for node in nodes:
                self.is_free[6 * node - 6 :][:count] = False
        self.springs = [self.attached(s.at, s.stiffness, s.rotational) for s in frame.spring]
        self.masses = [self.attached(point.at, point.mass, point.inertia) for point in frame.mass]
        self.stiffness = self._whole(self.stiffness_rows, self.springs)
        lighter = np.tile(1 - _AXIS_TIE_BREAK / 2 * np.array([0, 1, 2, 0, 0, 0]), len(self.points))
        by_axis = scipy.sparse.diags_array(lighter)
        self.mass = (by_axis @ self._whole(self.mass_rows, self.masses) @ by_axis).tocsc()
        """Like `stiffness`, it has all the coordinates, including those of the supports."""

    def _cut(self, phases: Array) -> None:
        """Cut the spans into elements that each hold the same part of a bending wave. `phases` is each span's part."""
        geometry = self._frame.geometry
        wanted = max(_FEWEST_ELEMENTS, _ELEMENTS_A_MEMBER * len(self._bars))
        self._counts = np.ceil((wanted * phases / phases.sum()).round(6)).astype(int).clip(1)
        self._firsts = np.cumsum(self._counts) - self._counts
        self.spans = np.repeat(np.arange(len(phases)), self._counts)
        self.lengths = (geometry.lengths / self._counts)[self.spans]
        points, ends = list(geometry.nodes), list[tuple[int, int]]()
        for span, ((first, last), count) in enumerate(zip(geometry.spans, self._counts, strict=True)):
            chain = [first, *range(len(points), len(points) + count - 1), last]
            points += [geometry.point(span, step / count) for step in range(1, count)]
            ends += pairwise(chain)
        self.points, self.ends = np.array(points), np.array(ends)

    def _whole(self, rows: Array, attached: list[tuple[int, Array]]) -> scipy.sparse.csc_array:
        blocks = rows.swapaxes(1, 2) @ rows
        for element, own in attached:
            blocks[element] += own.T @ own
        at = np.repeat(self.coordinates, 12, axis=1).ravel(), np.tile(self.coordinates, 12).ravel()
        return scipy.sparse.coo_array((blocks.ravel(), at), shape=(len(self.is_free),) * 2).tocsc()

    def attached(
        self, at: object, along: float | list[float], about: float | list[float]
    ) -> tuple[int, Array]:
        """A spring's or a mass's element, and six rows over its nodes' coordinates whose squares add up to it."""
        span, share = self._frame.locate(at)[0]
        readings = [
            self.motion(Site(span, share, way, turns)) for turns in (False, True) for way in np.eye(3)
        ]
        values = np.append(np.broadcast_to(along, 3), np.broadcast_to(about, 3))
        return readings[0].element, np.sqrt(values)[:, None] * [self.on_nodes(each) for each in readings]

    def on_nodes(self, reading: Reading) -> Array:
        """Its weights on the `coordinates` of its element."""
        return reading.weights @ self._to_local[reading.element]

    def _element_of(self, site: Site) -> tuple[int, float]:
        along = round(site.share * int(self._counts[site.span]), 9)
        step = min(int(along), self._counts[site.span] - 1)
        return int(self._firsts[site.span] + step), along - step

    def motion(self, site: Site) -> Reading:
        element, s = self._element_of(site)
        along, up, sideways = self._bars[self.members[element]].axes @ site.way
        weights = np.zeros(12)
        if site.turning:
            slope = np.array(slope_weights(s)) / self.lengths[element]
            weights[_UP], weights[_SIDEWAYS] = sideways * slope, -up * slope
        else:
            weights[_UP], weights[_SIDEWAYS] = np.outer([up, sideways], shape_weights(s))
        weights[_TWIST if site.turning else _STRETCH] = along * (1 - s), along * s
        return Reading(element, s, weights)

    def _per_deformation(self, site: Site, element: int, quantity: str) -> Array:
        """The strain or stress for a unit curvature in each plane, and for a unit stretch."""
        bar = self._bars[self.members[element]]
        height, offset = bar.section.fibre(bar.angle_of(site.way))
        return np.array([-height, -offset, 1.0]) * (bar.youngs_modulus if quantity == "stress" else 1.0)

    def on_face(self, site: Site, quantity: str) -> Reading:
        element, s = self._element_of(site)
        factors, length = self._per_deformation(site, element, quantity), self.lengths[element]
        weights = np.zeros(12)
        weights[_UP], weights[_SIDEWAYS] = np.outer(factors[:2], curvature_weights(s)) / length**2
        weights[_STRETCH] = -factors[2] / length, factors[2] / length
        return Reading(element, s, weights)

    def within_element(self, gauge: Site, quantity: str, load: Site) -> float:
        """What a unit load adds to a gauge on its own element, which it bends as if that were clamped at both ends.

        Each clamp carries the load's nodal force and moment at that end. The two bending moments and the axial force
        at the gauge then follow from the equilibrium of the piece between the first end and the gauge.
        """
        (element, x), (_, a, shares) = self._element_of(gauge), self.motion(load)
        member, length = self.members[element], self.lengths[element]
        along, up, sideways = self._bars[member].axes @ load.way * (x > a or a == 0)
        inside = np.array([shares[1] - shares[0] * x, shares[5] - shares[4] * x, shares[8] / length]) * length
        if load.turning:
            inside -= sideways, -up, 0.0
        else:
            inside += up * (x - a) * length, sideways * (x - a) * length, -along
        return float(self._per_deformation(gauge, element, quantity) @ (inside / self.rigidities[member, :3]))


def _to_local(axes: Array, lengths: Array) -> Array:
    """(elements, 12, 12): from the coordinates of each element's two nodes to its own."""
    along, up, sideways = axes.swapaxes(0, 1)
    matrices = np.zeros((len(axes), 12, 12))
    for end in (0, 1):
        shifts, turns = slice(6 * end, 6 * end + 3), slice(6 * end + 3, 6 * end + 6)
        matrices[:, 2 * end, shifts], matrices[:, 2 * end + 1, turns] = up, sideways * lengths[:, None]
        matrices[:, 2 * end + 4, shifts], matrices[:, 2 * end + 5, turns] = sideways, -up * lengths[:, None]
        matrices[:, 8 + end, shifts] = matrices[:, 10 + end, turns] = along
    return matrices
