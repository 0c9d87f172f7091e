"""The steps of `tune`, in order: biases, fault diagnosis, the model's correction, the priors, and the error bands."""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from edgeforce.analysis import fit_test
from edgeforce.analysis.identification.hypotheses import Diagnosis, diagnose, findings
from edgeforce.analysis.identification.parameters import load_holds_scale
from edgeforce.analysis.identification.response import Response, response_of
from edgeforce.analysis.identification.spectra import bands_of
from edgeforce.analysis.identification.table import correction_table
from edgeforce.analysis.identification.uncertainty import ErrorModel, Evidence
from edgeforce.analysis.identification.validation import POOR_MODEL, beats_nominal, why_poor
from edgeforce.analysis.tuning.ambient import AmbientLoads, Shares
from edgeforce.analysis.tuning.biases import Biases
from edgeforce.analysis.tuning.frequency_drift import without_frequency_drift
from edgeforce.analysis.tuning.level_fit import fit_levels, refuse_unobservable_layout, working_sensors
from edgeforce.analysis.tuning.load_priors import least_error_levels, lines_in
from edgeforce.analysis.tuning.model_fit import ModelFit, fit_model, unfitted
from edgeforce.analysis.tuning.observations import as_recorded, cleaned_responses, observe, static_pattern
from edgeforce.errors import InputError
from edgeforce.estimators.linear.akf import AugmentedKalman
from edgeforce.estimators.registry import is_tracked
from edgeforce.numerics.arrays import Array, true_runs
from edgeforce.numerics.rounding import significant
from edgeforce.rig.fitted import FITTED_FORMAT, Correction, LoadShapes
from edgeforce.rig.known_loads import changes_to_own_tables, with_load_readings, with_reading_columns
from edgeforce.rig.rewrite import Whole, with_changes
from edgeforce.rig.schema import Rig

log = logging.getLogger(__name__)

_TESTED_RUNS = 4  # the longest stretches without a gap, on which the fitted filter is run
_TESTED_SAMPLES = 1 << 18  # of each; it limits the work
# Mass, stiffness and force, all times one factor, give the same motion. So the forces' scale rests on the stated mass.
_MASS_STD = 0.007  # a section's area is known to about this
_LOAD_CELL_STD = 0.003  # or on a known load, whose cell is calibrated to about this
_SCALE_PER_SHIFT = 0.5  # about a quarter of a change of the frequencies' squares may come from the mass


@dataclass
class Tuning:
    changes: dict[str, Any]
    """To the rig's tables, as `rewrite.merge` takes them."""
    notes: list[str] = field(default_factory=list)
    """What the data could not settle."""
    diagnosis: Diagnosis = field(default_factory=Diagnosis)
    fit: ModelFit | None = None


def tune_rig(
    rig: Rig, blocks: Iterable[Array], refit: bool, corrects: bool = True, refuses: bool = False
) -> Tuning:
    """Fit what `rig` leaves out to blocks of its inputs, as recorded.

    With `refit`, the priors and the model error are fitted even where they are given. With `corrects`, so is the
    model. A sensor at fault is refused if `refuses`, and otherwise noted in the rig, whose every row is then flagged.
    """
    with threadpool_limits(1):
        tuner = _Tuner(rig, blocks, corrects, learns_places=refit or not rig.forces[0].rms)
        tuning = tuner.run(refit, refuses)
    return replace(tuning, changes=changes_to_own_tables(rig, tuning.changes))


def levels_for(rig: Rig, blocks: Iterable[Array]) -> dict[str, Any]:
    """Only the biases and the levels that `rig` leaves out, with no judgement of the fit."""
    with threadpool_limits(1):
        tuner = _Tuner(rig, blocks, corrects=False)
        tuner.fit_levels(refit=False)
        return changes_to_own_tables(rig, tuner.tuning.changes)


