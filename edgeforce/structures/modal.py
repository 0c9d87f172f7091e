"""Reduction to modes, with static correction for those that are dropped."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.structures import Damping
from edgeforce.structures.assembly import Assembly
from edgeforce.structures.ports import Ports

_NEGLIGIBLE_PATTERN = 1e-3
"""A pattern of load that gives less than this fraction of every response is left out."""
_SUSPENSION = 1e-3
"""The frequency of a free structure's suspension, as a fraction of its lowest elastic frequency: too low to matter."""
_SUSPENSION_DAMPING = 0.05
"""The damping ratio of that suspension."""
_DISPLACEMENT_FADING = 0.1
"""The rate at which an unseen rigid-body displacement fades, as a fraction of the suspension's angular frequency."""
_VELOCITY_FADING = 0.05
"""The same for a velocity. Both are about the rate at which a motion on the suspension would die away."""
_LEAST_FADING = 1e-6
"""A fraction of those rates, for motions that sensors do see. It keeps the static response and eigenvectors finite."""
_SAME_PATTERN = 1e-6
"""Sensors whose rigid-body shapes differ by less than this fraction see the same motion."""
_RIGID_MOTIONS = 6
"""A body has three translations and three rotations. Any further motion without stiffness is a mechanism."""
_NO_STIFFNESS = 1e-13
"""An eigenvalue of the stiffness matrix, scaled to a unit diagonal, that is this small is only rounding."""
_NO_MASS = 1e-15
"""A fraction of the lowest mode's 1 / omega^2. A smaller value is only rounding, and belongs to no mode."""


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
    """(modes, inputs)."""
    quantities: tuple[str, ...]
    """What each output measures."""
    output_shapes: Array
    """(outputs, modes): each mode's displacement or strain at the output's place."""
    residual: Array
    """(outputs, inputs): static response that the kept modes lack; zero for velocity and acceleration."""
    carried: Array | float = 0.0
    """(outputs, inputs): the ground's own acceleration, which an accelerometer reads whatever the stiffness."""
    owners: tuple[int, ...] = ()
    """See `input_owners`."""
    rigid: int = 0
    """So many of the first modes are rigid-body motions. Their `omega` is that of a very soft suspension."""
    unseen: Array | None = None
    """(2, rigid, rigid): projectors on the rigid-body displacements, and velocities, that no sensor reads.
    None while the structure hangs on its suspension; see `floating`."""

    def floating(self, sensors: Sequence[int]) -> "ModalModel":
        """The model without its suspension. `sensors` are the outputs that are read down to 0 Hz.

        A stretched suspension would balance a false steady load. Without it, a rigid-body motion
        exerts no force. Where a sensor reads it, it is the exact integral of the net load.
        The rest fades slowly, so that no state and no variance grows without bound:

            q' = v - fading unseen[0] q,    v' = participation f - damping v - fading unseen[1] v
        """
        if not self.rigid:
            return self
        unseen = []
        for order in range(2):
            seen = self.output_shapes[[at for at in sensors if KINDS[self.quantities[at]].order <= order]]
            shapes = seen[:, : self.rigid]
            unseen.append(np.eye(self.rigid) - np.linalg.pinv(shapes, _SAME_PATTERN) @ shapes)
        return replace(self, unseen=np.round(unseen, 12))

    @property
    def coasting(self) -> Array:
        """(states, motions): the rigid-body displacements and velocities that sensors read. No load bounds them."""
        states = np.zeros((2 * len(self.omega), 0))
        for order, unseen in enumerate(() if self.unseen is None else self.unseen):
            shares, motions = np.linalg.eigh(unseen)
            is_seen = shares < 0.5  # a projector's eigenvalues are 0 and 1
            columns = np.zeros((len(states), int(np.sum(is_seen))))
            columns[order : 2 * self.rigid : 2] = motions[:, is_seen]
            states = np.hstack([states, columns])
        return states

    @property
    def input_owners(self) -> tuple[int, ...]:
        """For each input, the force whose prior it has. The forces come first, in order. One whose place is
        unknown goes on with further inputs: independent patterns of load, which add up to a load anywhere."""
        return self.owners or tuple(range(self.participation.shape[1]))

    def per_deformation(self, stiffness_factor: float) -> Array:
        """(outputs, 1): the factor on what each output makes of a deformation, in a structure so much stiffer."""
        return np.array([[stiffness_factor if KINDS[kind].is_load else 1.0] for kind in self.quantities])

    def lowest(self, count: int) -> "ModalModel":
        """The first `count` modes. Each other mode is static, and adds shape participation / omega^2 to `residual`."""
        static = self.output_shapes[:, count:] / self.omega[count:] ** 2 @ self.participation[count:]
        static[[not KINDS[kind].sees_steady_load for kind in self.quantities]] = 0.0
        return replace(
            self,
            omega=self.omega[:count],
            damping=self.damping[:count, :count],
            participation=self.participation[:count],
            output_shapes=self.output_shapes[:, :count],
            residual=self.residual + static,
        ).condensed()

    def condensed(self) -> "ModalModel":
        """The same model with as few patterns as possible for each force of unknown place.

        Such a force's patterns are independent and equally strong. So any orthonormal mix of them gives responses
        with the same covariance, and mixes that reach no mode and no output can be left out.
        """
        if not self.owners:
            return self
        owners, modes = np.array(self.owners), len(self.omega)
        static = self.output_shapes / self.omega**2 @ self.participation + self.residual
        mixes = []
        for force in range(owners.max() + 1):
            own = np.eye(len(owners))[:, owners == force]
            if own.shape[1] > 1:
                effects = np.vstack([self.participation, self.residual]) @ own
                sizes = np.linalg.norm(np.vstack([effects[:modes], static @ own]), axis=1)
                own = own @ _fewest_patterns(effects / (sizes[:, None] + 1e-300), modes)
            mixes.append(own)
        mix = np.hstack([own[:, :1] for own in mixes] + [own[:, 1:] for own in mixes])
        further = [force for force, own in enumerate(mixes) for _ in range(own.shape[1] - 1)]
        return replace(
            self,
            participation=self.participation @ mix,
            residual=self.residual @ mix,
            carried=np.broadcast_to(self.carried, self.residual.shape) @ mix,
            owners=(*range(len(mixes)), *further),
        )

    def state_space(self) -> tuple[Array, Array, Array, Array]:
        """Continuous `a, b, c, d` over the pairs `(omega q, q')`, in which every mode is equally scaled.

            (omega q)' = omega q'
            q''        = -omega (omega q) - damping q' + participation f

        An output is its shape times q, q' or q'', plus (residual + carried) f.
        """
        modes = len(self.omega)
        a = np.zeros((2 * modes, 2 * modes))
        a[0::2, 1::2] = np.diag(self.omega)
        a[1::2, 0::2] = -np.diag(self.omega)
        a[1::2, 1::2] = -self.damping
        moved, moving = np.arange(0, 2 * self.rigid, 2), np.arange(1, 2 * self.rigid, 2)
        if self.unseen is None:
            a[moving, moving] -= 2 * _SUSPENSION_DAMPING * self.omega[: self.rigid]
        else:
            a[moving, moved] = 0.0
        b = np.zeros((2 * modes, self.participation.shape[1]))
        b[1::2] = self.participation
        c = np.zeros((len(self.quantities), 2 * modes))
        d = self.residual.copy()
        for output, (quantity, shape) in enumerate(zip(self.quantities, self.output_shapes, strict=True)):
            if KINDS[quantity].order == 2:
                c[output], d[output] = shape @ a[1::2], shape @ self.participation
            elif KINDS[quantity].order == 1:
                c[output, 1::2] = shape
            else:
                c[output, 0::2] = shape / self.omega
        if self.unseen is not None:  # only now, since fading is no acceleration
            rates = _DISPLACEMENT_FADING, _VELOCITY_FADING
            for states, rate, unseen in zip((moved, moving), rates, self.unseen, strict=True):
                a[np.ix_(states, states)] -= (
                    rate * self.omega[0] * (unseen + _LEAST_FADING * np.eye(self.rigid))
                )
        return a, b, c, d + self.carried


