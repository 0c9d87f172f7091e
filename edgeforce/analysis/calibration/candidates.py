"""Two nested models of a rig's structure, both fitted to the identified response: a plain one and a freer one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from edgeforce.analysis.calibration.correcting import Corrected, correct
from edgeforce.analysis.calibration.holdout import DataSplit
from edgeforce.analysis.calibration.polishing import polished
from edgeforce.analysis.calibration.realisation import model_table
from edgeforce.analysis.calibration.response_fit import Identified
from edgeforce.analysis.calibration.settings import SettingsChoice, SettingsSearch
from edgeforce.analysis.calibration.spectra import through
from edgeforce.analysis.calibration.updating import update
from edgeforce.analysis.calibration.vector_fitting import RationalFit, response
from edgeforce.numerics.arrays import Array, Complex
from edgeforce.rig.imported import Measured
from edgeforce.rig.rewrite import Whole, with_changes
from edgeforce.rig.schema import Rig


@dataclass(frozen=True)
class ModelCandidate:
    changes: dict[str, Any]
    """To the rig's tables."""
    transfer: Complex
    """(bins, responses, forces), on the scale of the spectra."""
    fit: RationalFit
    settings: SettingsSearch
    is_free: bool
    """Polished for the least force error, or with a `[correction]`."""
    corrected: Corrected | None = None
    """What the records say of a linear physical model, whether or not the rig uses it."""


def candidates_for(
    rig: Rig, test: DataSplit, found: Identified, may_be_free: bool = True
) -> list[ModelCandidate]:
    """The plain one, and then the freer one if there is one."""
    spectra, fit = found.spectra, found.fit

    def candidate(
        changes: dict[str, Any], transfer: Complex, factors: Array, is_free: bool
    ) -> ModelCandidate:
        transfer = transfer / factors[:, None]
        errors = fit.errors + through(response(fit, spectra.z) - transfer, spectra.forces)
        settings = SettingsSearch(with_changes(rig, changes), test, spectra, errors * factors)
        return ModelCandidate(changes, transfer, replace(fit, errors=errors), settings, is_free)

    if isinstance(rig.structure, Measured):
        fits = filter(None, [fit, polished(spectra, fit, len(rig.sensors)) if may_be_free else None])
        ones = np.ones(spectra.responses.shape[2])
        return [
            candidate(
                {"structure": {"model": model_table(rig, spectra, each)}},
                response(each, spectra.z),
                ones,
                each is not fit,
            )
            for each in fits
        ]
    changes, transfer, factors = update(rig, spectra, fit)
    both = [candidate(changes, transfer, factors, False)]
    if rig.structure.is_nonlinear or rig.parameters:
        return both
    corrected = correct(with_changes(rig, changes), spectra, fit, factors)
    if may_be_free:
        both.append(
            candidate(changes | {"correction": Whole(corrected.table)}, corrected.transfer, factors, True)
        )
    return [replace(each, corrected=corrected) for each in both]


def chosen(candidates: list[ModelCandidate]) -> tuple[ModelCandidate, SettingsChoice]:
    """The plain one, unless the other beats it by a standard error on the held-out records."""
    plain, *rivals = candidates
    choice, score = plain.settings.tune()
    for rival in rivals:
        rival_choice, rival_score = rival.settings.tune(None if rival.corrected else choice)
        if rival_score.beats(score):
            return rival, rival_choice
    return plain, choice
