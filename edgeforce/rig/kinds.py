"""What the package must know of each kind of sensor and virtual channel."""

from dataclasses import dataclass
from typing import Literal

from edgeforce.rig.units import find_unit

Response = Literal[
    "acceleration",
    "velocity",
    "displacement",
    "strain",
    "force",
    "torque",
    "speed",
    "angle",
    "angular-acceleration",
    "pressure",
]
"""The kinds of sensor. A virtual channel may also be a stress."""


@dataclass(frozen=True)
class Kind:
    quantity: str
    """What its units measure, as `Unit.quantity` names it."""
    si_unit: str
    order: int
    """How many times it differentiates the structure's coordinates in time."""
    is_elastic: bool = False
    """It comes of deformation alone, so a rigid-body motion does not show in it."""
    is_load: bool = False
    """It is a load that the structure passes on. A stiffer structure deforms less, but passes on the same."""

    @property
    def sees_steady_load(self) -> bool:
        """Unless its input is AC-coupled."""
        return self.order == 0

    @property
    def zero_wanders(self) -> bool:
        """No structure accelerates for ever, so a steady reading is the sensor's own bias."""
        return self.order == 2


KINDS = {
    "acceleration": Kind("acceleration", "m/s^2", 2),
    "velocity": Kind("velocity", "m/s", 1),
    "displacement": Kind("displacement", "m", 0),
    "strain": Kind("strain", "strain", 0, is_elastic=True),
    "stress": Kind("stress", "Pa", 0, is_elastic=True),
    "force": Kind("force", "N", 0, is_elastic=True, is_load=True),
    "torque": Kind("moment", "N m", 0, is_elastic=True, is_load=True),
    "pressure": Kind("stress", "Pa", 0, is_elastic=True, is_load=True),
    "angle": Kind("angle", "rad", 0, is_elastic=True),
    "speed": Kind("speed", "rad/s", 1),
    "angular-acceleration": Kind("angular acceleration", "rad/s^2", 2),
}


def quantity_of(kind: str, unit: str) -> str:
    """What a channel's `unit` must measure. A chain's link counts as a metre long, so its strain may be a length."""
    found = find_unit(unit)
    if kind == "strain" and found and found.quantity == "displacement":
        return "displacement"
    return KINDS[kind].quantity if kind in KINDS else kind