def _fewest_patterns(effects: Array, modes: int) -> Array:
    """Orthonormal mixes of the columns that leave out nothing that matters to any row."""
    # Triangular for the modes, so that the first pattern is all that the lowest mode feels.
    leading, reach = np.linalg.qr(effects[:modes].T)
    leading *= np.where(np.diag(reach) < 0, -1, 1)
    beyond = effects[modes:] - effects[modes:] @ leading @ leading.T
    _, sizes, further = np.linalg.svd(beyond, full_matrices=False)
    mixes = np.hstack([leading, further[sizes > _NEGLIGIBLE_PATTERN].T])
    matters = np.abs(effects @ mixes).max(axis=0) > _NEGLIGIBLE_PATTERN
    return mixes[:, matters | (np.arange(len(matters)) == 0)]


def natural_modes(assembly: Assembly, count: int | None = None) -> tuple[Array, Array]:
    """The lowest `count` angular frequencies and their mass-normalised shapes `(coordinates, modes)`.

    A free structure's rigid-body motions come first, with a frequency of zero.
    """
    return _modes(assembly, *held(assembly), count)


def _modes(assembly: Assembly, rigid: Array, stiffness: Array, count: int | None) -> tuple[Array, Array]:
    """Solve (M - M R R' M) shape = K shape / omega^2, where R and K are what `held` gives.

    Subtracting M R R' M takes the mass away from the rigid-body motions R, so that only the elastic modes remain.
    """
    size, momenta = len(assembly.mass), assembly.mass @ rigid
    if count is not None and count > size:
        raise InputError(
            f"[structure]: modes = {count}, but the model has only {size}; lower it or leave it out"
        )
    if rigid.shape[1] >= (count or size):
        raise InputError(
            "[structure] has no elastic mode, only rigid-body motions; raise modes, or add a spring"
        )
    # The inverse problem keeps the low modes accurate, however stiff the highest are.
    flexibility, shapes = scipy.linalg.eigh(assembly.mass - momenta @ momenta.T, stiffness)
    if flexibility[0] < -1e-9 * flexibility[-1] or flexibility[-1] <= 0:
        raise InputError("[structure]: the mass matrix is not positive; check its signs")
    # A coordinate without mass gives no mode: it acts through the static correction.
    with_mass = int(np.sum(flexibility > _NO_MASS * flexibility[-1]))
    kept = np.arange(size - 1, size - 1 - min((count or size) - rigid.shape[1], with_mass), -1)
    omega = flexibility[kept] ** -0.5
    return np.pad(omega, (rigid.shape[1], 0)), np.hstack([rigid, shapes[:, kept] * omega])


