"""Chooses among the slips that could explain a recording."""

from dataclasses import dataclass

import numpy as np

from edgeforce.analysis.diagnosis.parity import Parity, main_mixtures
from edgeforce.analysis.diagnosis.slips import Slip, possible_slips
from edgeforce.analysis.updating.periodogram import Periodogram, Spectra
from edgeforce.analysis.updating.response import Response
from edgeforce.analysis.updating.search import FEWEST_BINS, scanned_frequency
from edgeforce.numerics.arrays import Array

_BINS, _FEWEST_AT_RESONANCES = 500, 15
_SOUND, _MENDED, _MENDED_VAGUELY, _MENDED_AT_RESONANCES = 0.04, 0.1, 0.06, 0.15
# How much better than a plain slip the vaguer ones must explain the data.
_HANDICAP = {"factor": 1.03, "late": 1.03, "misplaced": 1.15, "faulty": 1.5}
_VAGUE = ("misplaced", "faulty")
_GROSS, _GROSS_FACTOR = 0.12, 0.3
_MENDS, _RIVAL = 0.7, 1.1


@dataclass(frozen=True)
class Diagnosis:
    disagreement: float | None
    """A typical sensor's error, as a share; None where there are too few sensors, or too little signal, to tell."""
    slips: tuple[Slip, ...] = ()
    """The likeliest, and then any that the sensors are too few to tell from it."""
    nearest: Slip | None = None
    """Where no slip explains enough to be named, the one that came nearest."""
    doubt: float = 0.0
    """The share by which that one may put the results out, where no fit will make up for it."""

    @property
    def text(self) -> str:
        if len(self.slips) == 1:
            return self.slips[0].text
        return "the sensors disagree, and are too few to tell which is wrong. Either " + "; or ".join(
            slip.text for slip in self.slips[:3]
        )


def diagnose(response: Response, spectra: Spectra) -> Diagnosis:
    rig, inputs = response.rig, len(response.owners)
    # Loads of unknown place leave no sensor spare, except at the resonances.
    at_resonances = len(rig.forces) < inputs >= len(rig.sensors)
    bins = spectra.with_signal(max(2, len(rig.sensors) - 1) if at_resonances else inputs + 1, 30.0)
    if len(bins) < FEWEST_BINS:
        return Diagnosis(None)
    first = scanned_frequency(response, spectra.with_signal(), spectra.noise, each_alone=True)
    shift = float(np.exp(first))
    if not at_resonances:
        return _judged(response, Parity(bins.thinned(_BINS, np.zeros(0)), spectra.noise), shift, _MENDED)
    return _at_resonances(response, bins, spectra.noise, shift)


def _at_resonances(response: Response, bins: Periodogram, noise: Array, shift: float) -> Diagnosis:
    """There a load moves the sensors in a few shapes, wherever it acts.

    A load that hardly excites a mode, or a stiff bearing, also makes sound sensors disagree. So a disagreement
    counts only if a plain slip explains it, and only a gross one is blamed on the sensor.
    """
    bins = bins.thinned(8 * _BINS, response.low_resonances * shift)
    transfer = response.at(bins.omega, response.unchanged(shift)).transfer
    for count in range(1, max(2, transfer.shape[1] - 1)):
        chosen = bins[main_mixtures(transfer, count)[1] < _SOUND]
        if len(chosen) >= _FEWEST_AT_RESONANCES:
            break
    else:
        return Diagnosis(None)
    parity = Parity(chosen.thinned(_BINS, np.zeros(0)), noise, count)
    found = _judged(response, parity, shift, _MENDED_AT_RESONANCES)
    if not found.slips or found.slips[0].kind in _VAGUE:
        return Diagnosis(None)
    slip, typical = found.slips[0], found.disagreement or 0.0
    if typical > (_GROSS_FACTOR if slip.kind == "factor" else _GROSS):
        return Diagnosis(None, found.slips)
    # A virtual channel may rest on that one sensor, whose error is all the disagreement that mending it removes.
    doubt = ((typical**2 - slip.disagreement**2) * (transfer.shape[1] - count)) ** 0.5
    return Diagnosis(None, nearest=slip, doubt=doubt)


def _judged(response: Response, parity: Parity, shift: float, mended: float) -> Diagnosis:
    """A slip is named only if no more than `mended` of the disagreement is left without it."""
    shifts = (shift * np.exp(np.arange(-0.01, 0.0101, 0.0025))).tolist()
    as_typed = min(parity.disagreement(parity.transfer(response, each)) for each in [1.0, *shifts])
    if as_typed < _SOUND:
        return Diagnosis(as_typed)

    def handicapped(slip: Slip) -> float:
        return slip.disagreement * _HANDICAP.get(slip.kind, 1.0)

    transfer = parity.transfer(response, shift)
    ranked = sorted(possible_slips(response.rig, parity, transfer, shift), key=handicapped)
    if not ranked or handicapped(ranked[0]) > _MENDS * as_typed:
        return Diagnosis(
            as_typed, nearest=ranked[0] if ranked and handicapped(ranked[0]) < 0.85 * as_typed else None
        )
    # What leaves much unexplained may only be the nearest thing to a wrong model.
    if ranked[0].disagreement > (_MENDED_VAGUELY if ranked[0].kind in _VAGUE else mended):
        return Diagnosis(as_typed)
    rivals: dict[tuple[str, ...], Slip] = {}
    for slip in ranked:
        if handicapped(slip) <= _RIVAL * handicapped(ranked[0]):
            rivals.setdefault(slip.sensors, slip)
    by_unit = [slip for slip in rivals.values() if slip.kind == "unit"]
    return Diagnosis(as_typed, tuple(by_unit or rivals.values()))
