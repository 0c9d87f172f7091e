"""Masses in a row, joined by links."""

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.rig.channels import Force
from edgeforce.rig.structures import Chain, Place
from edgeforce.structures.assembly import Assembly, unit_row, whole_number


class ChainAssembly(Assembly):
    """A link counts as one metre long, so its strain is its extension in metres."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        shape = (len(chain.springs), len(chain.masses))
        self.extension = np.eye(*shape) - np.eye(*shape, k=-1)
        """(links, masses): each link's extension from the displacements."""
        self.mass = np.diag(chain.masses)
        self.stiffness = self._across_links(chain.springs)
        if chain.dampers:
            self.damping = self._across_links(chain.dampers)

    def _across_links(self, coefficients: list[float]) -> Array:
        return self.extension.T * coefficients @ self.extension

    def part(self, kind: str, number: int) -> tuple[float, Array]:
        if kind == "mass":
            return self._chain.masses[number - 1], self.motion(number)[None]
        values = self._chain.springs if kind == "stiffness" else self._chain.dampers
        return values[number - 1] if values else 0.0, self.strain(number)[None]

    def motion(self, at: Place) -> Array:
        return unit_row(len(self.mass), at)

    def strain(self, at: Place) -> Array:
        return self.extension[whole_number(at) - 1]

    def places(self, quantity: str) -> list[Place]:
        return list(range(1, len(self.extension if quantity == "strain" else self.mass) + 1))

    def ground_load(self, force: Force) -> Array:
        return -np.diag(self.mass)