def held(assembly: Assembly) -> tuple[Array, Array]:
    """The mass-normalised rigid-body motions, and a stiffness that holds them and leaves the other modes alone.

    The motions R are the null space of the stiffness K. The new stiffness is K + k M R R' M. The elastic modes are
    orthogonal to R in the mass, so they do not feel the added term. k is of the size of the softest motion's omega^2.
    """
    stiffness, diagonal = assembly.stiffness, np.diag(assembly.stiffness)
    scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    most = min(_RIGID_MOTIONS * assembly.may_move_freely, len(scale) - 1)
    values, vectors = scipy.linalg.eigh(stiffness * np.outer(scale, scale), subset_by_index=(0, most))
    loose, vectors = int(np.sum(values <= _NO_STIFFNESS)), vectors * scale[:, None]
    rigid = vectors[:, :loose]
    if not loose:
        return rigid, stiffness
    masses = rigid.T @ assembly.mass @ rigid
    if loose > most or values[0] < -1e-9 or np.linalg.eigvalsh(masses)[0] <= 0:
        raise InputError(
            "[structure] is a mechanism: it, or a part of it, can move with no stiffness against it; add a "
            "support, a member or a spring"
            + ("" if assembly.may_move_freely else ", or set free = true if it is meant to move as a whole")
        )
    rigid = np.linalg.solve(np.linalg.cholesky(masses), rigid.T).T
    momenta, softest = assembly.mass @ rigid, vectors[:, loose]
    return rigid, stiffness + values[loose] / (softest @ assembly.mass @ softest) * momenta @ momenta.T


def modal_damping(omega: Array, damping: Damping | None) -> Array:
    """`2 zeta omega` for each mode."""
    if damping is None:
        return np.zeros_like(omega)
    if damping.rayleigh is not None:
        return damping.rayleigh[0] + damping.rayleigh[1] * omega**2
    return 2 * (damping.ratio or 0.0) * omega


def reduce(
    assembly: Assembly, ports: Ports, damping: Damping | None = None, modes: int | None = None
) -> ModalModel:
    """The lowest `modes` of a structure, between its loads and its outputs.

    The modes that are dropped still deflect statically (the mode-acceleration method). With the loads F, the
    output rows C and the kept elastic modes P, their part is the whole static response less that of the kept modes:

        residual = C (K^-1 F - P omega^-2 P' F)

    On a free structure, F is first balanced by the inertia of the rigid-body acceleration (inertia relief).
    """
    rigid, stiffness = held(assembly)
    omega, shapes = _modes(assembly, rigid, stiffness, modes)
    participation, residual, loose = shapes.T @ ports.loads, ports.local.copy(), rigid.shape[1]
    if len(omega) < len(assembly.mass):
        balanced = ports.loads - assembly.mass @ rigid @ participation[:loose]
        static = scipy.linalg.cho_solve(scipy.linalg.cho_factor(stiffness), balanced)
        residual += ports.rows @ (static - shapes[:, loose:] / omega[loose:] ** 2 @ participation[loose:])
    residual[[not KINDS[kind].sees_steady_load for kind in ports.quantities]] = 0.0
    omega[:loose] = _SUSPENSION * omega[loose]
    viscous = np.diag(np.pad(modal_damping(omega[loose:], damping), (loose, 0)))
    if assembly.damping is not None:
        dampers = shapes.T @ assembly.damping @ shapes
        scale = np.abs(dampers).max()
        if np.linalg.eigvalsh(dampers)[0] < -1e-6 * scale:
            raise InputError(
                "[structure]: the damping matrix is not positive, so it feeds energy in; check its signs"
            )
        viscous += np.where(np.abs(dampers) > 1e-12 * scale, dampers, 0.0)
    seen = ports.rows @ shapes
    # Rounding would leave a little here, which a soft mode magnifies.
    seen[[KINDS[kind].is_elastic for kind in ports.quantities], :loose] = 0.0
    return ModalModel(
        omega, viscous, participation, ports.quantities, seen, residual, ports.carried, ports.owners, loose
    ).condensed()
