"""A fitted correction as the rig's `[correction]` table."""

from typing import Any

import numpy as np

from edgeforce.analysis.updating.unknowns import Unknowns
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.rounding import significant
from edgeforce.rig.fitted import FITTED_FORMAT
from edgeforce.structures.correction import place_text

_NOTED = 3  # modes whose drawn frequencies are noted, at least


def correction_table(unknowns: Unknowns, fitted: Array) -> dict[str, Any]:
    """Only the groups that were free."""
    response, free, factors = unknowns.response, unknowns.groups, unknowns.factors(fitted)
    rig = response.rig
    count = int(unknowns.modes.max(initial=-1)) + 1 if "mode_frequencies" in free else 0
    damping = float(np.exp(fitted[free.get("damping", slice(0))].sum()))

    def listed(values: Array, digits: int = 4) -> list[float]:
        return np.round(values[:count], digits).tolist()

    table: dict[str, Any] = {
        "format": FITTED_FORMAT,
        "frequency": round(factors.frequency, 5),
        "damping": round(damping, 3),
        "drawn": [significant(omega / (2 * np.pi), 5) for omega in response.omega[: max(count, _NOTED)]],
    }
    if count:
        table["mode_frequencies"] = listed(factors.frequencies / factors.frequency, 5)
        table["mode_damping"] = listed(factors.damping / damping, 3)
    if "shapes" in free:
        table["sensors"] = {
            sensor.name: {
                "gain": round(float(gain), 4),
                "place": place_text(sensor),
                "shapes": listed(shapes),
            }
            for sensor, gain, shapes in zip(rig.sensors, factors.gains, factors.shapes, strict=True)
        }
        table["forces"] = {
            force.name: {"place": place_text(force), "shapes": listed(shapes)}
            for force, shapes in zip(rig.forces, factors.participation.T, strict=True)
        }
    return table
