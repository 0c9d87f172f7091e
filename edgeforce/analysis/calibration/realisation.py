"""From a fit to the `[structure.model]` table of a rig."""

from typing import Any

import numpy as np

from edgeforce.analysis.calibration.partial_fractions import owners
from edgeforce.analysis.calibration.records import responses_of
from edgeforce.analysis.calibration.spectra import Spectra
from edgeforce.analysis.calibration.vector_fitting import RationalFit
from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Complex
from edgeforce.numerics.rounding import significant
from edgeforce.rig.imported import MAX_MEASURED_MODES, MODEL_FORMAT
from edgeforce.rig.schema import Rig

_NEGLIGIBLE = 1e-3  # of the cost: a further mode on one pole must gain more


def model_table(rig: Rig, spectra: Spectra, fit: RationalFit) -> dict[str, Any]:
    """A true mode's residue has rank one. A pole that represents something else may need several modes."""
    modes = []
    force_power = np.einsum("kii->ki", spectra.force_products).real
    for number, pole in enumerate(fit.poles):
        parts = fit.coefficients[..., :-1][..., owners(fit.poles) == number]
        residue = 2 * (parts[..., 0] + 1j * parts[..., 1]) if pole.imag > 0 else parts[..., 0]
        # Scaled so that a singular value's square is about what leaving its part out would cost.
        reach = spectra.weights.T / np.abs(spectra.z - pole) ** 2 @ force_power
        by_force = np.sqrt(reach.sum(axis=0) / reach.sum())
        by_sensor = np.sqrt(reach.sum(axis=1))[:, None]
        shapes, sizes, participations = np.linalg.svd(residue * by_sensor * by_force, full_matrices=False)
        for rank, size in enumerate(sizes):
            if rank == 0 or size**2 > max(4 * residue.size, _NEGLIGIBLE * fit.cost):
                participation = participations[rank] / by_force
                lead = participation[np.abs(participation).argmax()]
                root = np.log(complex(pole.real, abs(pole.imag))) * spectra.rate
                modes.append(
                    {
                        "frequency": significant(abs(root) / (2 * np.pi), 12),
                        "damping": significant(-root.real / abs(root), 12),
                        "participation": _pairs(participation / lead),
                        "shape": _pairs(shapes[:, rank] * size / by_sensor[:, 0] * lead),
                    }
                )
    if len(modes) > MAX_MEASURED_MODES:
        raise InputError(
            f"the fit needs {len(modes)} modes, and the limit is {MAX_MEASURED_MODES}; narrow --band"
        )
    return {
        "format": MODEL_FORMAT,
        "sample_rate": spectra.rate,
        "band": list(spectra.band),
        "forces": [force.name for force in rig.forces],
        "sensors": [sensor.name for sensor in responses_of(rig)],
        "feedthrough": fit.coefficients[..., -1].tolist(),
        "modes": modes,
    }


def _pairs(values: Complex) -> list[list[float]]:
    return [[significant(value.real, 10), significant(value.imag, 10)] for value in values]
