"""A `[correction]` for what no key of a physical model can hold: each mode's own frequency, damping and shape.

A soft clamp or a sensor's own mass does this. The priors are `tune`'s; the target is the identified response.
"""

from typing import Any

import numpy as np

from edgeforce.analysis.calibration.spectra import Spectra
from edgeforce.analysis.calibration.updating import Target
from edgeforce.analysis.calibration.vector_fitting import Fit
from edgeforce.analysis.updating.response import response_of
from edgeforce.analysis.updating.table import correction_table
from edgeforce.analysis.updating.unknowns import PRIORS, Unknowns
from edgeforce.numerics.arrays import Array, Complex
from edgeforce.rig.schema import Rig

_MOST_SLOPES = 3e7  # complex numbers
_STEPS, _SETTLED = 40, 1e-4
_INDEPENDENT_BINS = 50  # the target is smooth, so its bins are worth far fewer than their number
_OUTLYING = 3.0  # typical errors


def correct(rig: Rig, spectra: Spectra, fit: Fit, factors: Array) -> tuple[dict[str, Any], Complex] | None:
    """The table and the new response `(bins, sensors, forces)`, for a `rig` that `update` has changed, and whose
    sensors' scales it multiplied by `factors`. None if the band holds no mode, or too many."""
    response, target = response_of(rig), Target(spectra, fit)
    sensors, forces = len(rig.sensors), len(rig.forces)
    modes = np.flatnonzero(response.is_elastic & (response.omega < 3 * np.pi * spectra.band[1]))
    if not 0 < len(target.omega) * sensors * forces * len(modes) * (sensors + forces + 2) < _MOST_SLOPES:
        return None
    unknowns = Unknowns(response, PRIORS, modes, seconds=1e6)
    wanted, weights = target.at(0.0)
    wanted, weights = wanted * factors[:, None], weights / np.abs(factors[:, None])
    before, after = (np.tile(np.eye(n, dtype=complex), (len(wanted), 1, 1)) for n in (sensors, forces))

    def errors(values: Array) -> Complex:
        return ((response.at(target.omega, unknowns.factors(values)).transfer - wanted) * weights).ravel()

    values: Array = np.zeros(len(unknowns.spread))
    shrink = np.ones(len(values))
    worth = _INDEPENDENT_BINS / len(wanted)
    for _ in range(_STEPS):
        left = errors(values)
        variance = _OUTLYING**2 * np.median(np.abs(left)) ** 2 + 1e-12

        def cost(trial: Array, variance: float = variance) -> float:
            misfit = np.log1p(np.abs(errors(trial)) ** 2 / variance).sum()
            return float(worth * _OUTLYING**2 * misfit / 2 + unknowns.prior(trial, shrink)[0])

        model = response.at(target.omega, unknowns.factors(values))
        trust = _OUTLYING * np.sqrt(worth / (variance + np.abs(left) ** 2))
        slopes = (
            unknowns.slopes(model, before, after).reshape(len(left), -1) * (trust * weights.ravel())[:, None]
        )
        rows, wrong = (np.concatenate([each.real, each.imag]) for each in (slopes, trust * left))
        precision = unknowns.prior(values, shrink)[1]
        step = np.linalg.solve(rows.T @ rows + np.diag(precision), rows.T @ wrong + precision * values)
        trials = [unknowns.bounded(values - share * step) for share in (0.0, 0.1, 0.3, 1.0)]
        costs = [cost(trial) for trial in trials]
        values = trials[int(np.argmin(costs))]
        if min(costs) > (1 - _SETTLED) * costs[0]:
            break
    transfer = response.at(2 * np.pi * spectra.frequency, unknowns.factors(values)).transfer
    return correction_table(unknowns, values), transfer
