"""How well a rig recovers the forces and targets of some records, through the default estimator itself."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from edgeforce.analysis.calibration.error_bands import LOAD_CELL, ValidationRun, held_out_bands
from edgeforce.analysis.calibration.records import CalibrationRecord, targets_of
from edgeforce.analysis.calibration.spectra import Band, band_passed
from edgeforce.analysis.fit_test import usual_nis
from edgeforce.estimators.linear.akf import AugmentedKalman
from edgeforce.estimators.problem import linear_problem
from edgeforce.numerics.arrays import Array
from edgeforce.rig.channels import Virtual
from edgeforce.rig.fitted import Fit
from edgeforce.rig.imported import Measured
from edgeforce.rig.loading import with_estimator
from edgeforce.rig.schema import Rig
from edgeforce.structures.discrete import DiscreteModel, discrete_model

Option = TypeVar("Option")
_SHORT_TRANSIENT = 32  # samples of the exact recursion, in a search that only compares settings
_MOST_GIVEN_UP = 0.03
"""Of the error: one hit's standard error is so large that simplicity would cost too much."""
_NOISE_SAMPLES = 4096  # in a run under no load: they give its standard deviation to a few percent


@dataclass(frozen=True)
class Score:
    """In percent of the measured values, in the band."""

    force_error: float
    target_errors: dict[str, float]
    standard_error: float
    """The standard error of `error`, as a share of it."""
    fit: dict[str, Any]
    """The `[fit]` keys under which these records' errors lie inside their bands."""

    @property
    def target_error(self) -> float:
        return float(np.sqrt(np.mean(np.square(list(self.target_errors.values())))))

    @property
    def error(self) -> float:
        """With the load cell's own error on top. A tenth less in the targets counts as a tenth less in the forces."""
        errors = [self.force_error, self.target_error] if self.target_errors else [self.force_error]
        return math.prod(math.hypot(error, 100 * LOAD_CELL) for error in errors) ** (1 / len(errors))

    def beats(self, other: "Score") -> bool:
        """By more than one standard error."""
        return self.error * (1 + min(self.standard_error, _MOST_GIVEN_UP)) < other.error


def simplest_of_best(scores: Mapping[Option, Score], complexity: Callable[[Option], Any]) -> Option:
    """The one-standard-error rule (Breiman and others, 1984): the simplest option that the best does not beat."""
    best = min(scores.values(), key=lambda score: score.error)
    return min((option for option, score in scores.items() if not best.beats(score)), key=complexity)


def score(
    rig: Rig,
    model: DiscreteModel,
    records: Sequence[CalibrationRecord],
    band: Band,
    quiet_noise: Array | None = None,
    is_final: bool = False,
) -> Score:
    """`model` is the rig's, and the records are at its rate. `quiet_noise` is each sensor's under no load, if that
    is known. Only an `is_final` score has bands that are fit for the rig file."""
    targets = targets_of(rig)
    if len(rig.forces) > len(rig.sensors) and not targets:
        return _one_force_at_a_time(rig, records, band)
    plain = [f.model_copy(update={"kind": "point"}) if f.kind == "impact" else f for f in rig.forces]
    # No misfit may widen the bands yet: they are about to be measured.
    unfitted = rig.model_copy(update={"forces": plain, "fit": Fit(nis=1e6)})
    if all(record.quiet_samples is None for record in records):  # one calm sample must not pass for rest
        unfitted = with_estimator(unfitted, start="moving")
    estimator = AugmentedKalman(
        unfitted, linear_problem(unfitted, model), None if is_final else _SHORT_TRANSIENT
    )
    runs = [ValidationRun.of(rig, estimator, record) for record in records]
    noise = None
    if is_final and quiet_noise is not None:
        noise = ValidationRun.of(rig, estimator, _noise_record(rig, quiet_noise))
    has_hits = any(force.kind == "impact" for force in rig.forces) and all(r.is_impact for r in records)
    # A physical model's forces are used above the band too.
    covered = band if isinstance(rig.structure, Measured) else (band[0], rig.sample_rate / 2)
    fit = held_out_bands(rig, runs, covered, noise, is_final) if is_final or has_hits else {}
    fit["nis"] = usual_nis(rig, [run.trial for run in runs])
    errors = [band_passed(run.errors, rig.sample_rate, band) for run in runs]
    if has_hits:  # between hits the force is held at zero, for as long as it stays within its band
        with_bands = unfitted.model_copy(update={"forces": rig.forces, "fit": Fit.model_validate(fit)})
        if is_final:  # its error filters need room
            estimator = AugmentedKalman(with_bands, linear_problem(with_bands, model))
        estimator._use_fit(with_bands)
        held = [
            band_passed(ValidationRun.of(rig, estimator, r).errors, rig.sample_rate, band) for r in records
        ]
        errors = _with_force_between_hits(rig, fit, errors, held)
    truths = [band_passed(run.truth, rig.sample_rate, band) for run in runs]
    forces = len(rig.forces)
    shares = [
        error[:, :forces] / np.linalg.norm(truth[:, :forces])
        for error, truth in zip(errors, truths, strict=True)
    ]
    missed, sizes = (np.linalg.norm(np.concatenate(each)[:, forces:], axis=0) for each in (errors, truths))
    return Score(
        100 * float(np.linalg.norm(np.concatenate(shares))) / len(shares) ** 0.5,
        {target.name: 100 * float(share) for target, share in zip(targets, missed / sizes, strict=True)},
        _relative_standard_error(shares),
        fit,
    )


