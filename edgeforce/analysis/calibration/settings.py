"""The settings that go with a model: force priors, sensor noise and offsets, model error, start and delay."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from edgeforce.analysis.calibration.holdout import DataSplit
from edgeforce.analysis.calibration.records import CalibrationRecord, targets_of
from edgeforce.analysis.calibration.scoring import Score, score, simplest_of_best
from edgeforce.analysis.calibration.spectra import Spectra
from edgeforce.analysis.fit_test import contact_rms
from edgeforce.estimators.linear.akf import longest_delay
from edgeforce.estimators.priors import spectral_density
from edgeforce.estimators.problem import linear_problem
from edgeforce.numerics.arrays import Array, Complex
from edgeforce.numerics.rounding import significant
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.rewrite import with_changes
from edgeforce.rig.schema import Rig
from edgeforce.structures.discrete import DiscreteModel, discrete_model

# The grids that are searched. The error changes slowly with each of these, so coarse steps are enough.
_NOISE_FACTORS = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0)  # on the noise that was measured
_MODEL_ERRORS = (0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3)
_DELAYS = (0, 4, 16, 64, 256, 1024, 4096)  # samples

_TUNING_DELAY = 256  # samples of delay, while the other settings are searched
_TUNING_SAMPLES = 40_000  # in all the records of that search; it limits the work
_SHORTEST_REST = 50  # samples, which give the noise to a tenth


@dataclass(frozen=True)
class SettingsChoice:
    """The settings that are chosen by trial on the held-out records."""

    noise_factor: float = 1.0
    model_error: float = 0.01
    start: str = "detect"
    delay: float = 0.0


class SettingsSearch:
    """For a rig whose model is final. `errors` are what it leaves of the spectra, in SI."""

    def __init__(self, rig: Rig, test: DataSplit, spectra: Spectra, errors: Complex) -> None:
        self._rig = rig
        self._band = spectra.band
        self._test = test
        self._model = discrete_model(rig)
        records, sensors = test.fitted, len(rig.sensors)
        self._priors = [_prior(rig, force, records, spectra) for force in range(len(rig.forces))]
        self._offsets = _offsets(rig, self._model, records)
        # The median passes over the resonances, where errors are large but do the force no harm.
        squares = np.median(np.abs(errors[:, spectra.in_band, :sensors]) ** 2, axis=(0, 1))
        variance = squares / np.log(2) / spectra.samples  # a periodogram's median is log(2) times its mean
        self._noise = np.sqrt(variance * rig.sample_rate / spectra.rate) / [s.to_si for s in rig.sensors]
        self._quiet_noise = _noise_at_rest(rig, records)
        if test.is_synthetic:  # so what the rig states stays
            self._offsets = np.array([sensor.offset for sensor in rig.sensors])
            for prior, force in zip(self._priors, rig.forces, strict=True):
                prior["bandwidth"] = force.bandwidth or prior["bandwidth"]
            self._quiet_noise = np.array([sensor.noise or 0.0 for sensor in rig.sensors])
            self._noise = np.hypot(self._noise, self._quiet_noise)

    def changes(self, choice: SettingsChoice) -> dict[str, Any]:
        """For the rig file."""
        sensors = [
            {"noise": significant(max(noise * choice.noise_factor, 1e-20)), "offset": significant(offset, 7)}
            for noise, offset in zip(self._noise, self._offsets, strict=True)
        ]
        estimator = {"delay": choice.delay, "model_error": choice.model_error, "start": choice.start}
        return {"force": self._priors, "sensor": sensors, "estimator": estimator}

    def rig(self, choice: SettingsChoice) -> Rig:
        return with_changes(self._rig, self.changes(choice))

    def score(
        self, choice: SettingsChoice, records: Sequence[CalibrationRecord], is_final: bool = False
    ) -> Score:
        """`records` are at the rig's rate."""
        return score(self.rig(choice), self._model, records, self._band, self._quiet_noise, is_final)

    def tune(self, settled: SettingsChoice | None = None) -> tuple[SettingsChoice, Score]:
        """The settings with the least error on the held-out records. Of those within a standard error of it, the
        noise as it was measured and the most model error, because later records will fit worse than these."""
        rate = self._rig.sample_rate
        records = _excerpts(self._test.scored, self._rig.sample_rate)
        if settled:
            return settled, self.score(settled, records)
        delay = self._rig.estimator.delay or max(d for d in self.delays() if d * rate <= _TUNING_DELAY + 1)
        rests = all(record.quiet_samples is not None for record in [*self._test.fitted, *self._test.held])
        scores: dict[SettingsChoice, Score] = {}

        def scored(choice: SettingsChoice) -> Score:
            if choice not in scores:
                scores[choice] = self.score(choice, records)
            return scores[choice]

        best = SettingsChoice(start="rest" if rests else "detect", delay=delay)
        while True:
            last = best
            best = min([best, *_neighbours(best)], key=lambda choice: scored(choice).error)
            if not scored(best).beats(scored(last)):
                break
        best = simplest_of_best(scores, lambda choice: (choice.noise_factor != 1, -choice.model_error))
        # Assuming rest is a risk for later records, taken only where detecting it fails.
        detecting = replace(best, start="detect")
        return (best if scores[best].beats(scored(detecting)) else detecting), scores[best]

    def by_delay(self, choice: SettingsChoice, records: Sequence[CalibrationRecord]) -> dict[float, Score]:
        """Longer delays are tried for as long as they help."""
        scores: dict[float, Score] = {}
        for delay in self.delays():
            earlier = list(scores.values())
            has_stalled = len(earlier) >= 2 and not earlier[-1].beats(earlier[-2])
            is_long = delay * self._rig.sample_rate > 1.05 * _TUNING_DELAY
            if delay == self._rig.estimator.delay or not (is_long and has_stalled):
                scores[delay] = self.score(replace(choice, delay=delay), records)
        return scores

    def delays(self) -> list[float]:
        """Seconds: those worth trying, and the rig's own."""
        rig = self._rig
        work = (len(self._model.a) + 2 * len(rig.forces) + len(rig.sensors)) * (
            len(rig.forces) + len(rig.virtuals)
        )
        longest = min(
            1e6 / work,
            min(len(r.forces) / r.rate for r in self._test.fitted) * rig.sample_rate / 4,
            longest_delay(linear_problem(self.rig(SettingsChoice()), self._model)) / 1.05,
        )
        usual = {significant(samples / rig.sample_rate, 2) for samples in _DELAYS if samples <= longest}
        return sorted(usual | {rig.estimator.delay})


