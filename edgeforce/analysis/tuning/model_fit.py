"""Corrects a model from the responses alone."""

import math
from dataclasses import dataclass

from edgeforce.analysis.identification.output_only import EachSensor, KnownPlaces, data_term
from edgeforce.analysis.identification.parameters import Parameters
from edgeforce.analysis.identification.response import Response
from edgeforce.analysis.identification.rivals import with_rivals
from edgeforce.analysis.identification.solve import (
    Posterior,
    likeliest,
    narrowed,
    scan_frequency_shift,
    solve,
)
from edgeforce.analysis.identification.spectra import FEWEST_BANDS, Bands

_SCANNED_BANDS = 300  # it limits the work of the scan over all frequency shifts
_SAME_START = 0.01  # two shifts so near lead to the same optimum


@dataclass(frozen=True)
class ModelFit:
    data: KnownPlaces | EachSensor
    posterior: Posterior

    @property
    def discrepancy(self) -> float | None:
        """The share of a sensor's amplitude that the fit leaves unexplained; None if no sensor is redundant."""
        parity = self.data.parity
        return parity.relative_residual(self.posterior.factors) if parity and parity.has_redundancy else None


def fit_model(response: Response, bands: Bands, shift: float) -> ModelFit | None:
    """None if too little of the spectrum is excited. `shift` is the diagnosis's, from the resonances alone."""
    excited = bands.with_signal()
    if len(excited) < FEWEST_BANDS:
        return None
    rig = response.rig
    data = data_term(response, excited, math.exp(shift))
    starts = [shift]
    if isinstance(data, KnownPlaces):  # under a machine the resonances may hardly show, and the ratios do
        other = scan_frequency_shift(response, KnownPlaces(response, excited.thinned(_SCANNED_BANDS)))
        starts = [other] if abs(other - shift) < _SAME_START else [other, shift]
    rows = 2 * len(excited) * len(rig.sensors) * len(rig.forces)
    parameters = Parameters.for_band(response, excited.omega[-1], rows, excited.seconds)
    fits = [solve(parameters, data, parameters.shifted(start)) for start in starts]
    return ModelFit(data, narrowed(with_rivals(likeliest(data, fits), data)))


def unfitted(response: Response) -> Posterior:
    """The prior, for a recording that says nothing of the model."""
    rate = response.rig.sample_rate
    return Posterior.before_data(Parameters.for_band(response, rate, 1000, 1e9))
