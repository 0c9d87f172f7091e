"""The calibration as a whole: fit some of the records, test on the rest, then fit them all."""

import json
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from edgeforce.analysis.calibration.correcting import correct
from edgeforce.analysis.calibration.disturbances import drift_keys, undisturbed
from edgeforce.analysis.calibration.holdout import split
from edgeforce.analysis.calibration.identification import Identified, fitting_rate, identify_records, misfit
from edgeforce.analysis.calibration.levels import Choice, Levels
from edgeforce.analysis.calibration.polishing import polished
from edgeforce.analysis.calibration.quality import review
from edgeforce.analysis.calibration.realisation import model_table
from edgeforce.analysis.calibration.records import Record
from edgeforce.analysis.calibration.scoring import Score
from edgeforce.analysis.calibration.spectra import Band, Spectra, make_spectra, through
from edgeforce.analysis.calibration.updating import update
from edgeforce.analysis.calibration.vector_fitting import Fit, response
from edgeforce.analysis.calibration.wiring import report_slips
from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array, Complex
from edgeforce.rig.fitted import FITTED_FORMAT
from edgeforce.rig.imported import Measured
from edgeforce.rig.rewrite import Whole, merge, with_changes
from edgeforce.rig.schema import Rig

log = logging.getLogger(__name__)

_SUSPICIOUS_ERROR, _POOR_ERROR, _FAILED_ERROR, _USELESS_ERROR = (
    10.0,
    30.0,
    60.0,
    95.0,
)  # percent; an estimate of zero has 100
_NEARLY_LINEAR, _NEAR_BEST, _CLEARLY_BETTER = 10.0, 1.04, 0.97
_UNTESTED = 0.1
_LONGEST_TEST = 200_000  # samples


@dataclass(frozen=True)
class Calibration:
    changes: dict[str, Any]
    """To merge into the rig file."""
    spectra: Spectra
    transfer: Complex
    """(bins, sensors, forces): the model's response, on the scale of `spectra`."""
    misfit: Array
    """(sensors,): its median error in the band, as a share of the response."""
    errors: dict[float, float]
    """Percent of the force in the band, by delay in seconds."""
    tested_on: list[str]
    """The data behind `errors`, which that model had not seen; empty if none could be spared."""


@dataclass(frozen=True)
class _Candidate:
    changes: dict[str, Any]
    transfer: Complex
    fit: Fit
    levels: Levels
    choice: Choice
    score: Score


def check_request(rig: Rig, band: Band, rate: float | None) -> None:
    """What can be refused before any record is read."""
    if not 0 <= band[0] < band[1] < math.inf:
        raise InputError(
            f"--band {band[0]:g} {band[1]:g} is empty; give the lowest and the highest frequency, in Hz"
        )
    if rate is not None and not 0.1 <= rate <= 1e6:
        raise InputError(f"--sample-rate {rate:g} is not a rate; give 0.1 to 1e6 Hz")
    if len(rig.sensors) < len(rig.forces) and not (
        isinstance(rig.structure, Measured) and len(rig.sensors) > 1
    ):
        raise InputError(
            f"{len(rig.sensors)} sensors cannot tell {len(rig.forces)} forces apart; add sensors, or remove forces"
        )


def calibrate(rig: Rig, records: Sequence[Record], band: Band, rate: float | None = None) -> Calibration:
    """A measured `rig` must have no model yet. `rate` is that of the new rig; by default a fitting one."""
    rate, fit_rate = _rates(rig, records, band, rate)
    rig = with_changes(rig, {"sample_rate": rate, "correction": None, "fit": None})
    drifts = {"sensor": drift_keys(rig, records)}
    rig = with_changes(rig, drifts)
    to_si = np.array([sensor.recorded_to_si for sensor in rig.sensors])
    steady = all(record.quiet_samples is None and not record.is_impact for record in records)
    review(rig, make_spectra(records, to_si, fit_rate, band), steady)
    fitted, held = split(records, band)
    found = identify_records(fitted, to_si, fit_rate, band)
    if sound := undisturbed(records, to_si, found):
        records = sound
        fitted, held = split(records, band)
        found = identify_records(fitted, to_si, fit_rate, band)
    records, fitted, held = ([r.advanced(found.lead) for r in group] for group in (records, fitted, held))

    candidate = _best_candidate(rig, fitted, found)
    tests = [r.part(slice(int(_LONGEST_TEST * r.rate / rate))).resampled(rate) for r in held or fitted]
    scores = {
        delay: candidate.levels.score(replace(candidate.choice, delay=delay), tests)
        for delay in candidate.levels.delays()
    }
    errors = {delay: score.error for delay, score in scores.items()}
    delay = rig.estimator.delay
    if "delay" not in rig.estimator.model_fields_set:
        delay = min(
            delay for delay, error in errors.items() if error <= _NEAR_BEST * min(errors.values()) + 0.05
        )
    if not isinstance(rig.structure, Measured):
        report_slips(rig, candidate.changes, records, refuses=min(errors.values()) > _SUSPICIOUS_ERROR)
    reason = _judge(rig, min(errors.values()))

    choice = replace(candidate.choice, delay=delay)
    if held:
        # The settings stay those that were tested, so that the bands that were measured still hold.
        found = identify_records(records, to_si, fit_rate, band, found.fit.poles)
        candidate = _best_candidate(rig, records, found, choice)
    verdict = (
        {"verdict": "poor", "reason": reason} if reason else {"verdict": "good" if held else "unverified"}
    )
    fit = scores[delay].fit
    for promise in (
        () if held else fit["channels"].values()
    ):  # errors on the fitted data say little of later ones
        promise["doubt"], fit["scale_doubt"] = (
            max(promise["doubt"], _UNTESTED),
            max(fit["scale_doubt"], _UNTESTED),
        )
    changes = {"sample_rate": rate, "correction": None, **candidate.changes}
    merge(changes, candidate.levels.changes(choice))
    merge(changes, drifts)
    changes["fit"] = Whole({"format": FITTED_FORMAT, **verdict, **fit})
    if len(rig.forces) > len(rig.sensors):
        names = ", ".join(json.dumps(force.name) for force in rig.forces)
        log.warning(
            "the sensors cannot tell so many forces apart at once; to find hits, replace the [[force]] tables by one "
            'with kind = "impact", the rms and bandwidth of one of them, and candidates = [%s]',
            names,
        )
    shares = misfit(found.spectra, candidate.fit)
    return Calibration(changes, found.spectra, candidate.transfer, shares, errors, [r.name for r in held])


