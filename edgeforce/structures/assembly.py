"""A structure in physical coordinates: its matrices, and where places lie in them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.rig.channels import Force
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.structures import Place

DERIVATIVE_ORDER = {name: kind.order for name, kind in KINDS.items()}
"""How many times each quantity differentiates the coordinates in time."""
Points = Sequence[tuple[Place, float]]
"""A load as point loads: each one's place, and its share."""


class Assembly(ABC):
    """`mass u'' + damping u' + stiffness u = load`, in SI units, over the coordinates that are free to move."""

    mass: Array
    stiffness: Array
    damping: Array | None = None
    """Discrete dampers only; the rig's `damping` is added to the modes."""
    may_move_freely = False
    """Whether motion without stiffness is meant, and not a forgotten support."""

    @abstractmethod
    def motion(self, at: Place) -> Array:
        """The row that gives the displacement at a place; also the load of a unit force there."""

    @abstractmethod
    def strain(self, at: Place) -> Array:
        """The row that gives the strain at a place."""

    def stress(self, at: Place) -> Array:
        raise NotImplementedError

    @abstractmethod
    def places(self, quantity: str) -> list[Place]:
        """Every place, or an even spread of them, at which this quantity can be measured."""

    @abstractmethod
    def ground_load(self, force: Force) -> Array:
        """The load, on motion relative to the ground, of the ground's unit acceleration."""

    def ground_share(self, at: Place, force: Force) -> float:
        """The motion at a place when all moves with the ground by one unit."""
        return 1.0

    def local_response(self, quantity: str, at: Place, force_at: Place) -> float:
        """Static displacement, strain or stress per newton that the coordinates cannot express."""
        return 0.0

    def left_out(self, outputs: Sequence[tuple[str, Place]], force: Force, points: Points) -> Array:
        """`local_response` for each output under a whole load. A `base` force has no points."""
        return np.array(
            [
                0.0
                if DERIVATIVE_ORDER[quantity]
                else sum(weight * self.local_response(quantity, at, place) for place, weight in points)
                for quantity, at in outputs
            ]
        )

    def part(self, kind: str, number: int) -> tuple[float, Array]:
        """The value of a link, mass or element, and its rows. `number` counts from 1.

        The part adds `value * rows.T @ rows` to the matrix that `kind` names: "stiffness", "damping" or "mass".
        """
        raise NotImplementedError

    def row_within(self, quantity: str, at: Place, elements: Sequence[int]) -> Array:
        """The part of a strain's or a stress's row that comes from these elements, counted from 0."""
        raise NotImplementedError

    def carrying(self, at: Place) -> Array:
        """Rows whose squares add up to the mass matrix of one kilogram at a place."""
        return self.motion(at)[None]

    def load_of(self, points: Points) -> Array:
        return np.sum([weight * self.motion(place) for place, weight in points], axis=0)

    def row(self, quantity: str, at: Place) -> Array:
        return {"strain": self.strain, "stress": self.stress}.get(quantity, self.motion)(at)


class SpatialAssembly(Assembly):
    """An assembly whose places have a direction or an angle, so that one `row` serves every quantity."""

    @abstractmethod
    def row(self, quantity: str, at: Place) -> Array:
        """The row that gives this quantity at a place."""

    def motion(self, at: Place) -> Array:
        return self.row("displacement", at)

    def strain(self, at: Place) -> Array:
        return self.row("strain", at)

    def stress(self, at: Place) -> Array:
        return self.row("stress", at)


def whole_number(place: Place) -> int:
    """A place that the rig has checked to be a number."""
    assert isinstance(place, int | float)
    return int(place)


def unit_vector(direction: Sequence[float] | None) -> Array:
    vector = np.array(direction, dtype=float)
    return vector / np.linalg.norm(vector)


def unit_row(size: int, number: Place) -> Array:
    """Picks the coordinate with this number, counted from 1."""
    row = np.zeros(size)
    row[whole_number(number) - 1] = 1.0
    return row
