"""The error band of each force and target, from the spectrum of its error on records that the fit has not seen.

At each frequency, the error's power is what the sensors' noise causes, plus a gain on each estimated force's power.
The gains become the same filters that a posterior gives a physical model, so the band follows the load.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from edgeforce.analysis.calibration.records import CalibrationRecord, targets_of
from edgeforce.analysis.calibration.spectra import Band, band_passed, smoothed
from edgeforce.analysis.fit_test import FilterOutput
from edgeforce.analysis.identification.error_terms import fitted_filters
from edgeforce.estimators.error_filters import ErrorFilter, power_gain
from edgeforce.estimators.linear.akf import AugmentedKalman, as_estimated
from edgeforce.estimators.linear.gains import steady_gains
from edgeforce.estimators.problem import linear_problem
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.rounding import significant
from edgeforce.numerics.simd import LANES
from edgeforce.rig.channels import Force, Virtual
from edgeforce.rig.schema import Rig
from edgeforce.structures.correction import place_text

_IN_CONTACT = 0.1  # of a hit's peak
_COVERED = 0.95  # the share of rows within two standard deviations
_CELLS = 240  # of the spectrum, in equal ratios of frequency
_SMOOTHING = 5  # cells, over which a periodogram's scatter is averaged
_BEYOND = 2.0  # times the top of the band: a load's harmonics are estimated there too, and less well
_LEAST_LOAD_SHARE = 0.1
"""Of the error's power: less cannot be told from the noise's, so it stays with the load."""
_FAINT = 1e-3  # of the mean power of a load: where there is less, the error says nothing of the gain
_HALF = 0.75  # a little over the root of a half, for two parts that share one variance
LOAD_CELL = 0.01
"""The error on its calibration sheet, which every estimate inherits."""


@dataclass(frozen=True)
class ValidationRun:
    """One record through the filter. The columns are the forces and then the targets, in SI units.

    The rows end where the look-ahead does.
    """

    trial: FilterOutput
    estimate: Array
    truth: Array
    is_impact: bool

    @classmethod
    def of(cls, rig: Rig, estimator: AugmentedKalman, record: CalibrationRecord) -> "ValidationRun":
        sensors = len(rig.sensors)
        forces = len(rig.forces)
        targets = targets_of(rig)
        estimator.reset()
        result = estimator.process(record.sensors[:, :sensors])
        rows = slice(estimator.delay, None)
        found = result.forces[rows]
        std = result.force_std[rows]
        virtuals = result.virtuals[rows]
        to_si = np.array([1.0] * forces + [target.to_si for target in targets])
        estimate = np.nan_to_num(np.hstack([found, virtuals[:, : len(targets)]]))
        truth = np.hstack([record.forces - record.biases[1], record.sensors[:, sensors:]])[: len(found)]
        return cls(
            FilterOutput(found, std, result.nis, result.status[rows]),
            estimate * to_si,
            truth * to_si,
            record.is_impact,
        )

    @property
    def errors(self) -> Array:
        return self.estimate - self.truth


def held_out_bands(
    rig: Rig, runs: Sequence[ValidationRun], band: Band, noise: ValidationRun | None, follows_frequency: bool
) -> dict[str, Any]:
    """The `[fit]` keys. `noise` is a run under no load; without one, the noise may be half as large as the error."""
    rate, forces = rig.sample_rate, len(rig.forces)
    passed = [band_passed(run.errors, rate, band) for run in runs]
    errors = np.concatenate(passed)
    truth = np.concatenate([run.truth for run in runs])
    sizes = np.concatenate([band_passed(run.truth, rate, band) for run in runs]).std(axis=0) + 1e-300
    quiet = None
    if noise:
        quiet = np.minimum(band_passed(noise.errors, rate, band).std(axis=0), errors.std(axis=0))
    filters: list[dict[str, list[list[float]]]] = [{} for _ in sizes]
    if follows_frequency:
        filters = _filters(rig, runs, (band[0], min(_BEYOND * band[1], 0.49 * rate)), noise)
    channels, scale_std = {}, LOAD_CELL
    are_hits = all(run.is_impact for run in runs)
    tested: list[Force | Virtual] = [*rig.forces, *targets_of(rig)]
    for index, channel in enumerate(tested):
        error = np.abs(errors[:, index])
        size = np.abs(truth[:, index])
        error_std = float(errors[:, index].std())
        quiet_std = error_std / 2 if quiet is None else float(quiet[index])
        # A distortion's error lies at other frequencies than its load, where the filters would miss it. A hit has
        # all frequencies at once, so there the filters hold everything.
        unfiltered_share = (
            0.0 if are_hits else _HALF * max(error_std**2 - quiet_std**2, 0.0) ** 0.5 / sizes[index]
        )
        if noise:  # it is in the estimate above the band too
            quiet_std = float(band_passed(noise.errors[:, index], rate, (band[0], rate / 2)).std())
        if channel.kind == "impact" and are_hits:
            contact_std, quiet_std = _hit_errors(error, size)
            scale_std = max(scale_std, contact_std)
            unfiltered_share = quiet_std / np.sqrt(np.mean(size**2))
        table: dict[str, Any] = {
            "expected": significant(
                min(max((error_std / sizes[index]) ** 2 - unfiltered_share**2, 0.0) ** 0.5, 100.0)
            ),
            "doubt": significant(min(float(unfiltered_share), 10.0), 2),
            "quiet_std": significant(float(quiet_std)),
            "filters": filters[index],
        }
        if index < forces:
            # What a shorter delay or a missing sensor adds to the filter's own deviation is scaled as the error was.
            filter_std = float(np.nanmedian(np.concatenate([run.trial.std[:, index] for run in runs])))
            table["band"] = significant(float(np.clip(error_std / filter_std, 0.01, 1.0)), 2)
            table["filter_std"] = table["band"] * filter_std
        else:
            table["place"] = place_text(channel)
        channels[channel.name] = table
    return {"scale_doubt": significant(min(scale_std, 1.0), 2), "channels": channels}


def _hit_errors(error: Array, size: Array) -> tuple[float, float]:
    """From absolute errors and forces: the standard deviation in contact, as a share; and that between the hits."""
    in_contact = size > _IN_CONTACT * size.max()
    contact_std = float(np.quantile(error[in_contact] / size[in_contact], _COVERED)) / 2
    between = error[~in_contact]  # all of this must lie in the band, so that it is held at zero
    return contact_std, _HALF * max(np.quantile(between, _COVERED) / 2, np.sqrt(np.mean(between**2)))


def total_error(table: dict[str, Any]) -> float:
    """A channel's, as a share of its rms."""
    return float(np.hypot(table.get("expected", 0.0), table.get("doubt", 0.0)))


