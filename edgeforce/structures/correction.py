"""Applies a rig's `[correction]`, or a shift of all its frequencies, to a model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.rig.channels import Force, Sensor
from edgeforce.rig.fitted import ChannelCorrection, Correction
from edgeforce.rig.schema import Rig
from edgeforce.structures.modal import ModalModel

_SAME_DRAWING = 2e-3


@dataclass(frozen=True)
class Factors:
    """A correction as arrays over one model's modes, and the rig's sensors and forces."""

    frequency: float
    frequencies: Array
    """(modes,), with `frequency` in them."""
    damping: Array
    """(modes,), on each damping ratio."""
    gains: Array
    shapes: Array
    """(sensors, modes)."""
    participation: Array
    """(modes, forces)."""


def factors_of(rig: Rig, omega: Array, shift: float = 1.0) -> Factors:
    """For a model with these uncorrected angular frequencies. `shift` is a further factor on them all."""
    correction, modes = rig.correction or Correction(), len(omega)
    drawn = np.array(correction.drawn[:modes])
    if not np.allclose(omega[: len(drawn)] / (2 * np.pi), drawn, rtol=_SAME_DRAWING, atol=1e-3):
        raise InputError(
            "[structure] has changed since [correction] was fitted to it; run `edgeforce tune` again, "
            "or delete [correction] and [fit]"
        )

    def padded(values: Sequence[float]) -> Array:
        return np.append(values[:modes], np.ones(max(0, modes - len(values))))

    def shapes(channels: Sequence[Sensor | Force], table: dict[str, ChannelCorrection]) -> Array:
        found = [(table.get(channel.name), place_text(channel)) for channel in channels]
        return np.array([padded(own.shapes if own and own.place in (None, at) else []) for own, at in found])

    return Factors(
        frequency=shift * correction.frequency,
        frequencies=shift * correction.frequency * padded(correction.mode_frequencies),
        damping=correction.damping * padded(correction.mode_damping),
        gains=np.array([correction.sensors.get(s.name, ChannelCorrection()).gain for s in rig.sensors]),
        shapes=shapes(rig.sensors, correction.sensors),
        participation=shapes(rig.forces, correction.forces).T,
    )


def place_text(channel: Sensor | Force) -> str:
    """Where a sensor or force is, as a `[correction]` notes it."""
    parts = channel.at, channel.direction, getattr(channel, "face", None)
    return " ".join(str(part) for part in parts if part is not None)


def corrected(modal: ModalModel, factors: Factors) -> ModalModel:
    """The model's first outputs are the sensors, and its first inputs the forces."""
    sensors, forces = len(factors.gains), factors.participation.shape[1]
    shapes, residual = modal.output_shapes.copy(), modal.residual / factors.frequency**2
    carried = modal.carried + np.zeros_like(residual)
    shapes[:sensors] *= factors.shapes
    for matrix in (shapes, residual, carried):
        matrix[:sensors] *= factors.gains[:, None]
    participation = modal.participation.copy()
    participation[:, :forces] *= factors.participation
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
    return replace(
        modal, omega=modal.omega * shift, damping=modal.damping * shift, residual=modal.residual / shift**2
    )