def _judge(rig: Rig, error: float) -> str | None:
    """Why the fit is too poor for any row to be trusted, if it is."""
    if rig.structure.is_nonlinear and error > _NEARLY_LINEAR:
        # The fitted stiffness would hold the nonlinear terms' share, and the rig would then count it twice.
        raise InputError(
            f"only the linear part of a structure is calibrated, and it leaves a force error of {error:.0f} %; "
            "test gently enough for the nonlinear terms not to matter"
        )
    verdict = f"the force error is {error:.0f} % at the best delay; " + (
        "check the columns, add a sensor near the force, or narrow --band"
        if isinstance(rig.structure, Measured)
        else 'check the model\'s places and supports, or use kind = "measured"'
    )
    if error > _USELESS_ERROR:
        raise InputError(verdict)
    if error > _POOR_ERROR:
        log.warning("%s", verdict)
    return verdict if error > _FAILED_ERROR else None


def _rates(rig: Rig, records: Sequence[Record], band: Band, asked: float | None) -> tuple[float, float]:
    """Of the new rig, and of the identification."""
    slowest = min(records, key=lambda record: record.rate)
    if band[1] > slowest.rate / 2 * (1 + 1e-9):
        raise InputError(
            f"{slowest.name} is at {slowest.rate:.7g} Hz; keep --band below {slowest.rate / 2:.7g} Hz"
        )
    is_measured = isinstance(rig.structure, Measured)
    rate = asked or (fitting_rate(records, band) if is_measured else rig.sample_rate)
    if band[1] > rate / 2 * (1 + 1e-9):
        raise InputError(
            f"a rig at {rate:.7g} Hz sees nothing above {rate / 2:.7g} Hz; lower --band, or raise --sample-rate"
        )
    if is_measured and rate > slowest.rate * (1 + 1e-9):
        raise InputError(
            f"--sample-rate {rate:g} is above that of {slowest.name}; give {slowest.rate:.10g} at most"
        )
    return rate, rate if is_measured else fitting_rate(records, band)


def _best_candidate(
    rig: Rig, records: Sequence[Record], found: Identified, choice: Choice | None = None
) -> _Candidate:
    """The rig's structure fitted to `found`; by a freer or finer fit, if that gives clearly better forces."""
    spectra, fit = found.spectra, found.fit

    def candidate(changes: dict[str, Any], transfer: Complex, choice: Choice | None) -> _Candidate:
        transfer = transfer / factors[:, None]
        errors = fit.errors + through(response(fit, spectra.z) - transfer, spectra.forces)
        levels = Levels(with_changes(rig, changes), records, spectra, errors * factors)
        return _Candidate(changes, transfer, replace(fit, errors=errors), levels, *levels.tune(choice))

    def measured(own: Fit, choice: Choice | None) -> _Candidate:
        return candidate(
            {"structure": {"model": model_table(rig, spectra, own)}}, response(own, spectra.z), choice
        )

    factors: Array = np.ones(len(rig.sensors))
    rival = None
    if isinstance(rig.structure, Measured):
        plain = measured(fit, choice)
        if other := polished(spectra, fit):
            rival = measured(other, choice or plain.choice)
    else:
        changes, transfer, factors = update(rig, spectra, fit)
        plain = candidate(changes, transfer, choice)
        may_correct = not (rig.structure.is_nonlinear or rig.parameters)
        if may_correct and (corrected := correct(with_changes(rig, changes), spectra, fit, factors)):
            rival = candidate(changes | {"correction": Whole(corrected[0])}, corrected[1], choice)
    return rival if rival and rival.score.error < _CLEARLY_BETTER * plain.score.error else plain
