"""The calibration as a whole: fit some of the records, test on the rest, then fit them all."""

import json
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from edgeforce.analysis.calibration import frf_test
from edgeforce.analysis.calibration.candidates import ModelCandidate, candidates_for, chosen
from edgeforce.analysis.calibration.correcting import posterior_bands
from edgeforce.analysis.calibration.disturbances import drift_keys, undisturbed
from edgeforce.analysis.calibration.error_bands import settled_deviations, total_error
from edgeforce.analysis.calibration.frf_files import Frfs
from edgeforce.analysis.calibration.holdout import DataSplit, split
from edgeforce.analysis.calibration.order import identify
from edgeforce.analysis.calibration.quality import review
from edgeforce.analysis.calibration.records import CalibrationRecord, factors_to_si
from edgeforce.analysis.calibration.response_fit import Identified, fitting_rate, identified, misfit
from edgeforce.analysis.calibration.scoring import Score, left_out_errors, simplest_of_best
from edgeforce.analysis.calibration.settings import SettingsChoice
from edgeforce.analysis.calibration.spectra import Band, Spectra, make_spectra
from edgeforce.analysis.calibration.wiring import report_sensor_faults
from edgeforce.analysis.identification.validation import verdict, why_poor_on_held_out
from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array, Complex
from edgeforce.rig.fitted import FITTED_FORMAT
from edgeforce.rig.imported import Measured
from edgeforce.rig.rewrite import Whole, merge, with_changes
from edgeforce.rig.schema import Rig

log = logging.getLogger(__name__)

Progress = Callable[[float], None]
"""Is given the share done."""

# Errors in percent. An estimate of zero has 100.
_SUSPICIOUS_ERROR = 10.0
"""A correct linear model leaves less, so a sensor fault or a nonlinear term is the cause."""
_POOR_ERROR = 30.0  # above this, `calibrate` warns
_USELESS_ERROR = 95.0  # hardly better than an estimate of zero, so the fit is refused
_UNTESTED = 0.1  # the band, as a share, where errors on the fitted data are all that is known
_LONGEST_TEST = 200_000  # samples of each record that are scored; it limits the work


@dataclass(frozen=True)
class Calibration:
    changes: dict[str, Any]
    """To merge into the rig file."""
    spectra: Spectra
    transfer: Complex
    """(bins, responses, forces): the model's response, on the scale of `spectra`."""
    misfit: Array
    """(responses,): its median error in the band, as a share of the response."""
    scores: dict[float, Score]
    """By delay in seconds."""
    test: DataSplit
    """The data behind `scores`."""
    left_out: dict[str, float]
    """Where the forces are only equivalent ones: the error in percent with which the others predict each sensor."""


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


def calibrate(
    rig: Rig, records: Sequence[CalibrationRecord], band: Band, rate: float | None, progress: Progress
) -> Calibration:
    """A measured `rig` must have no model yet. `rate` is that of the new rig; by default a fitting one."""
    rate, fit_rate = _rates(rig, records, band, rate)
    rig = with_changes(rig, {"sample_rate": rate, "correction": None, "fit": None})
    drifts = {"sensor": drift_keys(rig, records)}
    rig, to_si = with_changes(rig, drifts), factors_to_si(rig)

    def spectra_of(some: Sequence[CalibrationRecord], lead: float = 0.0) -> Spectra:
        return make_spectra([record.advanced(lead) for record in some], to_si, fit_rate, band)

    steady = all(record.quiet_samples is None and not record.is_impact for record in records)
    whole = spectra_of(records)
    review(rig, whole, steady)
    test = split(records, band)
    progress(0.05)
    found = identified(lambda lead: spectra_of(test.fitted, lead), lambda share: progress(0.05 + 0.4 * share))
    clean = undisturbed(records, to_si, found)
    if clean:
        test = split(clean, band)
        found = identified(
            lambda lead: spectra_of(test.fitted, lead), lambda share: progress(0.45 + 0.1 * share)
        )
    if clean or found.lead:
        whole = spectra_of(clean or records, found.lead)
    everything = DataSplit(list(clean or records), []).advanced(found.lead)

    def refitted() -> tuple[DataSplit, Identified]:
        return everything, Identified(whole, identify(whole, found.fit.poles), found.lead)

    result = _concluded(rig, test.advanced(found.lead), found, refitted if test.held else None, progress)
    merge(result.changes, drifts)
    return result


def calibrate_from_frfs(
    rig: Rig, frfs: Frfs, band: Band, rate: float | None, progress: Progress
) -> Calibration:
    """The same fit, to measured frequency responses. It is tested on random loads that are passed through them."""
    rate, fit_rate = frf_test.rates(rig, frfs, band, rate)
    _check_rate(band, rate)
    rig = with_changes(rig, {"sample_rate": rate, "correction": None, "fit": None})
    spectra = frf_test.spectra_of(rig, frfs, fit_rate, band)
    review(rig, spectra, steady=True)
    found = identified(
        lambda lead: spectra.advanced(round(lead * fit_rate)), lambda share: progress(0.55 * share)
    )
    return _concluded(
        rig, frf_test.synthetic_test(rig, frfs, band).advanced(found.lead), found, None, progress
    )


