"""A frame in the coordinates of its lowest modes. The rest of its mesh responds statically."""

from collections.abc import Sequence
from copy import copy
from functools import lru_cache

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.rig.channels import Force
from edgeforce.rig.frame import Frame, Site
from edgeforce.rig.structures import Place, Spot
from edgeforce.structures.assembly import DERIVATIVE_ORDER, Points, SpatialAssembly, unit_vector
from edgeforce.structures.frame_mesh import FrameMesh, Reading

_PLACES = 128
"""Along all the members together. With three directions each, they are the 384 of `ports.MOST_PLACES`."""
_REPEATED = 1e-8
"""A fraction of a residual vector's strain energy. If less than this is new, the vector repeats the others."""
_ON_A_FACE = ("strain", "stress")


class _Solved:
    """A frame's mesh, its lowest modes and its factorised stiffness."""

    def __init__(self, frame: Frame, count: int) -> None:
        self.mesh = mesh = FrameMesh(frame)
        free, rigid = np.flatnonzero(mesh.is_free), frame.rigid_motions
        mass, stiffness = (matrix[free][:, free] for matrix in (mesh.mass, mesh.stiffness))
        # A free frame has no inverse stiffness. This shift is far below its lowest elastic mode.
        shift = 1 / (mesh.slowness.max() * frame.geometry.size**4) if rigid else 0.0
        try:
            self._factors = scipy.sparse.linalg.splu((stiffness + shift * mass).tocsc(), "MMD_AT_PLUS_A", 0.0)
            inverse = scipy.sparse.linalg.LinearOperator(mass.shape, self._factors.solve, dtype=float)
            start = np.random.default_rng(0).standard_normal(len(free))
            squares, shapes = scipy.sparse.linalg.eigsh(
                stiffness, count, mass, -shift, v0=start, OPinv=inverse
            )
        except RuntimeError:
            squares, shapes = np.zeros(count), np.zeros((len(free), count))
        order = np.argsort(squares)
        if not np.all(squares[order][rigid:] > 0):
            raise InputError(
                "[structure]: the frame's modes cannot be found, since its parts differ too much in stiffness "
                "or mass; check that it is in m, kg and Pa"
            )
        self.squares = np.append(np.zeros(rigid), squares[order][rigid:])
        self.shapes = np.zeros((len(mesh.is_free), count))
        self.shapes[free] = shapes[:, order]

    def beyond_modes(self, load: Array) -> Array:
        """The part of the static deflection that the modes P do not give: (1 - P P' M) K^-1 (1 - M P P') load."""
        rest, free = load - self.mesh.mass @ (self.shapes @ (load @ self.shapes)), self.mesh.is_free
        moved = np.zeros(len(load))
        moved[free] = self._factors.solve(rest[free])
        return moved - self.shapes @ ((self.mesh.mass @ moved) @ self.shapes)


@lru_cache(maxsize=2)
def _solved(table: str, count: int) -> _Solved:
    """One command builds a rig's model many times."""
    return _Solved(Frame.model_validate_json(table), count)