def diagnosis_of(rig: Rig, blocks: Iterable[Array]) -> str | None:
    """Why a rig that leaves nothing out does not fit a recording, if the sensors can tell."""
    with threadpool_limits(1):
        tuner = _Tuner(rig, blocks, corrects=False, fits_biases=False)
        tuner.examine()
        return tuner.faults[0] if tuner.faults else tuner.drift


class _Tuner:
    """Holds the rig as fitted so far. Each step changes it through `_change`, which also notes that in `tuning`."""

    def __init__(
        self,
        rig: Rig,
        blocks: Iterable[Array],
        corrects: bool,
        fits_biases: bool = True,
        learns_places: bool = False,
    ) -> None:
        if rig.known_loads:
            blocks = map(partial(with_reading_columns, rig), blocks)
            rig = with_load_readings(rig, assumes_noise=False)
        self._corrects = corrects and not rig.structure.is_nonlinear and not rig.parameters
        self.tuning = Tuning(
            {"force": [{} for _ in rig.forces], "sensor": [{} for _ in rig.sensors], "estimator": {}}
        )
        self.faults: list[str] = []
        self._rig = rig.model_copy(update={"fit": None} | ({"correction": None} if self._corrects else {}))
        self._working_indices = list(range(len(rig.sensors)))
        self._ambient = AmbientLoads(rig) if learns_places and AmbientLoads.can_learn(rig) else None
        if self._ambient:  # sensors and model are judged under every shape, so that no fault is learnt as one
            self._set_shares(self._ambient.before_data())
        refuse_unobservable_layout(self._rig)
        response = response_of(self._rig)
        samples, slow = observe(response, blocks)
        self._biases = Biases(rig, slow, static_pattern(response))
        self._biased_loads = response.owners
        if fits_biases:
            self._change({"sensor": self._biases.fit()})
        self.drift = None
        drifting = self._biases.drifting()
        if drifting:
            self.drift, drift_keys = drifting
            self._change({"sensor": drift_keys})
        responses = cleaned_responses(self._rig, samples)
        self._working_indices = working_sensors(self._rig, responses)
        self._responses = responses[:, self._working_indices]
        self._response: Response = (
            response if len(self._working_indices) == len(rig.sensors) else response_of(self._working)
        )
        self._bands = None if rig.structure.is_nonlinear else bands_of(self._response, self._responses)

    @property
    def _working(self) -> Rig:
        """The rig with only the sensors that work in the recording."""
        return self._rig.model_copy(
            update={"sensors": [self._rig.sensors[index] for index in self._working_indices]}
        )

    @property
    def _has_redundancy(self) -> bool:
        return len(self._working_indices) > len(self._response.owners)

    def _change(self, changes: dict[str, Any]) -> None:
        """Apply and note changes to the rig's tables. `changes["sensor"]` lists only the sensors that work."""
        if "sensor" in changes:
            by_index = dict(zip(self._working_indices, changes["sensor"], strict=True))
            changes = changes | {
                "sensor": [by_index.get(index, {}) for index in range(len(self._rig.sensors))]
            }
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
        if self.tuning.diagnosis.faults and refuses:
            raise InputError(self.faults[0])
        if self.drift:
            log.warning("%s", self.drift)
        if refit:  # another recording's tones must not shape this one's levels
            self._change({"force": [{"lines": None} if force.lines else {} for force in self._rig.forces]})
        self._fit_model(refit)
        self._learn_places()
        self.tuning.notes += self._limitations()
        faults = self.fit_levels(refit)
        if not self.faults and (self.tuning.fit is None or self.tuning.fit.discrepancy is None):
            self.faults += faults  # where the sensors could not be compared, the levels are the only test
        self._test_fit(is_rough=POOR_MODEL in faults)
        if self.faults:
            log.warning(
                "%s. Every row is flagged as a misfit until you correct this and tune again", self.faults[0]
            )
        return self.tuning

    def examine(self) -> None:
        if self._bands:
            self.tuning.diagnosis = diagnosis = diagnose(self._response, self._bands)
            reason = diagnosis.text if diagnosis.faults else diagnosis.poor
            if reason:
                self.faults.append(reason)

    def fit_levels(self, refit: bool) -> list[str]:
        changes, faults = fit_levels(self._working, self._responses, refit)
        self._change(changes)
        return faults

    def _fit_model(self, refit: bool) -> None:
        """A model that is to be left alone is fitted too, since the error band must know how far off it is."""
        tuning, diagnosis = self.tuning, self.tuning.diagnosis
        if self._bands and not diagnosis.faults:
            if self._corrects and is_tracked(self._rig):
                self._remove_frequency_drift(refit)
            tuning.fit = fit_model(self._response, self._bands, diagnosis.shift)
        fit, table = tuning.fit, None
        if fit and not self.faults:
            reason = why_poor(fit.posterior, fit.discrepancy)
            if reason:
                self.faults.append(reason)
            else:
                tuning.notes += findings(fit.posterior, diagnosis)
        if fit and beats_nominal(fit.posterior):
            table = Whole(correction_table(fit.posterior))
        if self._corrects:
            self._change({"correction": table})

    def _set_shares(self, shares: Shares) -> None:
        self._change({"load_shapes": Whole(format=FITTED_FORMAT, shares=shares)})

    def _learn_places(self) -> None:
        if self._ambient and self._bands and not self.faults:
            lowest = float(self._response.omega[self._response.is_elastic].min())
            means = np.nanmean(self._responses, axis=0)
            found = self._ambient.learnt(self._working, self._bands, means, lowest)
            if found:
                self._set_shares(found.observable)
                self.tuning.notes.append(found.sentence)
                possible = LoadShapes.model_construct(shares=found.possible)
                self._response = response_of(self._working.model_copy(update={"load_shapes": possible}))

    def _limitations(self) -> Iterator[str]:
        if self._rig.structure.is_nonlinear or self._rig.parameters:
            yield "The model is not corrected, because the structure is nonlinear or has [[parameter]] tables."
        elif self._corrects and not self.tuning.fit and not self.faults:
            yield "Too little of the spectrum is excited to check the model; tune on a random load, or on a few hits."
        if self._has_redundancy or self.faults:
            return
        if any(force.is_ambient for force in self._rig.forces):
            yield (
                "An ambient load may act anywhere, so it leaves no redundant sensor. A wrong sign, unit, gain or "
                "mode shape may not be detected. Check the sensors with one known load."
            )
        else:
            yield "There is no redundant sensor, so a wrong sign, unit, gain or mode shape may not be detected."

    def _remove_frequency_drift(self, refit: bool) -> None:
        shift = math.exp(self.tuning.diagnosis.shift)
        rough = self._working.model_copy(update={"correction": Correction(frequency=shift)})
        rough = with_changes(rough, fit_levels(rough, self._responses, refit)[0])
        steadied = without_frequency_drift(rough, self._responses)
        if steadied is None:
            return
        responses, drift = steadied
        bands = bands_of(self._response, responses)
        if bands:
            self._responses = responses
            self._bands = bands
            self.tuning.notes.append(
                f"The frequencies moved by {100 * drift:.1f} % during the recording. "
                "The model is fitted to their median values."
            )

    def _test_fit(self, is_rough: bool) -> None:
        """Write the `[fit]` table: the verdict, the usual NIS and the error bands. `is_rough` marks a poor model."""
        model, fit = self.tuning.fit, Whole(format=FITTED_FORMAT)
        fit["verdict"] = "poor" if self.faults else "good" if model and self._has_redundancy else "unverified"
        if self.faults:
            fit["reason"] = self.faults[0][:2000]
        shift = math.log(model.posterior.factors.frequency) if model else 0.0
        fit["scale_doubt"] = significant(math.hypot(_MASS_STD, _SCALE_PER_SHIFT * shift), 2)
        if model and not self.faults and self._has_redundancy and load_holds_scale(self._working):
            fit["scale_doubt"] = _LOAD_CELL_STD
        if not (self._rig.structure.is_nonlinear or self._rig.parameters or self._rig.forces[0].is_roving):
            forces = np.nan_to_num(np.concatenate([trial.forces for trial in self._filter_outputs()]))
            errors = self._error_model(forces.mean(axis=0))
            if not self.faults:
                # Through a rough model, an impact's wide prior would take in the other forces.
                has_impacts = not (is_rough and len(self._rig.forces) > 1) and self._notice_impacts(forces)
                if not has_impacts and errors.is_located and model:
                    self._fit_load_priors(errors)
                fit["nis"] = fit_test.usual_nis(self._rig, self._filter_outputs())
            fit["channels"] = self._channel_bands(errors)
        self._change({"fit": fit})

    def _error_model(self, steady_loads: Array) -> ErrorModel:
        model = self.tuning.fit
        evidence = Evidence(
            model.posterior if model else unfitted(self._response),
            self._bands,
            steady_loads,
            self.tuning.diagnosis.sensor_errors,
            (model and model.discrepancy) or 0.0,
        )
        return ErrorModel(self._working, evidence, self._response)

    def _fit_load_priors(self, errors: ErrorModel) -> None:
        """Only of the forces whose `bandwidth` was fitted."""
        is_open = ["bandwidth" in keys for keys in self.tuning.changes["force"]]
        keys: list[dict[str, Any]] = []
        for force, load, is_fitted in zip(self._rig.forces, errors.loads.T, is_open, strict=True):
            lines = lines_in(errors.hertz[1:], load[1:]) if is_fitted and force.prior == "smooth" else []
            keys.append({"lines": [Whole(line) for line in lines]} if lines else {})
        self._change({"force": keys})
        free = ["model_error"] if "model_error" in self.tuning.changes["estimator"] else []
        if all(is_open):
            free.append("bandwidth")
        self._change(least_error_levels(self._working, errors, free))

    def _channel_bands(self, errors: ErrorModel) -> dict[str, dict[str, Any]]:
        rig = self._working
        tables = errors.bands(rig)
        # The fitted offsets may have left a false steady load, and every channel carries its share of that.
        sizes = np.array([rig.forces[owner].rms for owner in self._biased_loads], float)
        shares = (self._biases.false_load_std / sizes)[: len(rig.forces)]
        for index, channel in enumerate(rig.estimated):
            share = float(shares[index] if index < len(shares) else shares.max())
            table = tables.get(channel.name)
            if share and table:
                table["doubt"] = significant(min(math.hypot(share, table.get("doubt", 0.0)), 10.0), 2)
        return tables

    def _filter_outputs(self) -> list[fit_test.FilterOutput]:
        rig = self._working
        plain = [f.model_copy(update={"kind": "point"}) if f.kind == "impact" else f for f in rig.forces]
        settings = rig.estimator.model_copy(update={"start": "moving", "outlier_gate": 0.0})
        estimator = AugmentedKalman(rig.model_copy(update={"forces": plain, "estimator": settings}))
        runs = sorted(
            true_runs(np.isfinite(self._responses).all(axis=1)).tolist(), key=lambda run: run[0] - run[1]
        )
        readings = as_recorded(rig, self._responses)
        return [
            fit_test.run_filter(estimator, readings[first:end][:_TESTED_SAMPLES])
            for first, end in runs[:_TESTED_RUNS]
        ]

    def _notice_impacts(self, forces: Array) -> bool:
        """A force that is mostly zero gets the prior for that, whose `rms` is the one in contact."""
        keys: list[dict[str, Any]] = []
        for force, fitted_keys, size in zip(
            self._rig.forces, self.tuning.changes["force"], fit_test.contact_rms(forces), strict=True
        ):
            is_open = force.kind == "impact" or "kind" not in force.model_fields_set
            keys.append(
                {"kind": "impact", "rms": significant(size)}
                if is_open and "rms" in fitted_keys and size > 0
                else {}
            )
        self._change({"force": keys})
        return any(keys)
