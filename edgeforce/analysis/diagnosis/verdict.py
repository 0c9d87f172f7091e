"""Chooses among the slips that could explain a recording."""

from dataclasses import dataclass

import numpy as np

from edgeforce.analysis.diagnosis.parity import Parity
from edgeforce.analysis.diagnosis.slips import Slip, possible_slips
from edgeforce.analysis.updating.periodogram import Spectra
from edgeforce.analysis.updating.response import Response
from edgeforce.analysis.updating.search import FEWEST_BINS, scanned_frequency

_BINS = 500
_SOUND, _MENDED, _MENDED_VAGUELY = 0.04, 0.1, 0.06
# How much better than a plain slip the vaguer ones must explain the data.
_HANDICAP = {"factor": 1.03, "late": 1.03, "misplaced": 1.15, "faulty": 1.5}
_MENDS, _RIVAL = 0.7, 1.1


@dataclass(frozen=True)
class Diagnosis:
    disagreement: float | None
    """A typical sensor's error, as a share; None where there are too few sensors, or too little signal, to tell."""
    slips: tuple[Slip, ...] = ()
    """The likeliest, and then any that the sensors are too few to tell from it."""
    nearest: Slip | None = None
    """Where no slip explains enough to be named, the one that came nearest."""

    @property
    def text(self) -> str:
        if len(self.slips) == 1:
            return self.slips[0].text
        return "the sensors disagree, and are too few to tell which is wrong. Either " + "; or ".join(
            slip.text for slip in self.slips[:3]
        )


def diagnose(response: Response, spectra: Spectra) -> Diagnosis:
    rig, inputs = response.rig, len(response.owners)
    bins = spectra.with_signal(inputs + 1, 30.0)
    if len(rig.sensors) <= inputs or len(bins) < FEWEST_BINS:
        return Diagnosis(None)
    first = scanned_frequency(response, spectra.with_signal(), spectra.noise, each_alone=True)
    parity = Parity(bins.thinned(_BINS, np.zeros(0)), spectra.noise)

    def transfer(shift: float) -> np.ndarray:
        return response.at(parity.bins.omega, response.unchanged(shift)).transfer

    shifts = np.exp(first + np.arange(-0.01, 0.0101, 0.0025)).tolist()
    as_typed = min(parity.disagreement(transfer(shift)) for shift in [1.0, *shifts])
    if as_typed < _SOUND:
        return Diagnosis(as_typed)

    def handicapped(slip: Slip) -> float:
        return slip.disagreement * _HANDICAP.get(slip.kind, 1.0)

    shift = float(np.exp(first))
    ranked = sorted(possible_slips(rig, parity, transfer(shift), shift), key=handicapped)
    if not ranked or handicapped(ranked[0]) > _MENDS * as_typed:
        return Diagnosis(
            as_typed, nearest=ranked[0] if ranked and handicapped(ranked[0]) < 0.85 * as_typed else None
        )
    # What leaves much unexplained may only be the nearest thing to a wrong model.
    if ranked[0].disagreement > (_MENDED_VAGUELY if ranked[0].kind in ("misplaced", "faulty") else _MENDED):
        return Diagnosis(as_typed)
    rivals: dict[tuple[str, ...], Slip] = {}
    for slip in ranked:
        if handicapped(slip) <= _RIVAL * handicapped(ranked[0]):
            rivals.setdefault(slip.sensors, slip)
    by_unit = [slip for slip in rivals.values() if slip.kind == "unit"]
    return Diagnosis(as_typed, tuple(by_unit or rivals.values()))
