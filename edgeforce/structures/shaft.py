"""Discs in a row, joined by sections that twist."""

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.rig.channels import Force
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.shaft import Shaft
from edgeforce.rig.structures import Place, spot_of
from edgeforce.structures.assembly import Assembly, unit_row, whole_number


class ShaftAssembly(Assembly):
    """The coordinates are the discs' angles. A section's twist and torque are positive when its first disc leads."""

    def __init__(self, shaft: Shaft) -> None:
        self._shaft = shaft
        shape = (len(shaft.stiffnesses), len(shaft.inertias))
        self._twists = np.eye(*shape) - np.eye(*shape, k=1)
        self.mass = np.diag(shaft.inertias)
        self.stiffness = self._twists.T * shaft.stiffnesses @ self._twists
        if shaft.dampers:
            self.damping = self._twists.T * shaft.dampers @ self._twists

    def part(self, kind: str, number: int) -> tuple[float, Array]:
        if kind == "mass":
            return self._shaft.inertias[number - 1], self.motion(number)[None]
        values = self._shaft.stiffnesses if kind == "stiffness" else self._shaft.dampers
        return values[number - 1] if values else 0.0, self.strain(number)[None]

    def motion(self, at: Place) -> Array:
        return unit_row(len(self.mass), spot_of(at).at)

    def strain(self, at: Place) -> Array:
        """A section's twist, in radians."""
        return self._twists[whole_number(at) - 1]

    def row(self, quantity: str, at: Place) -> Array:
        if quantity == "torque":
            return self._shaft.stiffnesses[whole_number(at) - 1] * self.strain(at)
        return self.strain(at) if quantity == "angle" else self.motion(at)

    def places(self, quantity: str) -> list[Place]:
        return list(range(1, len(self._twists if KINDS[quantity].is_elastic else self.mass) + 1))

    def ground_load(self, force: Force) -> Array:
        raise NotImplementedError  # the rig refuses such a load