def _relative_standard_error(errors: Sequence[Array]) -> float:
    """Of an rms. Each value `P` of a periodogram has the variance `P^2 / 2`, and a root halves a relative error."""
    power = np.concatenate([np.abs(np.fft.rfft(error, axis=0)).ravel() ** 2 / len(error) for error in errors])
    return float(np.sqrt(np.sum(power**2) / 2) / (power.sum() + 1e-300) / 2)


def _noise_record(rig: Rig, noise: Array) -> CalibrationRecord:
    """What the sensors read under no load."""
    readings = np.random.default_rng(0).normal(0.0, noise, (_NOISE_SAMPLES + rig.delay_samples, len(noise)))
    readings = readings / [s.scale for s in rig.sensors] + [s.offset for s in rig.sensors]
    responses = np.pad(readings, ((0, 0), (0, len(targets_of(rig)))))
    return CalibrationRecord("noise", rig.sample_rate, responses, np.zeros((len(readings), len(rig.forces))))


def _with_force_between_hits(
    rig: Rig, fit: dict[str, Any], errors: list[Array], held_errors: list[Array]
) -> list[Array]:
    """Some forces are not quite zero between hits. Note in `fit` the share to keep there; returns the errors then."""
    removed = np.concatenate(errors) - np.concatenate(held_errors)
    shares = -np.sum(removed * np.concatenate(held_errors), axis=0) / (np.sum(removed**2, axis=0) + 1e-300)
    shares = np.where(shares > 0.5, 1.0, np.round(shares.clip(0), 2))  # mostly real, so no silence to hold
    for force, share in zip(rig.forces, shares.tolist(), strict=False):
        if force.kind == "impact" and share:
            fit["channels"][force.name]["between_hits"] = share
    return [held + shares * (error - held) for error, held in zip(errors, held_errors, strict=True)]


def _one_force_at_a_time(rig: Rig, records: Sequence[CalibrationRecord], band: Band) -> Score:
    """More points than sensors can serve only hits, of which there is one at a time."""
    scores = []
    for index in sorted({record.strongest_force for record in records}):
        alone = rig.model_copy(update={"forces": [rig.forces[index].model_copy(update={"kind": "impact"})]})
        trial_records = [
            replace(r, forces=r.forces[:, [index]]) for r in records if r.strongest_force == index
        ]
        scores.append(score(alone, discrete_model(alone), trial_records, band))
    middle, worst = (sorted(scores, key=lambda each: each.error)[at] for at in (len(scores) // 2, -1))
    return replace(middle, fit=worst.fit | {"channels": {}})


def left_out_errors(rig: Rig, records: Sequence[CalibrationRecord], band: Band) -> dict[str, float]:
    """For each sensor of a measured structure, the error in percent with which the others predict it."""
    errors = {}
    for at, sensor in enumerate(rig.sensors if len(rig.sensors) > 1 else ()):
        others = [index for index in range(len(rig.sensors)) if index != at]
        target = Virtual.model_construct(name=sensor.name, kind=sensor.kind, unit=sensor.unit)
        forces = [force.model_copy(update={"kind": "point"}) for force in rig.forces]
        without = rig.model_copy(
            update={
                "forces": forces,
                "sensors": [rig.sensors[index] for index in others],
                "virtuals": [target],
            }
        )
        scales = np.append(np.ones(len(others)), sensor.scale)
        trial_records = [
            replace(record, sensors=record.sensors[:, [*others, at]] * scales) for record in records
        ]
        errors[sensor.name] = score(without, discrete_model(without), trial_records, band).target_error
    return errors