def _neighbours(choice: SettingsChoice) -> list[SettingsChoice]:
    noise = _NOISE_FACTORS.index(choice.noise_factor)
    error = _MODEL_ERRORS.index(choice.model_error)
    return [
        replace(choice, noise_factor=_NOISE_FACTORS[noise + up], model_error=_MODEL_ERRORS[error + along])
        for up, along in ((1, 0), (-1, 0), (0, 1), (0, -1))
        if 0 <= noise + up < len(_NOISE_FACTORS) and 0 <= error + along < len(_MODEL_ERRORS)
    ]


def _excerpts(records: Sequence[CalibrationRecord], rate: float) -> list[CalibrationRecord]:
    """Enough to tune on: the start of each force's first records."""
    by_force = [
        [record for record in records if record.strongest_force == force][:3]
        for force in sorted({record.strongest_force for record in records})
    ]
    chosen = list(itertools.chain(*by_force))
    seconds = max(_TUNING_SAMPLES / len(chosen), 8192) / rate
    return [
        record.part(slice(record.onset + int(seconds * record.rate))).resampled(rate) for record in chosen
    ]


def _prior(rig: Rig, force: int, records: Sequence[CalibrationRecord], spectra: Spectra) -> dict[str, Any]:
    """The force's rms, of hits while in contact; and the bandwidth under which its spectrum is likeliest."""
    sizes = np.array([np.sqrt(np.mean((r.forces[:, force] - r.biases[1][force]) ** 2)) for r in records])
    rms = float(np.sqrt(np.mean(sizes[sizes > 0.1 * sizes.max()] ** 2)))
    power = spectra.force_products[:, force, force].real
    density = (power / power.mean() * rms**2 / spectra.rate)[spectra.in_band]
    omega = 2 * np.pi * spectra.frequency[spectra.in_band]

    def whittle_cost(bandwidth: float) -> float:
        trial = rig.forces[force].model_copy(update={"rms": rms, "bandwidth": bandwidth, "prior": "smooth"})
        expected = spectral_density(trial, omega, 1 / rig.sample_rate)
        return float(np.sum(np.log(expected) + density / expected))

    bandwidth = min(np.geomspace(spectra.band[1] / 30, spectra.band[1], 40).tolist(), key=whittle_cost)
    acting = [record for record, size in zip(records, sizes, strict=True) if size > 0.1 * sizes.max()]
    in_contact = np.array([contact_rms(record.forces[:, [force]])[0] for record in acting])
    if not (np.isfinite(in_contact).all() and all(record.is_impact for record in acting)):
        return {"rms": significant(rms), "bandwidth": significant(bandwidth)}
    # The silence between hits says nothing of the size of later loads.
    prior: dict[str, Any] = {
        "rms": significant(float(np.mean(in_contact))),
        "bandwidth": significant(bandwidth),
    }
    # Sensors that see a steady load, and targets, are there for lasting loads, which the impact prior could cut.
    is_for_lasting_loads = any(map(rig.sees_steady_load, rig.sensors)) or bool(targets_of(rig))
    if "kind" not in rig.forces[force].model_fields_set and not is_for_lasting_loads:
        prior["kind"] = "impact"
    return prior


def _noise_at_rest(rig: Rig, records: Sequence[CalibrationRecord]) -> Array | None:
    """Each sensor's, in its unit and at the rig's rate; None if no record rests for long enough."""
    rests = [
        record.sensors[: record.quiet_samples, : len(rig.sensors)].std(axis=0)
        * (rig.sample_rate / record.rate) ** 0.5
        for record in records
        if (record.quiet_samples or 0) >= _SHORTEST_REST
    ]
    return np.median(rests, axis=0) * [abs(sensor.scale) for sensor in rig.sensors] if rests else None


def _offsets(rig: Rig, model: DiscreteModel, records: Sequence[CalibrationRecord]) -> Array:
    """What each sensor reads under no load. A record that never rests may carry a steady load as well."""
    sensors = len(rig.sensors)
    static = (model.c @ np.linalg.lstsq(np.eye(len(model.a)) - model.a, model.b)[0] + model.d)[:sensors]
    per_newton = [KINDS[s.kind].sees_steady_load / s.recorded_to_si for s in rig.sensors]

    def bias(record: CalibrationRecord) -> Array:
        if record.quiet_samples is not None:
            return record.biases[0][:sensors]
        if record.is_impact:
            return record.biases[0][:sensors] - static @ record.biases[1] * per_newton
        taper = np.hanning(len(record.forces))  # a plain mean would hold the motion at the record's ends
        return (
            taper @ record.sensors[:, :sensors] - static @ (taper @ record.forces) * per_newton
        ) / taper.sum()

    return np.median([bias(record) for record in records], axis=0)
