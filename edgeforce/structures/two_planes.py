"""A beam that bends in two planes at right angles, which do not act on each other."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from edgeforce.numerics.arrays import Array
from edgeforce.rig.beam import Beam, beam_angle, beam_place
from edgeforce.rig.channels import Force
from edgeforce.rig.cross_sections import way_of
from edgeforce.rig.structures import Place, spot_of
from edgeforce.structures.assembly import Points, SpatialAssembly
from edgeforce.structures.beam import BeamAssembly

PLANE_ANGLES = (0.0, 90.0)
_TIE_BREAK = 1e-5
"""The fraction by which the sideways plane is made stiffer. A round tube's modes come in equal pairs, and rounding
would choose how each pair mixes the planes. Now each mode lies in one plane, in the same order on every computer."""


class TwoPlaneAssembly(SpatialAssembly):
    """The coordinates of the plane at 0 degrees come first, and then those of the plane at 90."""

    def __init__(self, beam: Beam) -> None:
        self._beams = beam, beam.sideways()
        self.planes = upright, sideways = [BeamAssembly(each) for each in self._beams]
        self.nodes = upright.nodes
        self.mass = scipy.linalg.block_diag(upright.mass, sideways.mass)
        self.stiffness = scipy.linalg.block_diag(upright.stiffness, (1 + _TIE_BREAK) * sideways.stiffness)
        self._split_outputs: dict[tuple[str, Place], tuple[Place, list[float]]] = {}
        self._outputs: Sequence[tuple[str, Place]] = ()

    def _split(self, quantity: str, at: Place) -> tuple[Place, list[float]]:
        """The place in either plane, and each plane's factor. A plane's own strain is that of its top face."""
        if (quantity, at) not in self._split_outputs:
            spot, factors = replace(spot_of(at), angle=None, face=None), list(way_of(beam_angle(at)))
            if quantity in ("strain", "stress"):
                metres = min(beam_place(at)[0], self._beams[0].length)
                fibre = self._beams[0].fibre_at(metres, beam_angle(at))
                tops = [beam.section_at(metres).top for beam in self._beams]
                factors = [own / top if top else 0.0 for own, top in zip(fibre, tops, strict=True)]
            self._split_outputs[quantity, at] = spot if spot.turning else spot.at, factors
        return self._split_outputs[quantity, at]

    def row(self, quantity: str, at: Place) -> Array:
        place, factors = self._split(quantity, at)
        pairs = zip(self.planes, factors, strict=True)
        return np.concatenate([factor * plane.row(quantity, place) for plane, factor in pairs])

    def row_within(self, quantity: str, at: Place, elements: Sequence[int]) -> Array:
        """The elements of the second plane count on from those of the first."""
        (place, factors), count = self._split(quantity, at), len(self.nodes) - 1
        own = [elements, [element - count for element in elements]]
        parts = zip(self.planes, factors, own, strict=True)
        return np.concatenate(
            [factor * plane.row_within(quantity, place, each) for plane, factor, each in parts]
        )

    def carrying(self, at: Place) -> Array:
        return np.array([self.motion(turned(at, angle)) for angle in PLANE_ANGLES])

    def places(self, quantity: str) -> list[Place]:
        """Along the beam; each may have any angle."""
        return self.planes[0].places(quantity)

    def ground_load(self, force: Force) -> Array:
        pairs = zip(self.planes, way_of(force.angle or 0.0), strict=True)
        return np.concatenate([share * plane.ground_load(force) for plane, share in pairs])

    def ground_share(self, at: Place, force: Force) -> float:
        return self.planes[0].ground_share(at, force) * way_of(beam_angle(at) - (force.angle or 0.0))[0]

    def left_out(self, outputs: Sequence[tuple[str, Place]], force: Force, points: Points) -> Array:
        if outputs is not self._outputs:  # a load of unknown place asks for the same ones hundreds of times
            self._prepare_outputs(outputs)
        found = np.zeros(len(outputs))
        for index, (plane, ground) in enumerate(zip(self.planes, way_of(force.angle or 0.0), strict=True)):
            in_plane = list(self._in_plane(points, index))
            share = ground if force.kind == "base" else 1.0
            if in_plane or force.kind == "base":
                responses = plane.left_out(self._distinct, force, in_plane)[self._order]
                found += share * responses * self._factors[:, index]
        return found

    def _prepare_outputs(self, outputs: Sequence[tuple[str, Place]]) -> None:
        """Outputs that differ only in their angle are one output in each plane, and are computed once."""
        numbers: dict[tuple[str, Place], int] = {}
        self._order, factors = [], []
        for quantity, at in outputs:
            place, by_plane = self._split(quantity, at)
            self._order.append(numbers.setdefault((quantity, place), len(numbers)))
            factors.append(by_plane)
        self._outputs, self._distinct, self._factors = outputs, list(numbers), np.array(factors)

    def _in_plane(self, points: Points, index: int) -> Iterator[tuple[Place, float]]:
        for at, share in points:
            place, factors = self._split("displacement", at)
            if factors[index]:
                yield place, share * factors[index]


def turned(place: Place, angle: float | None) -> Place:
    """A place on a beam, with this angle if there is one."""
    return place if angle is None else replace(spot_of(place), angle=angle)
