"""Moving a fit from the least error in the responses to the least error in the forces.

The two agree for a linear structure. For one that is not quite linear, the first leaves its errors in the
valleys of the response, where inversion magnifies them. A Gauss-Newton step on the force error is the
ordinary fit with the estimated forces as its inputs, so the same solver serves.
"""

from dataclasses import replace

import numpy as np

from edgeforce.analysis.calibration.spectra import Spectra, through
from edgeforce.analysis.calibration.vector_fitting import RationalFit, fit_poles, response
from edgeforce.numerics.arrays import Array, Complex

_STEPS = 4  # of Gauss-Newton; it limits the work
_WORTH_TRYING = 0.08  # of the force: with a smaller error there is little to gain
_WORTH_KEEPING = 0.9  # of the first cost: a smaller gain does not justify a second candidate


def polished(spectra: Spectra, fit: RationalFit, sensors: int) -> RationalFit | None:
    """A fit that inverts better, or None if there is none. Only its poles and coefficients are meaningful.

    Responses beyond the first `sensors` are targets, whose fit must not be given up for the forces' sake.
    """
    if sensors < spectra.responses.shape[2]:
        return None
    band = spectra.in_band
    steady = through(response(fit, spectra.z), spectra.forces) + fit.errors  # without the transients
    sensor_precision = 1 / (np.median(np.abs(fit.errors[:, band]) ** 2, axis=(0, 1)) + 1e-200)
    force_power = np.mean(np.abs(spectra.forces[:, band]) ** 2)
    tolerated = 0.1**2 * force_power

    def linearised(trial: RationalFit) -> tuple[float, Complex, Complex, Array]:
        """The cost; and the response, inputs and weights of the next step."""
        transfer = response(trial, spectra.z)
        weighted = transfer[band].conj().swapaxes(1, 2) * sensor_precision
        information = weighted @ transfer[band] + 1e-3 / force_power * np.eye(transfer.shape[2])
        inverse = np.linalg.solve(information, weighted)
        inputs = spectra.forces.copy()
        weights = spectra.weights.copy()
        inputs[:, band] = through(inverse, steady[:, band])
        weights[band] = (
            np.sum(np.abs(inverse) ** 2 / sensor_precision, axis=(1, 2))[:, None]
            * sensor_precision
            / tolerated
        )
        outside = (np.abs(steady - through(transfer, spectra.forces)) ** 2 * weights)[:, ~band].sum()
        return np.sum(np.abs(inputs - spectra.forces) ** 2) / tolerated + outside, transfer, inputs, weights

    cost, transfer, inputs, weights = linearised(fit)
    first_cost = cost
    if np.mean(np.abs(inputs - spectra.forces)[:, band] ** 2) < _WORTH_TRYING**2 * force_power:
        return None
    for _ in range(_STEPS):
        errors = steady - through(transfer, spectra.forces)
        for share in (1.0, 0.3):
            step = replace(
                spectra,
                forces=inputs,
                responses=through(transfer, inputs) + share * errors,
                open=np.zeros_like(spectra.open),
                given_weights=weights,
            )
            trial = fit_poles(step, fit.poles, leaps=0, steps=3)
            after = linearised(trial)
            if after[0] < 0.99 * cost:
                fit = trial
                cost, transfer, inputs, weights = after
                break
        else:
            break
    return fit if cost < _WORTH_KEEPING * first_cost else None
