"""A planar pin-jointed truss with consistent mass."""

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.rig.channels import Force
from edgeforce.rig.structures import Place, Truss
from edgeforce.structures.assembly import Assembly, unit_row, unit_vector, whole_number

_BAR_MASS = np.kron([[2.0, 1.0], [1.0, 2.0]], np.eye(2)) / 6
"""The consistent mass matrix of a bar of 1 kg, over x and y at its two ends."""


class TrussAssembly(Assembly):
    def __init__(self, truss: Truss) -> None:
        self._truss = truss
        nodes = np.array(truss.nodes)
        self.free = np.setdiff1d(np.arange(nodes.size), [truss.direction(place) for place in truss.fixed])
        areas = np.broadcast_to(truss.areas, len(truss.members))
        strain = np.zeros((len(areas), nodes.size))
        mass = np.zeros((nodes.size, nodes.size))
        self.volumes, self._lengths = np.zeros((2, len(areas)))
        for member, (first, second) in enumerate(np.array(truss.members) - 1):
            span = nodes[second] - nodes[first]
            ends = [2 * first, 2 * first + 1, 2 * second, 2 * second + 1]
            strain[member, ends] = np.concatenate([-span, span]) / (span @ span)
            self._lengths[member] = np.linalg.norm(span)
            self.volumes[member] = areas[member] * self._lengths[member]
            mass[np.ix_(ends, ends)] += truss.density * self.volumes[member] * _BAR_MASS
        self.member_strain = strain[:, self.free]
        self._mass_with_supports = mass[self.free]
        self.mass = mass[np.ix_(self.free, self.free)]
        self.stiffness = self.member_strain.T * (truss.youngs_modulus * self.volumes) @ self.member_strain

    def part(self, kind: str, number: int) -> tuple[float, Array]:
        truss, volume, length = self._truss, self.volumes[number - 1], self._lengths[number - 1]
        if kind == "mass":
            ends = [self.motion(f"{node}{axis}") for node in truss.members[number - 1] for axis in "xy"]
            return truss.density * volume, np.linalg.cholesky(_BAR_MASS).T @ ends
        value = truss.youngs_modulus * volume / length**2 if kind == "stiffness" else 0.0
        return value, length * self.strain(number)[None]

    def motion(self, at: Place) -> Array:
        return unit_row(2 * len(self._truss.nodes), self._truss.direction(at) + 1)[self.free]

    def strain(self, at: Place) -> Array:
        return self.member_strain[whole_number(at) - 1]

    def stress(self, at: Place) -> Array:
        return self._truss.youngs_modulus * self.strain(at)

    def places(self, quantity: str) -> list[Place]:
        if quantity == "strain":
            return list(range(1, len(self.volumes) + 1))
        return [f"{index // 2 + 1}{'xy'[index % 2]}" for index in self.free]

    def ground_load(self, force: Force) -> Array:
        return -self._mass_with_supports @ np.tile(unit_vector(force.direction), len(self._truss.nodes))

    def ground_share(self, at: Place, force: Force) -> float:
        return float(unit_vector(force.direction)[self._truss.direction(at) % 2])
