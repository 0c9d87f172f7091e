"""A `[correction]` for what no key of a physical model can hold: each mode's own frequency, damping and shape.

A soft clamp or a sensor's own mass does this. The priors are `tune`'s; the target is the identified response.
"""

from typing import Any

import numpy as np

from edgeforce.analysis.calibration.spectra import Spectra
from edgeforce.analysis.calibration.updating import Target
from edgeforce.analysis.calibration.vector_fitting import Fit
from edgeforce.analysis.identification.input_output import MeasuredResponse
from edgeforce.analysis.identification.parameters import Parameters
from edgeforce.analysis.identification.response import response_of
from edgeforce.analysis.identification.solve import solve
from edgeforce.analysis.identification.table import correction_table
from edgeforce.numerics.arrays import Array, Complex
from edgeforce.rig.schema import Rig

_WHOLE_RINGING = 1e6  # seconds: a measured response shows the damping of any mode


def correct(rig: Rig, spectra: Spectra, fit: Fit, factors: Array) -> tuple[dict[str, Any], Complex]:
    """The table and the new response `(bins, sensors, forces)`, for a `rig` that `update` has changed, and whose
    sensors' scales it multiplied by `factors`."""
    response, target = response_of(rig), Target(spectra, fit)
    wanted, weights = target.at(0.0)
    data = MeasuredResponse(
        response, target.omega, wanted * factors[:, None], weights / np.abs(factors[:, None])
    )
    parameters = Parameters.for_band(response, 2 * np.pi * spectra.band[1], 2 * wanted.size, _WHOLE_RINGING)
    posterior = solve(parameters, data, parameters.shifted(0.0))
    return correction_table(posterior), response.at(2 * np.pi * spectra.frequency, posterior.factors).transfer