def _concluded(
    rig: Rig,
    test: DataSplit,
    found: Identified,
    refitted: Callable[[], tuple[DataSplit, Identified]] | None,
    progress: Progress,
) -> Calibration:
    """From the identified response to the settings, the verdict and the bands."""
    rate, band = rig.sample_rate, found.spectra.band
    candidate, choice = chosen(candidates_for(rig, test, found))
    progress(0.7)
    records = [r.part(slice(int(_LONGEST_TEST * r.rate / rate))).resampled(rate) for r in test.scored]
    scores = candidate.settings.by_delay(choice, records)
    is_given = "delay" in rig.estimator.model_fields_set
    choice = replace(choice, delay=rig.estimator.delay if is_given else simplest_of_best(scores, float))
    scores[choice.delay] = candidate.settings.score(choice, records, is_final=True)
    best = min(scores.values(), key=lambda score: score.error)
    progress(0.8)
    if not isinstance(rig.structure, Measured):
        report_sensor_faults(
            rig, candidate.changes, [*test.fitted, *test.held], best.force_error > _SUSPICIOUS_ERROR
        )
    left_out = {}
    if best.target_errors and best.force_error > _POOR_ERROR:
        left_out = left_out_errors(candidate.settings.rig(choice), records, band)
    reason = _judge(rig, best, left_out)
    progress(0.85)
    if refitted:  # the settings stay those that were tested, so that the bands that were measured still hold
        everything, found = refitted()
        candidate = candidates_for(rig, everything, found, candidate.is_free)[-1]
    changes = {"sample_rate": rate, "correction": None, **candidate.changes}
    merge(changes, candidate.settings.changes(choice))
    fit = _bands(candidate, choice, scores[choice.delay].fit, test, found.spectra)
    changes["fit"] = Whole({"format": FITTED_FORMAT, **verdict(reason, bool(test.held)), **fit})
    if len(rig.forces) > len(rig.sensors) and not best.target_errors:
        log.warning(
            "the sensors cannot tell so many forces apart at once; to locate hits, replace the [[force]] tables with "
            'one table that has kind = "impact", the rms and bandwidth of one of them, and candidates = [%s]',
            ", ".join(json.dumps(force.name) for force in rig.forces),
        )
    progress(1.0)
    shares = misfit(found.spectra, candidate.fit)
    return Calibration(changes, found.spectra, candidate.transfer, shares, scores, test, left_out)


def _bands(
    candidate: ModelCandidate,
    choice: SettingsChoice,
    measured: dict[str, Any],
    test: DataSplit,
    spectra: Spectra,
) -> dict[str, Any]:
    """The `[fit]` keys of the new rig, from those that were `measured` on the test."""
    rig = candidate.settings.rig(choice)
    channels = measured["channels"]
    if candidate.corrected:
        channels = posterior_bands(rig, candidate.corrected, spectra, channels)
    elif channels:
        deviations = settled_deviations(rig)
        channels = {
            name: table | {"filter_std": table.get("band", 1.0) * deviations[name]}
            for name, table in channels.items()
        }
    scale_std = measured["scale_doubt"]
    if test.is_synthetic:  # the next load has its own distortion, of which averaged FRFs keep only a part
        expected = [total_error(channels.get(force.name, {})) for force in rig.forces]
        scale_std = max(scale_std, round(min(frf_test.AVERAGES**0.5 * float(np.median(expected)), 1.0), 3))
    elif not test.held:
        scale_std = max(scale_std, _UNTESTED)
        channels = {
            name: table | {"doubt": max(table.get("doubt", 0.0), _UNTESTED)}
            for name, table in channels.items()
        }
    return measured | {"scale_doubt": scale_std, "channels": channels}


def _judge(rig: Rig, best: Score, left_out: dict[str, float]) -> str | None:
    """Why the fit is too poor for any row to be trusted, if it is. A useless one is refused."""
    error, noun = best.force_error, "force"
    remedy = "check the columns, add a sensor near the force, or narrow --band"
    if rig.structure.is_nonlinear and error > _SUSPICIOUS_ERROR:
        # The fitted stiffness would hold the nonlinear terms' share, and the rig would then count it twice.
        raise InputError(
            f"only the linear part of a structure is calibrated, and it leaves a force error of {error:.0f} %; "
            "repeat the test with a smaller force, so that the nonlinear terms are negligible"
        )
    if best.target_errors and error > _POOR_ERROR:  # equivalent forces: only what they predict can be judged
        error = max(best.target_error, float(np.median(list(left_out.values()) or [0.0])))
        noun = "responses'"
    if not isinstance(rig.structure, Measured):
        remedy = 'check the model\'s positions and supports, or use kind = "measured"'
    reason = why_poor_on_held_out(error, noun, remedy)
    if error > _USELESS_ERROR:
        raise InputError(str(reason))
    if error > _POOR_ERROR:
        log.warning("the %s error is %.0f %% at the best delay; %s", noun, error, remedy)
    return reason


def _rates(
    rig: Rig, records: Sequence[CalibrationRecord], band: Band, asked: float | None
) -> tuple[float, float]:
    """Of the new rig, and of the identification."""
    slowest = min(records, key=lambda record: record.rate)
    if band[1] > slowest.rate / 2 * (1 + 1e-9):
        raise InputError(
            f"{slowest.name} is at {slowest.rate:.7g} Hz; keep --band below {slowest.rate / 2:.7g} Hz"
        )
    is_measured = isinstance(rig.structure, Measured)
    rate = asked or (fitting_rate(records, band) if is_measured else rig.sample_rate)
    _check_rate(band, rate)
    if is_measured and rate > slowest.rate * (1 + 1e-9):
        raise InputError(
            f"--sample-rate {rate:g} is above that of {slowest.name}; give {slowest.rate:.10g} at most"
        )
    return rate, rate if is_measured else fitting_rate(records, band)


def _check_rate(band: Band, rate: float) -> None:
    if band[1] > rate / 2 * (1 + 1e-9):
        raise InputError(
            f"a rig sampled at {rate:.7g} Hz cannot measure above {rate / 2:.7g} Hz; "
            "lower --band, or raise --sample-rate"
        )
