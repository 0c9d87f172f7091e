"""The errors of a virtual channel that no response can show, as fractions of its value."""

import math

from edgeforce.rig.channels import Virtual
from edgeforce.rig.schema import Rig

# Standard deviations.
SENSOR_FACTOR = 0.015  # makers state 1 % for a batch; bonding, alignment and leads add about as much
_METAL_MODULUS = 0.02  # structural steels lie between about 200 and 215 GPa
_OTHER_MODULUS = 0.10  # concrete varies this much with its aggregate and age, and timber with its grade
_SOFTEST_METAL = 60e9  # Pa: aluminium has 70 GPa, and concrete less than 50


def scale_uncertainty(rig: Rig, virtual: Virtual) -> float:
    """Sensors that all read 1 % high fit any model. A stress also has the error of Young's modulus."""
    if virtual.kind != "stress":
        return SENSOR_FACTOR
    # An imported model names no material, and is taken to be of metal.
    is_metal = getattr(rig.structure, "youngs_modulus", _SOFTEST_METAL) >= _SOFTEST_METAL
    return math.hypot(SENSOR_FACTOR, _METAL_MODULUS if is_metal else _OTHER_MODULUS)