def settled_deviations(rig: Rig) -> dict[str, float]:
    """Each force's and virtual channel's `filter_std`."""
    variances = steady_gains(as_estimated(rig, linear_problem(rig)), rig.delay_samples).variance[-1]
    to_si = [1.0] * len(rig.forces) + [virtual.to_si for virtual in rig.virtuals]
    deviations = np.sqrt(variances) * to_si
    return {
        each.name: significant(float(std), 7) for each, std in zip(rig.estimated, deviations, strict=True)
    }


def _filters(
    rig: Rig, runs: Sequence[ValidationRun], band: Band, noise: ValidationRun | None
) -> list[dict[str, list[list[float]]]]:
    """For each channel, the filters on each force's estimate."""
    rate, forces = rig.sample_rate, len(rig.forces)
    step = rate / min(len(run.truth) for run in runs)
    # Cells that grow with the frequency, but hold at least one bin.
    edges = np.geomspace(max(band[0], step), band[1], _CELLS + 1)
    edges = step * (np.unique(np.rint(edges / step)) - 0.5)
    hertz = (edges[1:] + edges[:-1]) / 2

    def variances(values: Array) -> Array:
        power = 2 * np.abs(np.fft.rfft(values, axis=0) / len(values)) ** 2
        at = edges * len(values) / rate + 0.5
        sums = np.pad(np.cumsum(power[1:], axis=0), ((2, 0), (0, 0)))
        between = [np.diff(np.interp(at, np.arange(len(sums)), column)) for column in sums.T]
        return smoothed(np.transpose(between).clip(0), _SMOOTHING)

    errors = np.array([variances(run.errors) for run in runs])
    if noise:
        errors = np.maximum(errors - variances(noise.errors), _LEAST_LOAD_SHARE * errors)
    loads = np.array([variances(run.estimate[:, :forces]) for run in runs])
    # Within a record, the error is divided among the forces by their shares of their own total power.
    shares = loads / (loads.sum(axis=(0, 1)) + 1e-300)
    shares /= shares.sum(axis=2, keepdims=True) + 1e-300
    caused = np.einsum("rkc,rkf->kcf", errors, shares)
    loads = loads.sum(axis=0)
    faint = _FAINT * loads.sum(axis=0) * np.diff(edges)[:, None] / (edges[-1] - edges[0]) + 1e-300
    usual = caused.sum(axis=0) / (loads.sum(axis=0) + 1e-300)
    gains = (caused + usual * faint[:, None]) / (loads + faint)[:, None]
    return [
        {
            force.name: _error_filters(hertz, channel_gains[:, at], loads[:, at], rate)
            for at, force in enumerate(rig.forces)
            if channel_gains[:, at].any()
        }
        for channel_gains in gains.swapaxes(0, 1)
    ]


def _error_filters(hertz: Array, gain: Array, load: Array, rate: float) -> list[list[float]]:
    """Filters with this power gain. They give the whole error under this load, and keep the gain outside the band."""
    # Half for the load of the test, and half for any other.
    weights = 1 / len(hertz) + gain * load / (gain @ load + 1e-300)
    below = hertz[0] * np.array([0.01, 0.3])
    above = np.linspace(hertz[-1], 0.499 * rate, 4)[1:]
    above = above[above > hertz[-1]]
    padding = len(below), len(above)
    wide = np.concatenate([below, hertz, above])
    wanted = np.pad(gain, padding, "edge")
    weights = np.pad(weights, padding, constant_values=0.01)
    filters: list[ErrorFilter] = fitted_filters(wide, wanted, weights, rate, LANES, 0.0)
    reached = np.sum([power_gain(each, hertz, rate) for each in filters], axis=0) @ load
    lift = max(1.0, float(gain @ load / (reached + 1e-300))) ** 0.5
    return [[significant(value, 4) for value in each._replace(gain=lift * each.gain)] for each in filters]
