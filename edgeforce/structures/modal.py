"""Reduction to modes, with static correction for those that are dropped."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.rig.structures import Damping, Place
from edgeforce.structures.assembly import Assembly


@dataclass(frozen=True)
class ModalModel:
    """`q'' + damping q' + omega^2 q = participation f`, mass-normalised, in SI units.

    The outputs are the rig's sensors and then its virtual channels.
    """

    omega: Array
    """(modes,), rad/s."""
    damping: Array
    """(modes, modes); diagonal where damping is proportional."""
    participation: Array
    """(modes, forces)."""
    quantities: tuple[str, ...]
    """What each output measures."""
    output_shapes: Array
    """(outputs, modes): each mode's displacement or strain at the output's place."""
    residual: Array
    """(outputs, forces): static response that the kept modes lack; zero for velocity and acceleration."""

    def lowest(self, count: int) -> "ModalModel":
        """The first `count` modes, with the others following the force statically."""
        static = self.output_shapes[:, count:] / self.omega[count:] ** 2 @ self.participation[count:]
        static[np.isin(self.quantities, ("velocity", "acceleration"))] = 0.0
        kept = self.omega[:count], self.damping[:count, :count], self.participation[:count]
        return ModalModel(*kept, self.quantities, self.output_shapes[:, :count], self.residual + static)

    def state_space(self) -> tuple[Array, Array, Array, Array]:
        """Continuous `a, b, c, d` over the pairs `(omega q, q')`, in which every mode is equally scaled."""
        modes = len(self.omega)
        a = np.zeros((2 * modes, 2 * modes))
        a[0::2, 1::2] = np.diag(self.omega)
        a[1::2, 0::2] = -np.diag(self.omega)
        a[1::2, 1::2] = -self.damping
        b = np.zeros((2 * modes, self.participation.shape[1]))
        b[1::2] = self.participation
        c = np.zeros((len(self.quantities), 2 * modes))
        d = self.residual.copy()
        for output, (quantity, shape) in enumerate(zip(self.quantities, self.output_shapes, strict=True)):
            if quantity == "acceleration":
                c[output], d[output] = shape @ a[1::2], shape @ self.participation
            elif quantity == "velocity":
                c[output, 1::2] = shape
            else:
                c[output, 0::2] = shape / self.omega
        return a, b, c, d


def natural_modes(assembly: Assembly, count: int | None = None) -> tuple[Array, Array]:
    """The lowest `count` angular frequencies and their mass-normalised shapes `(coordinates, modes)`."""
    size = len(assembly.mass)
    if count is not None and count > size:
        raise InputError(
            f"[structure]: modes = {count}, but the model has only {size}; lower it or leave it out"
        )
    _refuse_mechanism(assembly.stiffness)
    # The inverse problem keeps the low modes accurate, however stiff the highest are.
    flexibility, shapes = scipy.linalg.eigh(assembly.mass, assembly.stiffness)
    if flexibility[0] < -1e-9 * flexibility[-1] or flexibility[-1] <= 0:
        raise InputError("[structure]: the mass matrix is not positive; check its signs")
    # A coordinate without mass gives no mode: it acts through the static correction.
    with_mass = int(np.sum(flexibility > 1e-15 * flexibility[-1]))
    kept = np.arange(size - 1, size - 1 - min(count or size, with_mass), -1)
    omega = flexibility[kept] ** -0.5
    return omega, shapes[:, kept] * omega


def _refuse_mechanism(stiffness: Array) -> None:
    diagonal = np.diag(stiffness)
    if diagonal.min() > 0:
        scaled = stiffness / np.sqrt(np.outer(diagonal, diagonal))
        if scipy.linalg.eigvalsh(scaled, subset_by_index=(0, 0))[0] > 1e-13:
            return
    raise InputError(
        "[structure] is a mechanism: it, or a part of it, can move with no stiffness against it; add a support, "
        "a member or a spring (a soft spring for a freely hung structure)"
    )


def modal_damping(omega: Array, damping: Damping | None) -> Array:
    """`2 zeta omega` for each mode."""
    if damping is None:
        return np.zeros_like(omega)
    if damping.rayleigh is not None:
        return damping.rayleigh[0] + damping.rayleigh[1] * omega**2
    return 2 * (damping.ratio or 0.0) * omega


def reduce(
    assembly: Assembly,
    forces: Sequence[Place],
    outputs: Sequence[tuple[str, Place]],
    damping: Damping | None = None,
    modes: int | None = None,
) -> ModalModel:
    """The lowest `modes` of a structure, between forces at places and outputs given as (quantity, place)."""
    omega, shapes = natural_modes(assembly, modes)
    loads = np.array([assembly.motion(at) for at in forces]).T
    rows = np.array([assembly.row(quantity, at) for quantity, at in outputs])
    participation = shapes.T @ loads
    residual = np.array([[assembly.local_response(*output, at) for at in forces] for output in outputs])
    if len(omega) < len(assembly.mass):
        static = scipy.linalg.cho_solve(scipy.linalg.cho_factor(assembly.stiffness), loads)
        residual += rows @ (static - shapes / omega**2 @ participation)
    quantities = tuple(quantity for quantity, _ in outputs)
    residual[np.isin(quantities, ("velocity", "acceleration"))] = 0.0
    viscous = np.diag(modal_damping(omega, damping))
    if assembly.damping is not None:
        dampers = shapes.T @ assembly.damping @ shapes
        scale = np.abs(dampers).max()
        if np.linalg.eigvalsh(dampers)[0] < -1e-6 * scale:
            raise InputError("[structure]: the damping matrix feeds energy in; check its signs")
        viscous += np.where(np.abs(dampers) > 1e-12 * scale, dampers, 0.0)
    return ModalModel(omega, viscous, participation, quantities, rows @ shapes, residual)