class FrameAssembly(SpatialAssembly):
    """It has twice the modes that are kept by default: the simulator and `tune` use the others."""

    def __init__(self, frame: Frame) -> None:
        table = frame.model_dump_json(exclude={"damping", "modes"}, exclude_unset=True)
        self.frame, self._solved = frame, _solved(table, max(2 * frame.default_modes, frame.modes or 0))
        self.mesh, self.shapes = self._solved.mesh, self._solved.shapes
        self.mass, self.stiffness = np.eye(self.shapes.shape[1]), np.diag(self._solved.squares)
        self._found: dict[tuple[str, Place], tuple[Site, Reading]] = {}
        self._outputs: Sequence[tuple[str, Place]] = ()

    def _find(self, quantity: str, at: Place) -> tuple[Site, Reading]:
        if (quantity, at) not in self._found:
            site = self.frame.site(at, quantity)
            reading = self.mesh.on_face(site, quantity) if quantity in _ON_A_FACE else self.mesh.motion(site)
            self._found[quantity, at] = site, reading
        return self._found[quantity, at]

    def exact_at(self, outputs: Sequence[tuple[str, Place]]) -> "FrameAssembly":
        """With further coordinates that make the static response to any load exact at these places.

        They are the shapes, beyond the modes, under the loads that do work on those responses (residual vectors).
        Without them, a change at a joint would seem to strain the gauges all round it.
        """
        mesh, loads = self.mesh, np.zeros((len(outputs), len(self.shapes)))
        for load, output in zip(loads, outputs, strict=True):
            reading = self._find(*output)[1]
            load[mesh.coordinates[reading.element]] = mesh.on_nodes(reading)
        further = np.transpose([self._solved.beyond_modes(load) for load in loads])
        further /= np.sqrt(np.sum(further * (mesh.stiffness @ further), axis=0)) + 1e-100
        energies, mixes = np.linalg.eigh(further.T @ mesh.stiffness @ further)
        further = further @ mixes[:, energies > _REPEATED] / np.sqrt(energies[energies > _REPEATED])
        inverses, mixes = np.linalg.eigh(further.T @ mesh.mass @ further)
        other = copy(self)
        other.shapes = np.hstack([self.shapes, further @ mixes / np.sqrt(inverses)])
        other.mass = np.eye(other.shapes.shape[1])
        other.stiffness = np.diag(np.append(self._solved.squares, 1 / inverses))
        return other

    def in_modes(self, elements: int | np.ndarray, rows: Array) -> Array:
        """From `(..., rows, 12)` over those elements' nodes to `(rows, modes)`, with the same sum of squares."""
        found = (rows @ self.shapes[self.mesh.coordinates[elements]]).reshape(-1, len(self.mass))
        return np.linalg.qr(found).R if len(found) > len(self.mass) else found

    def row(self, quantity: str, at: Place) -> Array:
        reading = self._find(quantity, at)[1]
        return self.in_modes(reading.element, self.mesh.on_nodes(reading))[0]

    def row_within(self, quantity: str, at: Place, elements: Sequence[int]) -> Array:
        return self.row(quantity, at) * (self._find(quantity, at)[1].element in elements)

    def carrying(self, at: Place) -> Array:
        site = self._find("displacement", at)[0]
        return self.in_modes(*self.mesh.attached(self.frame.geometry.point(*site[:2]).tolist(), 1.0, 0.0))

    def places(self, quantity: str) -> list[Place]:
        """Gauges keep a section's size away from the joints, where the member is not a beam."""
        geometry, found = self.frame.geometry, list[Place]()
        counts = np.ceil(_PLACES * geometry.lengths / geometry.lengths.sum()).astype(int)
        for span, (count, length) in enumerate(zip(counts, geometry.lengths, strict=True)):
            bar = self.frame.bar(geometry.owners[span])
            ways, clear = np.eye(3), 0.0
            if quantity in _ON_A_FACE:
                ways = np.vstack([bar.axes[1:], -bar.axes[1:]]).round(6) + 0.0
                clear = 2 * max(bar.section.properties().top, bar.section.sideways().top) / length
            for share in (np.arange(count) + 0.5) / count:
                if geometry.crossing(span, share):  # the point would name neither member
                    share -= 0.25 / count
                at = tuple((geometry.point(span, share).round(6) + 0.0).tolist())
                for way in map(tuple, ways.tolist() if clear < share < 1 - clear else ()):
                    found.append(Spot(at, face=way) if quantity in _ON_A_FACE else Spot(at, way))
        return found

    def _ground_inertia(self, force: Force) -> Array:
        return -(self.mesh.mass @ np.tile([*unit_vector(force.direction), 0, 0, 0], len(self.mesh.points)))

    def ground_load(self, force: Force) -> Array:
        return self._ground_inertia(force) @ self.shapes

    def ground_share(self, at: Place, force: Force) -> float:
        site = self._find("displacement", at)[0]
        return 0.0 if site.turning else float(site.way @ unit_vector(force.direction))

    def left_out(self, outputs: Sequence[tuple[str, Place]], force: Force, points: Points) -> Array:
        mesh = self.mesh
        if outputs is not self._outputs:  # a load of unknown place asks for the same ones hundreds of times
            readings = [self._find(*output)[1] for output in outputs]
            self._outputs, self._elements = outputs, np.array([reading.element for reading in readings])
            self._weights = np.array([mesh.on_nodes(reading) for reading in readings])
            self._weights[[DERIVATIVE_ORDER[quantity] > 0 for quantity, _ in outputs]] = 0.0
        load = self._ground_inertia(force) if force.kind == "base" else np.zeros(len(mesh.is_free))
        local = np.zeros(len(outputs))
        for place, share in points:
            site, reading = self._find("displacement", place)
            load[mesh.coordinates[reading.element]] += share * mesh.on_nodes(reading)
            for index in np.flatnonzero(self._elements == reading.element).tolist():
                quantity, at = outputs[index]
                if quantity in _ON_A_FACE:
                    local[index] += share * mesh.within_element(self._find(quantity, at)[0], quantity, site)
        moved = self._solved.beyond_modes(load)
        return local + np.sum(self._weights * moved[mesh.coordinates[self._elements]], axis=1)
