"""How well a rig recovers the measured forces of some records, through the default estimator itself."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from edgeforce.analysis.calibration.records import Record
from edgeforce.analysis.calibration.spectra import Band
from edgeforce.analysis.fit_test import Trial, tried, usual_nis
from edgeforce.estimators.linear.akf import AugmentedKalman
from edgeforce.estimators.problem import linear_problem
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.rounding import significant
from edgeforce.rig.fitted import Fit
from edgeforce.rig.imported import Measured
from edgeforce.rig.loading import with_estimator
from edgeforce.rig.schema import Rig
from edgeforce.structures.discrete import DiscreteModel, discrete_model

_IN_CONTACT = 0.1  # of a hit's peak
_COVERED = 0.95


@dataclass(frozen=True)
class Score:
    error: float
    """Percent of the measured forces, in the band; the median over the records."""
    fit: dict[str, Any]
    """The `[fit]` keys under which these records' errors lie inside their bands."""


def band_passed(values: Array, rate: float, band: Band) -> Array:
    """Along the first axis, without the mean."""
    frequency = np.fft.rfftfreq(len(values), 1 / rate)
    spectrum = np.fft.rfft(values, axis=0)
    spectrum[(frequency < max(band[0], frequency[1])) | (frequency > band[1])] = 0
    return np.fft.irfft(spectrum, len(values), axis=0)


def score(rig: Rig, model: DiscreteModel, records: Sequence[Record], band: Band) -> Score:
    """`model` is the rig's, and the records are at its rate."""
    if len(rig.forces) > len(rig.sensors):
        return _one_force_at_a_time(rig, records, band)
    has_hits = any(force.kind == "impact" for force in rig.forces)
    plain = [f.model_copy(update={"kind": "point"}) if f.kind == "impact" else f for f in rig.forces]
    # No misfit may widen the bands yet: they are about to be measured.
    unfitted = rig.model_copy(update={"forces": plain, "fit": Fit(nis=1e6)})
    if all(record.quiet_samples is None for record in records):  # one calm sample must not pass for rest
        unfitted = with_estimator(unfitted, start="moving")
    estimator = AugmentedKalman(unfitted, linear_problem(unfitted, model))

    def run() -> list[Trial]:
        return [tried(estimator, record.sensors) for record in records]

    def errors_of(trials: list[Trial], band: Band) -> list[Array]:
        whole = (np.nan_to_num(t.forces) - record.forces for t, record in zip(trials, records, strict=True))
        return [band_passed(error, rig.sample_rate, band) for error in whole]

    trials = run()
    errors = errors_of(trials, band)
    # A physical model's forces are used above the band too.
    covered = errors if isinstance(rig.structure, Measured) else errors_of(trials, (band[0], np.inf))
    fit = _bands(rig, records, trials, covered) | {"nis": usual_nis(rig, trials)}
    if has_hits:  # between hits the force is held at zero, for as long as it stays within its band
        estimator._promise(rig.model_copy(update={"fit": Fit.model_validate(fit)}))
        errors = _with_what_is_real(rig, fit, errors, errors_of(run(), band))
    shares = [
        np.linalg.norm(error) / np.linalg.norm(band_passed(record.forces, rig.sample_rate, band))
        for error, record in zip(errors, records, strict=True)
    ]
    return Score(100 * float(np.median(shares)), fit)


def _with_what_is_real(
    rig: Rig, fit: dict[str, Any], errors: list[Array], held_errors: list[Array]
) -> list[Array]:
    """Some forces are not quite zero between hits. Note in `fit` the share to keep there; returns the errors then."""
    removed = np.concatenate(errors) - np.concatenate(held_errors)
    shares = -np.sum(removed * np.concatenate(held_errors), axis=0) / (np.sum(removed**2, axis=0) + 1e-300)
    shares = np.round(np.clip(shares, 0.0, 1.0), 2)
    for force, share in zip(rig.forces, shares.tolist(), strict=True):
        if force.kind == "impact" and share:
            fit["channels"][force.name]["between_hits"] = share
    return [own + shares * (error - own) for error, own in zip(errors, held_errors, strict=True)]


def _bands(
    rig: Rig, records: Sequence[Record], trials: Sequence[Trial], errors: Sequence[Array]
) -> dict[str, Any]:
    """Half of the error's variance is put down to the noise, and half grows with the force."""
    error, std = np.concatenate(errors), np.concatenate([trial.std for trial in trials])
    forces = np.concatenate([record.forces - record.biases[1] for record in records])
    channels, scale = {}, 0.0
    for index, force in enumerate(rig.forces):
        own, size = np.abs(error[:, index]), np.abs(forces[:, index])
        in_contact = (size > _IN_CONTACT * size.max()) & (force.kind == "impact")
        if in_contact.any():
            scale = max(scale, float(np.quantile(own[in_contact] / size[in_contact], _COVERED)) / 2)
        spread = max(np.quantile(own[~in_contact], _COVERED) / 2, np.sqrt(np.mean(own[~in_contact] ** 2)))
        band = np.clip(spread / np.nanmedian(std[:, index]) * 0.75, 0.01, 1000)
        doubt = np.clip(spread / (np.sqrt(np.mean(size**2)) + 1e-300) * 0.75, 1e-4, 10)
        channels[force.name] = {"band": significant(float(band), 2), "doubt": significant(float(doubt), 2)}
    return {"scale_doubt": significant(min(max(scale, 0.01), 1.0), 2), "channels": channels}


def _one_force_at_a_time(rig: Rig, records: Sequence[Record], band: Band) -> Score:
    """More points than sensors can serve only hits, of which there is one at a time."""
    scores = []
    for index in sorted({record.strongest_force for record in records}):
        alone = rig.model_copy(update={"forces": [rig.forces[index]]})
        own = [replace(r, forces=r.forces[:, [index]]) for r in records if r.strongest_force == index]
        scores.append(score(alone, discrete_model(alone), own, band))
    worst = max(scores, key=lambda each: each.error)
    return Score(float(np.median([each.error for each in scores])), worst.fit | {"channels": {}})
