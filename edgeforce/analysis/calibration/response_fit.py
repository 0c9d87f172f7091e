"""From records to a fitted response: at which rate, and with the load cell on which clock."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from edgeforce.analysis.calibration.order import identify
from edgeforce.analysis.calibration.records import CalibrationRecord
from edgeforce.analysis.calibration.spectra import Band, Spectra
from edgeforce.analysis.calibration.vector_fitting import RationalFit, fit_residues
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.rounding import significant

log = logging.getLogger(__name__)

_FEWEST_SAMPLES_A_CYCLE = 5  # at the top of the band: fewer do not show a waveform
_MOST_SAMPLES_A_CYCLE = 16  # more would only add work
_SHORTEST_PRE_TRIGGER = 8  # samples before a hit, at the new rate
_LEADS = (*range(8), *range(8, 65, 2))  # samples by which a load cell may be late; each is tried
_UNEXPLAINED = 3.0  # times the error that noise explains


@dataclass(frozen=True)
class Identified:
    spectra: Spectra
    fit: RationalFit
    lead: float
    """Seconds by which the forces were moved earlier, so that no sensor moves before them."""


def fitting_rate(records: Sequence[CalibrationRecord], band: Band) -> float:
    """A whole fraction of the records' rate."""
    rate = min(record.rate for record in records)
    if not all(record.timed for record in records):
        return rate  # later files without times will be taken to be at the rig's rate
    most = max(1, int(rate / (_FEWEST_SAMPLES_A_CYCLE * band[1])))
    fewest = max(1, int(rate / (_MOST_SAMPLES_A_CYCLE * band[1])))
    # The anti-alias filter would spread a hit to before the start of its record.
    room = (
        min((record.onset for record in records if record.is_impact), default=np.inf) / _SHORTEST_PRE_TRIGGER
    )
    divisors = range(int(np.clip(room, fewest, most)), 0, -1)
    divisor = next((d for d in divisors if d >= 0.5 * divisors[0] and round(rate, 3) % d == 0), divisors[0])
    return significant(rate / divisor, 10)


def identified(spectra_with: Callable[[float], Spectra], progress: Callable[[float], None]) -> Identified:
    """`spectra_with` gives the spectra with the forces so many seconds earlier."""

    def with_lead(lead: float) -> Identified:
        spectra = spectra_with(lead)
        return Identified(spectra, identify(spectra, progress=progress), lead)

    found = with_lead(0.0)
    samples = _likely_lead(found)
    if samples:
        other = with_lead(samples / found.spectra.rate)
        if other.fit.cost < found.fit.cost / 2:
            log.warning(
                "the sensors move about %.3g ms before the load cell shows a force, so the load cell's channel is "
                "late; the estimates will follow the sensors' clock",
                1e3 * other.lead,
            )
            return other
    return found


def _likely_lead(found: Identified) -> int:
    """A causal model can hold a late sensor, but not a late load cell."""
    by_sensor = np.mean(np.abs(found.fit.errors) ** 2 * found.spectra.weights, axis=(0, 1))
    if by_sensor.max() < _UNEXPLAINED:
        return 0
    spectra = found.spectra.of_sensors([int(by_sensor.argmax())])
    costs = {lead: fit_residues(spectra.advanced(lead), found.fit.poles).cost for lead in _LEADS}
    best = min(costs, key=costs.__getitem__)
    return best if costs[best] < 0.9 * costs[0] else 0


def misfit(spectra: Spectra, fit: RationalFit) -> Array:
    """(sensors,): the median error in the band, as a share of the response."""
    error = np.mean(np.abs(fit.errors) ** 2, axis=0) / (spectra.power + 1e-300)
    return np.sqrt(np.median(error[spectra.in_band], axis=0))
