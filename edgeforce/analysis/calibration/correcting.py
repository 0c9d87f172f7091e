"""A `[correction]` for what no key of a physical model can hold: each mode's own frequency, damping and shape.

A soft clamp or a sensor's own mass does this. The priors are `tune`'s; the target is the identified response.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from edgeforce.analysis.calibration.error_bands import total_error
from edgeforce.analysis.calibration.spectra import Spectra
from edgeforce.analysis.calibration.updating import TargetResponse
from edgeforce.analysis.calibration.vector_fitting import RationalFit
from edgeforce.analysis.identification.input_output import MeasuredResponse
from edgeforce.analysis.identification.parameters import Parameters
from edgeforce.analysis.identification.response import response_of
from edgeforce.analysis.identification.solve import Posterior, solve
from edgeforce.analysis.identification.table import correction_table
from edgeforce.analysis.identification.uncertainty import ErrorModel, Evidence
from edgeforce.numerics.arrays import Array, Complex
from edgeforce.numerics.rounding import significant
from edgeforce.rig.schema import Rig

_ANY_LOAD = 1e-4  # of the prior's spectrum, so that the filters are shaped where the test had no load too
_WHOLE_RINGING = 1e6  # seconds: a measured response shows the damping of any mode


@dataclass(frozen=True)
class Corrected:
    table: dict[str, Any]
    transfer: Complex
    """(bins, sensors, forces)."""
    posterior: Posterior
    discrepancy: float
    """The typical share of the identified response that the corrected model leaves unexplained."""


def correct(rig: Rig, spectra: Spectra, fit: RationalFit, factors: Array) -> Corrected:
    """For a `rig` that `update` has changed, and whose sensors' scales it multiplied by `factors`."""
    response = response_of(rig)
    target = TargetResponse(spectra, fit)
    wanted, weights = target.at(0.0)
    data = MeasuredResponse(
        response, target.omega, wanted * factors[:, None], weights / np.abs(factors[:, None])
    )
    parameters = Parameters.for_band(response, 2 * np.pi * spectra.band[1], 2 * wanted.size, _WHOLE_RINGING)
    posterior = solve(parameters, data, parameters.shifted(0.0))
    transfer = response.at(2 * np.pi * spectra.frequency, posterior.factors).transfer
    return Corrected(correction_table(posterior), transfer, posterior, data.discrepancy(posterior.factors))


def posterior_bands(
    rig: Rig, corrected: Corrected, spectra: Spectra, measured: dict[str, dict[str, Any]]
) -> dict[str, dict[str, Any]]:
    """The rig's `[fit.channels]`, from the posterior. What the `measured` errors have beyond that comes on top."""
    steady = np.zeros(len(rig.forces))
    errors = ErrorModel(rig, Evidence(corrected.posterior, None, steady, {}, corrected.discrepancy))
    power = np.einsum("kii->ik", spectra.force_products).real
    edges = np.append(0.0, errors.hertz)
    for load, force_power, force in zip(errors.loads.T, power, rig.forces, strict=True):
        below = np.interp(edges, spectra.frequency, np.cumsum(force_power), left=0.0)
        load[:] = (force.rms or 0.0) ** 2 * np.diff(below) / below[-1] + _ANY_LOAD * load
    tables = errors.bands(rig)
    for force in rig.forces:
        table = tables.setdefault(force.name, {})
        tested = measured.get(force.name, {})
        beyond = total_error(tested) ** 2 - table.get("expected", 0.0) ** 2
        if force.kind == "impact" and tested:  # the band between hits
            table |= {key: tested[key] for key in ("quiet_std", "doubt", "between_hits") if key in tested}
        elif beyond > 0:
            table["doubt"] = significant(min(beyond**0.5, 10.0), 2)
    return tables
