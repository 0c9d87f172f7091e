"""A fitted correction as the rig's `[correction]` table."""

from typing import Any

import numpy as np

from edgeforce.analysis.identification.solve import Posterior
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.rounding import significant
from edgeforce.rig.fitted import ADDED_SHAPES_FORMAT, FITTED_FORMAT
from edgeforce.rig.schema import Rig
from edgeforce.structures.correction import place_text

_NOTED = 3
"""The fewest modes whose nominal frequencies are stored, so that a later edit of the model is detected."""
_MAJORITY = 3  # the fewest gauges whose median survives one wrong gauge


def _with_common_gain(rig: Rig, gains: Array) -> Array:
    """What most gauges read too much is likelier to be the structure's own strain, which virtual channels share."""
    is_strain = np.array([output.kind in ("strain", "stress") for output in rig.outputs])
    is_virtual = np.arange(len(gains)) >= len(rig.sensors)
    gauges = gains[is_strain & ~is_virtual]
    return np.where(is_strain & is_virtual, np.median(gauges), gains) if len(gauges) >= _MAJORITY else gains


def correction_table(posterior: Posterior) -> dict[str, Any]:
    parameters, factors = posterior.parameters, posterior.factors
    response = parameters.response
    count = int(parameters.modes.max(initial=-1)) + 1
    rig = response.rig
    log_damping = (parameters.directions @ posterior.mean)[parameters.groups["damping"].start]
    damping = float(np.exp(log_damping.clip(-3, 3)))  # the limit that `Parameters.factors` applies

    def listed(values: Array, digits: int = 4) -> list[float]:
        return np.round(values[:count], digits).tolist()

    outputs: list[tuple[str, dict[str, Any]]] = []
    for output, gain, shapes, residuals in zip(
        rig.outputs,
        _with_common_gain(rig, factors.gains),
        factors.shapes,
        factors.residuals.tolist(),
        strict=True,
    ):
        keys = {"gain": round(float(gain), 4), "place": place_text(output), "shapes": listed(shapes)}
        added = {
            force.name: significant(value)
            for force, value in zip(rig.forces, residuals, strict=True)
            if value
        }
        outputs.append((output.name, keys | ({"residuals": added} if added else {})))
    elastic = response.is_elastic
    table = {
        "format": FITTED_FORMAT,
        "frequency": round(factors.frequency, 5),
        "damping": round(damping, 3),
        "drawn": [significant(omega / (2 * np.pi), 5) for omega in response.omega[: max(count, _NOTED)]],
        "mode_frequencies": listed(factors.frequencies / factors.frequency**elastic, 5),
        "mode_damping": listed(factors.damping / damping**elastic, 3),
    }
    if any(force.is_ambient for force in rig.forces):
        # A change of the shapes and a load at another place look alike, so the band holds both. A mode that moves
        # alone keeps its static response, of which a gauge may read only a small difference from the others'.
        kept = listed((factors.frequencies / factors.frequency**elastic) ** 2, 5)
        return table | {
            key: {channel.name: {"place": place_text(channel), "shapes": kept} for channel in group}
            for key, group in (("sensors", rig.sensors), ("virtuals", rig.virtuals))
        }
    forces: list[tuple[str, dict[str, Any]]] = [
        (force.name, {"place": place_text(force), "shapes": listed(shapes)})
        for force, shapes in zip(rig.forces, factors.participation.T, strict=True)
    ]
    channels = outputs + forces
    for (_, keys), multiples in zip(channels, factors.added_shapes[:, :count].tolist(), strict=True):
        if any(multiples):
            keys["added_shapes"] = [significant(multiple, 4) or 0.0 for multiple in multiples]
            table["format"] = ADDED_SHAPES_FORMAT
            table["references"] = [channels[row][0] for row in factors.references[:count]]
    table |= {"sensors": dict(outputs[: len(rig.sensors)]), "forces": dict(forces)}
    return table | ({"virtuals": dict(outputs[len(rig.sensors) :])} if rig.virtuals else {})
