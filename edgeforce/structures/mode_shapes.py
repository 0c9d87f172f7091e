"""A structure whose coordinates are the modes in a file."""

import re
from pathlib import Path

import numpy as np

from edgeforce.errors import InputError, suggest
from edgeforce.numerics.arrays import Array
from edgeforce.rig.channels import Force
from edgeforce.rig.imported import Modes
from edgeforce.rig.structures import MAX_DENSE_DOF, Place, Spot
from edgeforce.structures.assembly import Assembly, unit_vector
from edgeforce.structures.mode_files import place_key, read_modes


class ModalAssembly(Assembly):
    """The coordinates are the modes of a file."""

    rigid_below = 1e-6
    """A mode below this fraction of the next frequency is a rigid-body motion. It is so small because a modal test
    may give real modes at the frequencies of its suspension."""

    def __init__(self, structure: Modes, frequency: Array, ratio: Array) -> None:
        self.path = path = Path(structure.file)
        if len(frequency) > MAX_DENSE_DOF:
            raise InputError(f"{path} has over {MAX_DENSE_DOF} modes; keep only the lowest")
        if not (np.all(np.abs(frequency) < 1e9) and frequency.max() > 0):
            raise InputError(f"{path} has a mode with no frequency; correct it")
        if not np.all((ratio >= 0) & (ratio < 1)):
            raise InputError(
                f"{path} has damping outside 0 to 1; give ratios, or give the column the heading `damping [%]`"
            )
        # A solver leaves rigid-body modes a little above or below zero, and far below the others.
        sizes = np.sort(np.abs(frequency))
        gaps = np.flatnonzero((sizes[:-1] <= self.rigid_below * sizes[1:])[:6])
        rigid = np.abs(frequency) <= (sizes[gaps[-1]] if len(gaps) else 0.0)
        if np.any(frequency[~rigid] < 0):
            raise InputError(f"{path} has a mode with a negative frequency; correct it")
        self.may_move_freely = True
        self.file_omega = omega = 2 * np.pi * np.where(rigid, 0.0, frequency)
        self.stiffness_scale = structure.stiffness_scale
        self.mass = structure.mass_scale * np.eye(len(omega))
        self.stiffness = structure.stiffness_scale * np.diag(omega**2)
        if structure.damping is None:
            self.damping = structure.damping_scale * np.diag(2 * ratio * omega)

    def motion(self, at: Place) -> Array:
        return self.row("displacement", at)

    def strain(self, at: Place) -> Array:
        return self.row("strain", at)

    def ground_load(self, force: Force) -> Array:
        if len(force.participation or ()) != len(self.mass):
            raise InputError(
                f"[[force]] {force.name!r}: give {len(self.mass)} values in participation, "
                f"one for each mode of {self.path}"
            )
        return -self.mass @ np.array(force.participation)


class ModeAssembly(ModalAssembly):
    """Named points. The modes left out are known only by a table's residual flexibilities."""

    def __init__(self, structure: Modes) -> None:
        path = Path(structure.file)
        modes = read_modes(path)
        if structure.units or structure.shear:
            raise InputError(
                f"[structure]: units and shear have no effect on {path}, which is no mesh; remove them"
            )
        super().__init__(structure, modes.frequency, modes.ratio)
        self._shapes = modes.shapes

    def _shape(self, at: Place, *keys: str) -> Array:
        shape = next((self._shapes[key] for key in keys if key in self._shapes), None)
        if shape is None:
            raise InputError(f"at = {at!r}: {self.path} has no {keys[0]!r}; {suggest(keys[0], self._shapes)}")
        if not np.isfinite(shape).all():
            raise InputError(f"at = {at!r}: {self.path} lacks this point in some of its modes; fill it in")
        return shape

    def row(self, quantity: str, at: Place) -> Array:
        if isinstance(at, Spot):
            raise InputError(f"{self.path} has no mesh, so a place is one of its names; give at alone")
        if quantity in ("strain", "stress"):
            return self._shape(at, f"{place_key(at).removesuffix(f' {quantity}')} {quantity}")
        return self._shape(at, place_key(at), place_key(at).replace(" ", ""))

    def places(self, quantity: str) -> list[Place]:
        whole = [key for key, shape in self._shapes.items() if np.isfinite(shape).all()]
        return [
            key
            for key in whole
            if key.endswith(" strain") == (quantity == "strain") and not key.endswith(" stress")
        ]

    def ground_share(self, at: Place, force: Force) -> float:
        """A point whose name does not end in an axis is taken to move the ground's way."""
        axis = re.fullmatch(r"[0-9]+ ?([xyz])", place_key(at))
        return float(unit_vector(force.direction)["xyz".index(axis[1])]) if axis else 1.0
