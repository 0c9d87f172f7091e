"""A result's units and the scaling of its modes: stated, and checked against what a structure can weigh."""

import logging
from dataclasses import dataclass

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.rig.imported import Modes
from edgeforce.structures.meshes.result import Indices, MeshResult

log = logging.getLogger(__name__)

_SYSTEMS = {"m": (1.0, 1.0), "mm": (1e-3, 1.0), "in": (0.0254, 4.4482216152605)}
"""The unit of length in m, and of force in N."""
_LIGHTEST = 0.05
"""kg for each cubic metre of the box around the mesh: far lighter than air. Less means a wrong unit."""
_DENSEST = 1e5
"""Likewise: over four times as dense as any metal."""
_THINNEST_BOX = 0.01
"""A fraction of the box's longest side. No side counts as shorter, so that a flat mesh has a volume."""


@dataclass(frozen=True)
class Scaling:
    metre: float
    """The file's unit of length, in m."""
    newton: float
    """The file's unit of force, in N."""
    normalising: Array
    """(modes,): with the units, these give each mode a modal mass of 1 kg."""
    mass: float
    """Roughly, in kg, as the modes imply."""

    def to_si(self, field: str) -> float:
        return {"displacement": self.metre, "stress": self.newton / self.metre**2}.get(field, 1.0)


def scaling_of(structure: Modes, result: MeshResult, sample: Indices) -> Scaling:
    """`sample` holds nodes from all over the mesh.

    A mass-normalised shape has mass * mean(|shape|^2) of about 1, which gives the mass that the modes imply.
    """
    path, stated = structure.file, result.length_and_force
    _, modal_mass, _ = result.by_mode
    if not np.all(modal_mass > 0) and not structure.mass_normalised:
        raise InputError(
            f"{path} does not say how its modes are scaled; normalise them to the mass matrix, as most programs "
            "do by default, and add mass_normalised = true to [structure]"
        )
    is_given = bool(np.isfinite(stated).all())
    if is_given and structure.units and not np.allclose(stated, _SYSTEMS[structure.units], rtol=1e-3):
        raise InputError(f'{path} states other units than units = "{structure.units}"; remove that key')
    metre, newton = stated if is_given else _SYSTEMS[structure.units or "m"]
    normalising = (np.where(modal_mass > 0, modal_mass, 1.0) * newton * metre) ** -0.5
    shapes = result.at("displacement", sample, slice(len(modal_mass))) * metre * normalising[:, None, None]
    mass = structure.mass_scale / (np.median(np.mean(np.sum(shapes**2, axis=2), axis=1)) + 1e-300)
    sides = np.ptp(result.coordinates, axis=0) * metre
    volume = np.prod(np.maximum(sides, _THINNEST_BOX * sides.max()))
    if volume > 0 and not _LIGHTEST < mass / volume < _DENSEST:
        finding = f"{path} describes about {mass:.2g} kg in {' by '.join(f'{side:.3g}' for side in sides)} m"
        if not (is_given or structure.units):
            raise InputError(
                f"{finding}, if it is in SI units, which cannot be right; add to [structure] units = "
                '"mm" (with tonnes and N), "in" (with lbf), or "m" if that is right'
            )
        log.warning("%s; check its units and density, and that its modes are normalised to mass", finding)
    return Scaling(metre, newton, normalising, float(mass))
