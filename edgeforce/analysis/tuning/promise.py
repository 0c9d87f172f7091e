"""The error to expect of a fitted rig, found by running its filter on structures that the fit cannot rule out."""

from typing import Any

import numpy as np

from edgeforce.analysis.fit_test import tried
from edgeforce.analysis.tuning.observations import as_recorded
from edgeforce.analysis.updating.response import Response
from edgeforce.analysis.updating.search import Update
from edgeforce.analysis.updating.unknowns import Unknowns
from edgeforce.estimators.linear.akf import AugmentedKalman
from edgeforce.estimators.linear.sensor_bias import is_static
from edgeforce.estimators.priors import spectral_density
from edgeforce.numerics.arrays import Array, Complex
from edgeforce.numerics.rounding import significant
from edgeforce.rig.schema import Rig
from edgeforce.structures.correction import Factors

_LENGTH, _DRAWS = 8192, 12
_UNSEEN_SHIFT = 0.015  # how far off the frequencies are taken to be, where the recording cannot tell
_NARROWEST = 0.5


def promises(
    rig: Rig,
    estimator: AugmentedKalman,
    response: Response,
    update: Update | None,
    forces: Array,
    steady: Array,
) -> dict[str, dict[str, Any]]:
    """For `[fit]`. `forces` are as estimated from the recording; `steady` is a further doubt of each input."""
    steady = steady / np.array([rig.forces[owner].rms for owner in response.owners], float)
    if not all(force.is_located for force in rig.forces):
        share = significant(float(np.hypot(max(update.mismatch if update else 0.0, 0.02), steady[0])), 2)
        return {virtual.name: {"doubt": min(share, 1.0)} for virtual in rig.virtuals}
    bench, random = _Bench(rig, estimator, response), np.random.default_rng(0)
    fitted = update.factors if update else response.unchanged()
    band = (
        bench.band(update, random) if update and rig.estimator.method == "akf" else np.ones(len(rig.forces))
    )
    if update and len(update.plausible[1]):
        unknowns, mean, covariance = update.plausible
    else:
        unknowns = Unknowns(response, ["frequency"], np.zeros(0, int), 0.0)
        mean, covariance = np.zeros(1), np.array([[_UNSEEN_SHIFT**2]])
    values, vectors = np.linalg.eigh(covariance)
    draws = random.standard_normal((_DRAWS, len(mean)))
    draws /= np.sqrt(np.mean(draws**2, axis=0))
    liveliest = max(np.array_split(forces, -(-len(forces) // _LENGTH)), key=lambda part: np.sum(part**2))
    edges = np.minimum(1.0, np.minimum(np.arange(len(liveliest)), np.arange(len(liveliest))[::-1]) / 128)
    spectrum = np.fft.rfft(liveliest * edges[:, None], _LENGTH, axis=0)
    believed, errors = bench.transfer(fitted), []
    for draw in mean + draws * np.sqrt(values.clip(0)) @ vectors.T:
        change = (bench.transfer(unknowns.factors(draw)) - believed) @ spectrum[:, :, None]
        errors.append(np.mean(bench.estimated(change[:, :, 0]) ** 2, axis=0))
    size = np.mean(np.fft.irfft(spectrum, axis=0) ** 2, axis=0)
    doubt = np.hypot(np.sqrt(np.mean(errors, axis=0) / np.maximum(size, 1e-4 * size.max() + 1e-300)), steady)
    return {
        force.name: {"band": significant(factor, 2), "doubt": significant(min(own, 10.0) + 1e-4, 2)}
        for force, factor, own in zip(rig.forces, band.tolist(), doubt.tolist(), strict=True)
    }


class _Bench:
    """Periodic responses, made in the frequency domain and so without the filter's own discretisation."""

    def __init__(self, rig: Rig, estimator: AugmentedKalman, response: Response) -> None:
        self._rig, self._estimator, self._response = rig, estimator, response
        self._omega = 2 * np.pi * np.fft.rfftfreq(_LENGTH, 1 / rig.sample_rate)
        self._omega[0] = 1e-3 * self._omega[1]
        self._std = np.zeros(len(rig.forces))

    def transfer(self, factors: Factors) -> Complex:
        return self._response.at(self._omega, factors).transfer

    def estimated(self, spectra: Complex) -> Array:
        """One period of the forces, from `(frequencies, sensors)`."""
        period = as_recorded(self._rig, np.fft.irfft(spectra, axis=0))
        lead = _LENGTH // 2
        trial = tried(self._estimator, np.vstack([period[-lead:], period, period[: self._estimator.delay]]))
        self._std = np.median(trial.std[lead:], axis=0)
        return np.nan_to_num(trial.forces[lead : lead + _LENGTH])

    def band(self, update: Update, random: np.random.Generator) -> Array:
        """The true error over the filter's own figure, for forces of the spectrum that the fit found."""
        likelihood, state = update.likelihood, update.state

        def white(columns: int) -> Complex:
            return np.fft.rfft(random.standard_normal((_LENGTH, columns)), axis=0)

        # Beyond the last knot the force is in the noise, and is taken to go on falling.
        falling = np.minimum(1.0, likelihood.knots[-1] / self._omega[:, None]) ** 2
        spectrum, rig = likelihood.spectrum(state, self._omega) * falling**2, self._rig
        if not any(
            is_static(rig, sensor) for sensor in rig.sensors
        ):  # an accelerometer's slow noise is no force
            priors = [spectral_density(force, self._omega, 1 / rig.sample_rate) for force in rig.forces]
            is_slow = (
                self._omega[:, None] < self._response.omega[self._response.is_elastic].min(initial=np.inf) / 2
            )
            spectrum = np.where(
                is_slow, np.minimum(spectrum, np.transpose(priors) * rig.sample_rate), spectrum
            )
        forces = np.sqrt(spectrum) * white(len(rig.forces))
        clean = (self.transfer(update.factors) @ forces[:, :, None])[:, :, 0]
        shares = (
            np.interp(self._omega, likelihood.bins.omega, likelihood.mismatch(state)) * likelihood.has_spare
        )
        stated = np.array([(sensor.noise or 0.0) * sensor.to_si for sensor in self._rig.sensors])
        noise = np.minimum(stated, np.sqrt(state.noise)) * white(len(stated))
        noise += shares[:, None] * np.abs(clean) * white(len(stated)) / _LENGTH**0.5
        error = (self.estimated(clean + noise) - np.fft.irfft(forces, axis=0)).std(axis=0)
        return np.clip(error / (self._std + 1e-300), _NARROWEST, 30.0)
