"""The whole of `tune`: biases, then a diagnosis, the model's correction, the levels, and the test of the fit."""

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from edgeforce.analysis import fit_test
from edgeforce.analysis.diagnosis.verdict import Diagnosis, diagnose
from edgeforce.analysis.tuning.biases import Biases
from edgeforce.analysis.tuning.dewarping import dewarped
from edgeforce.analysis.tuning.level_fit import POOR_MODEL, alive_sensors, fit_levels, refuse_hopeless_layout
from edgeforce.analysis.tuning.observations import (
    as_recorded,
    cleaned_responses,
    observe,
    spectra_for,
    static_pattern,
)
from edgeforce.analysis.tuning.promise import promises
from edgeforce.analysis.updating.periodogram import Spectra
from edgeforce.analysis.updating.response import Response, response_of
from edgeforce.analysis.updating.search import Update, best_update, scanned_frequency
from edgeforce.analysis.updating.table import correction_table
from edgeforce.errors import InputError
from edgeforce.estimators.linear.akf import AugmentedKalman
from edgeforce.estimators.registry import is_tracked
from edgeforce.numerics.arrays import Array, true_runs
from edgeforce.numerics.rounding import significant
from edgeforce.rig.fitted import FITTED_FORMAT, Correction
from edgeforce.rig.rewrite import Whole, with_changes
from edgeforce.rig.schema import Rig

log = logging.getLogger(__name__)

_POOR_MISMATCH, _ORDINARY_DISAGREEMENT, _POOR_DISAGREEMENT = 0.1, 0.025, 0.25
_TRIED_SAMPLES = 65536
_GAIN_DOUBT, _SCALE_PER_SHIFT = 0.01, 2 / 3


@dataclass
class Tuning:
    changes: dict[str, Any]
    """To the rig's tables, as `rewrite.merge` takes them."""
    notes: list[str] = field(default_factory=list)
    """What the data could not settle."""
    diagnosis: Diagnosis = field(default_factory=lambda: Diagnosis(None))
    update: Update | None = None
    spectra: Spectra | None = None


def tune_rig(
    rig: Rig, blocks: Iterable[Array], refit: bool, corrects: bool = True, refuses: bool = False
) -> Tuning:
    """Fit what `rig` leaves out to blocks of its inputs, as recorded.

    With `refit`, the priors and the model error are fitted even where they are given. With `corrects`, so is the
    model. A sensor at fault is refused if `refuses`, and otherwise noted in the rig, whose every row is then flagged.
    """
    with threadpool_limits(1):
        return _Tuner(rig, blocks, corrects).run(refit, refuses)


def levels_for(rig: Rig, blocks: Iterable[Array]) -> dict[str, Any]:
    """Only the biases and the levels that `rig` leaves out, with no judgement of the fit."""
    with threadpool_limits(1):
        tuner = _Tuner(rig, blocks, corrects=False)
        tuner.fit_levels(refit=False)
        return tuner.tuning.changes


def diagnosis_of(rig: Rig, blocks: Iterable[Array]) -> str | None:
    """Why a rig that leaves nothing out does not fit a recording, if the sensors can tell."""
    with threadpool_limits(1):
        tuner = _Tuner(rig, blocks, corrects=False, fits_biases=False)
        tuner.examine()
        return tuner.faults[0] if tuner.faults else tuner.drift


