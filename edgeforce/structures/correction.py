"""Applies a rig's `[correction]`, or a shift of all its frequencies, to a model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.rig.channels import Force, Sensor, Virtual
from edgeforce.rig.fitted import ChannelCorrection, Correction
from edgeforce.rig.schema import Rig
from edgeforce.structures.modal import ModalModel

_SAME_FREQUENCY = 2e-3
"""A fraction. The nominal frequencies in `[correction]` are rounded; a larger difference means another model."""


@dataclass(frozen=True)
class Factors:
    """A correction as arrays over one model's modes, its outputs (sensors, then virtual channels) and its forces."""

    frequency: float
    """The factor that all natural frequencies have in common."""
    frequencies: Array
    """(modes,): the whole factor on each frequency, including `frequency`."""
    damping: Array
    """(modes,), on each damping ratio."""
    gains: Array
    """(outputs,)."""
    shapes: Array
    """(outputs, modes)."""
    participation: Array
    """(modes, forces)."""
    residuals: Array
    """(outputs, forces), SI: added to the static response of the modes that are left out."""
    added_shapes: Array
    """(outputs and then forces, modes): multiples of the reference's shape, for a channel on a node of the mode."""
    references: NDArray[np.intp]
    """(modes,): rows of `added_shapes`."""

    def applied(self, shapes: Array, participation: Array) -> tuple[Array, Array]:
        """From the nominal `(outputs, modes)` and `(modes, forces)` to the corrected ones, before the gains."""
        outputs = len(shapes)
        referred = np.vstack([shapes, participation.T])[self.references, np.arange(len(self.references))]
        added = self.added_shapes * referred
        return shapes * self.shapes + added[:outputs], participation * self.participation + added[outputs:].T


def factors_of(rig: Rig, omega: Array, shift: float = 1.0) -> Factors:
    """For a model with these uncorrected angular frequencies. `shift` is a further factor on them all."""
    correction, modes = rig.correction or Correction(), len(omega)
    nominal = np.array(correction.drawn[:modes])
    if not np.allclose(omega[: len(nominal)] / (2 * np.pi), nominal, rtol=_SAME_FREQUENCY, atol=1e-3):
        raise InputError(
            "[structure] has changed since [correction] was fitted to it; run `edgeforce tune` again, "
            "or delete [correction] and [fit]"
        )

    def padded(values: Sequence[float], rest: float = 1.0) -> Array:
        return np.append(values[:modes], np.full(max(0, modes - len(values)), rest))

    outputs = [_in_place(sensor, correction.sensors) for sensor in rig.sensors]
    outputs += [_in_place(virtual, correction.virtuals) for virtual in rig.virtuals]
    forces = [_in_place(force, correction.forces) for force in rig.forces]
    unmoved = [force.name if own.shapes else "" for force, own in zip(rig.forces, forces, strict=True)]
    # An added shape is dropped if its reference has been moved or removed since the fit.
    channels = zip([*rig.outputs, *rig.forces], [*outputs, *forces], strict=True)
    rows = {channel.name: row for row, (channel, own) in enumerate(channels) if own.shapes}
    references = padded([rows.get(name, -1) for name in correction.references], -1).astype(np.intp)
    added_shapes = np.array([padded(own.added_shapes, 0.0) for own in (*outputs, *forces)])
    return Factors(
        frequency=shift * correction.frequency,
        frequencies=shift * correction.frequency * padded(correction.mode_frequencies),
        damping=correction.damping * padded(correction.mode_damping),
        gains=np.array([own.gain for own in outputs]),
        shapes=np.array([padded(own.shapes) for own in outputs]),
        participation=np.array([padded(own.shapes) for own in forces]).T,
        residuals=np.array([[own.residuals.get(name, 0.0) for name in unmoved] for own in outputs]),
        added_shapes=added_shapes * (references >= 0),
        references=references.clip(0),
    )


def _in_place(channel: Sensor | Virtual | Force, table: dict[str, ChannelCorrection]) -> ChannelCorrection:
    """A sensor that has been moved keeps only its gain, and any other channel nothing."""
    own = table.get(channel.name, ChannelCorrection())
    if own.place in (None, place_text(channel)):
        return own
    return ChannelCorrection(gain=own.gain if isinstance(channel, Sensor) else 1.0)


def place_text(channel: Sensor | Virtual | Force) -> str:
    """Where a channel is, as a `[correction]` notes it."""
    kind = channel.kind if isinstance(channel, Virtual) else None
    parts = kind, channel.at, channel.direction, getattr(channel, "face", None), channel.angle
    return " ".join(str(part) for part in parts if part is not None)


def corrected(modal: ModalModel, factors: Factors) -> ModalModel:
    """The model with the factors applied.

    Its first outputs must be the sensors and the virtual channels, and its first inputs the forces. The common
    factor n on the frequencies is a factor n^2 on the stiffness, so the static residual is divided by n^2.
    The damping matrix holds 2 zeta omega, so it takes both the factor on the ratio and that on the frequency.
    """
    outputs, forces = factors.residuals.shape
    shapes, residual = modal.output_shapes.copy(), modal.residual.copy()
    residual[:outputs, :forces] += factors.residuals
    stiffer = modal.per_deformation(factors.frequency**2)
    participation = modal.participation.copy()
    shapes[:outputs], participation[:, :forces] = factors.applied(shapes[:outputs], participation[:, :forces])
    shapes *= stiffer
    residual *= stiffer
    residual /= factors.frequency**2
    carried = modal.carried + np.zeros_like(residual)
    for matrix in (shapes, residual, carried):
        matrix[:outputs] *= factors.gains[:, None]
    root = np.sqrt(factors.frequencies * factors.damping)
    return replace(
        modal,
        omega=modal.omega * factors.frequencies,
        damping=modal.damping * np.outer(root, root),
        participation=participation,
        output_shapes=shapes,
        residual=residual,
        carried=carried,
    )


def with_correction(rig: Rig, modal: ModalModel) -> ModalModel:
    return corrected(modal, factors_of(rig, modal.omega)) if rig.correction else modal


def shifted(modal: ModalModel, shift: float) -> ModalModel:
    """With every frequency `shift` times as high, by a change of stiffness."""
    stiffer = modal.per_deformation(shift**2)
    return replace(
        modal,
        omega=modal.omega * shift,
        damping=modal.damping * shift,
        output_shapes=modal.output_shapes * stiffer,
        residual=modal.residual * stiffer / shift**2,
    )