class _Tuner:
    def __init__(self, rig: Rig, blocks: Iterable[Array], corrects: bool, fits_biases: bool = True) -> None:
        self._corrects = corrects and not rig.structure.is_nonlinear and not rig.parameters
        self.tuning = Tuning(
            {"force": [{} for _ in rig.forces], "sensor": [{} for _ in rig.sensors], "estimator": {}}
        )
        self.faults: list[str] = []
        self._rig = rig.model_copy(update={"fit": None} | ({"correction": None} if self._corrects else {}))
        self._alive = list(range(len(rig.sensors)))
        refuse_hopeless_layout(self._rig)
        response = response_of(rig)
        samples, slow = observe(response, blocks)
        self._biases = Biases(rig, slow, static_pattern(response))
        if fits_biases:
            self._change({"sensor": self._biases.fit()})
        self.drift = None
        if drifting := self._biases.drifting():
            self.drift = drifting[0].text
            self._change({"sensor": drifting[1]})
        responses = cleaned_responses(self._rig, samples)
        self._alive = alive_sensors(self._rig, responses)
        self._responses = responses[:, self._alive]
        self._response: Response = (
            response if len(self._alive) == len(rig.sensors) else response_of(self._working)
        )
        self._spectra = None if rig.structure.is_nonlinear else spectra_for(self._response, self._responses)

    @property
    def _working(self) -> Rig:
        return self._rig.model_copy(update={"sensors": [self._rig.sensors[index] for index in self._alive]})

    @property
    def _has_spare(self) -> bool:
        return len(self._alive) > len(self._response.owners)

    def _change(self, changes: dict[str, Any]) -> None:
        """Keys of sensors are for those that are alive."""
        if "sensor" in changes:
            own = dict(zip(self._alive, changes["sensor"], strict=True))
            changes = changes | {"sensor": [own.get(index, {}) for index in range(len(self._rig.sensors))]}
        self._rig = with_changes(self._rig, changes)
        for table, change in changes.items():
            if isinstance(change, list):
                for keys, more in zip(self.tuning.changes[table], change, strict=True):
                    keys |= more
            elif table == "estimator":
                self.tuning.changes[table] |= change
            else:
                self.tuning.changes[table] = change

    def run(self, refit: bool, refuses: bool) -> Tuning:
        self.examine()
        if self.tuning.diagnosis.slips and refuses:
            raise InputError(self.faults[0])
        if self.drift:
            log.warning("%s", self.drift)
        self._update_model(refit)
        faults = self.fit_levels(refit)
        self.faults += [] if self.faults else faults
        self._test_fit()
        if self.faults:
            log.warning(
                "%s. Until it is mended and tuned again, every row is flagged as a misfit", self.faults[0]
            )
        return self.tuning

    def examine(self) -> None:
        if self._spectra:
            self.tuning.diagnosis = diagnosis = diagnose(self._response, self._spectra)
            if diagnosis.slips:
                self.faults.append(diagnosis.text)
            elif (diagnosis.disagreement or 0.0) > _POOR_DISAGREEMENT:
                self.faults.append(POOR_MODEL)

    def fit_levels(self, refit: bool) -> list[str]:
        changes, faults = fit_levels(self._working, self._responses, refit)
        self._change(changes)
        return faults

    def _update_model(self, refit: bool) -> None:
        tuning, rig = self.tuning, self._rig
        may_move = self._corrects and not tuning.diagnosis.slips
        if self._spectra and may_move and is_tracked(rig):
            self._dewarp(self._spectra, refit)
        if self._spectra and (may_move or not rig.correction):
            tuning.spectra, tuning.update = (
                self._spectra,
                best_update(self._response, self._spectra, may_move),
            )
        if self._corrects:
            update, table = tuning.update, None
            if update and update.free:
                table = Whole(correction_table(update.likelihood.unknowns, update.state.values))
            self._change({"correction": table})
        if tuning.update and self._has_spare and tuning.update.mismatch > _POOR_MISMATCH and not self.faults:
            self.faults.append(POOR_MODEL)
        if tuning.update and not tuning.update.is_plausible and not self.faults:
            nearest = tuning.diagnosis.nearest
            self.faults.append(
                f"the model fits only far beyond its priors; perhaps {nearest.text}"
                if nearest
                else POOR_MODEL
            )
        if tuning.update and not self._has_spare and tuning.update.is_far_fetched and not self.faults:
            self.faults.append(
                "the model fits only with frequencies or damping far from those drawn, and no sensor is spare to "
                "confirm them; check each sensor's channel, sign and unit, and then the supports and the damping"
            )
        if rig.structure.is_nonlinear or rig.parameters:
            tuning.notes.append(
                "A nonlinear structure, or one with [[parameter]] tables, is left as it is drawn."
            )
        elif self._spectra and self._spectra.tones:
            hertz = ", ".join(f"{tone:.4g}" for tone in self._spectra.tones[:4])
            tuning.notes.append(
                f"The steady sine at {hertz} Hz says nothing safe of the model, and was left out."
            )
        if self._corrects and not tuning.update:
            tuning.notes.append(
                "Too little of the spectrum is excited to check the model; tune on a random load, or on a few hits."
            )
        if not self._has_spare and tuning.diagnosis.nearest:
            tuning.notes.append(
                "At the resonances the sensors disagree. Unless the supports differ from the drawing, "
                f"{tuning.diagnosis.nearest.text}."
            )
        elif not self._has_spare and not tuning.diagnosis.slips:
            tuning.notes.append(
                "With no spare sensor, a wrong sign, unit, gain or mode shape may pass unseen; "
                "only the frequencies as a whole can be corrected."
            )

    def _dewarp(self, spectra: Spectra, refit: bool) -> None:
        excited = spectra.with_signal(ratio=3.0)
        if len(excited) < 100:
            return
        shift = float(np.exp(scanned_frequency(self._response, excited, spectra.noise)))
        rough = self._working.model_copy(update={"correction": Correction(frequency=shift)})
        rough = with_changes(rough, fit_levels(rough, self._responses, refit)[0])
        if found := dewarped(rough, self._responses):
            self._responses, self._spectra = found[0], spectra_for(self._response, found[0])
            self.tuning.notes.append(
                f"The frequencies moved by {100 * found[1]:.1f} % within the recording; the model is for their median."
            )

    def _test_fit(self) -> None:
        update, fit = self.tuning.update, Whole(format=FITTED_FORMAT)
        is_checked = update and self._has_spare
        fit["verdict"] = "poor" if self.faults else "good" if is_checked else "unverified"
        if self.faults:
            fit["reason"] = self.faults[0][:2000]
        shift = abs(np.log(update.factors.frequency)) if update else 0.0
        # The sensors were made to agree, but which of them had the true scale is not known.
        absorbed = max((self.tuning.diagnosis.disagreement or 0.0) - _ORDINARY_DISAGREEMENT, 0.0)
        fit["scale_doubt"] = significant(
            math.hypot(_GAIN_DOUBT, _SCALE_PER_SHIFT * shift, min(absorbed, 0.5)), 2
        )
        if not (self._rig.structure.is_nonlinear or self._rig.parameters or self._rig.forces[0].is_roving):
            estimator, trials = self._trials()
            forces = np.nan_to_num(np.concatenate([trial.forces for trial in trials]))
            if not self.faults and self._notice_impacts(forces):
                estimator, trials = self._trials()
            if not self.faults:
                fit["nis"] = fit_test.usual_nis(self._rig, trials)
            if update or not self._rig.correction:
                steady = self._biases.load_doubt
                fit["channels"] = promises(self._working, estimator, self._response, update, forces, steady)
                for promise in fit["channels"].values():
                    promise["doubt"] = max(promise["doubt"], significant(self.tuning.diagnosis.doubt, 2))
        self._change({"fit": fit})

    def _trials(self) -> tuple[AugmentedKalman, list[fit_test.Trial]]:
        rig = self._working
        plain = [f.model_copy(update={"kind": "point"}) if f.kind == "impact" else f for f in rig.forces]
        settings = rig.estimator.model_copy(update={"start": "moving", "outlier_gate": 0.0})
        estimator = AugmentedKalman(rig.model_copy(update={"forces": plain, "estimator": settings}))
        runs = sorted(
            true_runs(np.isfinite(self._responses).all(axis=1)).tolist(), key=lambda run: run[0] - run[1]
        )
        readings = as_recorded(rig, self._responses)
        return estimator, [
            fit_test.tried(estimator, readings[first:end][: 4 * _TRIED_SAMPLES]) for first, end in runs[:4]
        ]

    def _notice_impacts(self, forces: Array) -> bool:
        """A force that is mostly zero gets the prior for that, whose `rms` is the one in contact."""
        keys: list[dict[str, Any]] = []
        for force, own, size in zip(
            self._rig.forces, self.tuning.changes["force"], fit_test.contact_rms(forces), strict=True
        ):
            is_open = force.kind == "impact" or "kind" not in force.model_fields_set
            keys.append(
                {"kind": "impact", "rms": significant(size)} if is_open and "rms" in own and size > 0 else {}
            )
        self._change({"force": keys})
        return any(keys)
