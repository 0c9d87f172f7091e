"""Measured frequency responses as a test: the spectra to fit, and records of random loads to try the filter on."""

import logging

import numpy as np
from scipy.interpolate import CubicSpline

from edgeforce.analysis.calibration.frf_files import Frfs
from edgeforce.analysis.calibration.holdout import DataSplit
from edgeforce.analysis.calibration.records import CalibrationRecord, factors_to_si
from edgeforce.analysis.calibration.spectra import Band, Spectra, local_noise, smoothed
from edgeforce.errors import InputError
from edgeforce.estimators.priors import spectral_density
from edgeforce.numerics.arrays import Array, Complex
from edgeforce.numerics.rounding import significant
from edgeforce.rig.imported import Measured
from edgeforce.rig.schema import Rig

log = logging.getLogger(__name__)

AVERAGES = 3
"""In an analyser's FRF: the fewest that are usual."""
_UNSTATED_RMS = 1000.0  # too large a prior only dulls the flags, and too small a one would raise them
_FEWEST_LINES = 24  # in the band, as for the bins of time records
_MOST_LINES = 16_384  # it limits the work of the fit
_SAMPLES_A_CYCLE = 5  # at the top of the band, as for time records
_ANALYSER = 2.56  # an analyser's sample rate, divided by the top of its span
_LEAST_SAMPLES = 8192  # in a synthetic record, so that the filter's start-up transient is a small part
_ROUGH = 0.01  # of a line's power: a scatter of a tenth
_LEAST_COHERENCE = 0.05  # a lower value counts as this, which keeps a line's noise finite
_LEAD = 0.25  # cycles: more than unlike filters give, and less than a resonance with 30 % of damping lags


def rates(rig: Rig, frfs: Frfs, band: Band, asked: float | None) -> tuple[float, float]:
    """Of the new rig, and of the identification."""
    first = frfs.frequency[0]
    top = frfs.frequency[-1]
    spacing = _spacing(frfs)
    if band[1] > top + 1.01 * spacing or band[0] < first - 1.01 * spacing:
        raise InputError(
            f"{frfs.name} covers {first:.6g} to {top:.6g} Hz, and --band is {band[0]:g} to {band[1]:g}; "
            "keep --band within that range"
        )
    lines = np.sum((frfs.frequency >= band[0]) & (frfs.frequency <= band[1]))
    if lines < _FEWEST_LINES:
        raise InputError(
            f"{frfs.name} has {lines} lines in {band[0]:g} to {band[1]:g} Hz, and a fit needs {_FEWEST_LINES}; "
            "widen --band, or measure with a finer resolution"
        )
    analyser_rate = top * (2 if top >= 1.03 * band[1] else _ANALYSER)
    divisor = 2 ** int(np.log2(max(analyser_rate / (_SAMPLES_A_CYCLE * band[1]), 1)))
    fitting = significant(float(analyser_rate / divisor), 7)
    if not isinstance(rig.structure, Measured):
        return asked or rig.sample_rate, fitting
    rate = asked or (
        rig.sample_rate if rig.gives_rate and rig.sample_rate <= 2 * _ANALYSER * top else fitting
    )
    return rate, rate


def spectra_of(rig: Rig, frfs: Frfs, rate: float, band: Band) -> Spectra:
    """A piece for each force, which drives each measured line equally. At the other frequencies nothing acts."""
    kept = np.flatnonzero(frfs.frequency < 0.4999 * rate)
    kept = kept[:: -(-len(kept) // _MOST_LINES)]
    lines = frfs.frequency[kept]
    spacing = float(np.median(np.diff(frfs.frequency[kept])))
    spacing = max(spacing, rate / 2 / _MOST_LINES)
    below = np.arange(lines[0], spacing / 2, -spacing)[:0:-1]
    above = np.arange(lines[-1], 0.4999 * rate, spacing)[1:]
    drives = _sizes(rig) * (rate / 2 / (band[1] - band[0])) ** 0.5
    forces = np.broadcast_to(np.diag(drives + 0j)[:, None], (len(drives), len(lines), len(drives)))
    responses = np.moveaxis(frfs.values[kept] * drives, 2, 0)
    closed = np.zeros(len(drives), bool)
    scatter = np.mean(np.abs(frfs.values * drives) ** 2 * _incoherent(frfs), axis=2)[kept] / (2 * AVERAGES)
    noise = np.maximum(local_noise(responses, forces, closed), scatter)
    # An analyser gives lines where nothing was excited too. Outside the band, only the smooth ones are data.
    is_rough = (
        np.median(noise / (smoothed(np.mean(np.abs(responses) ** 2, axis=0), 9) + 1e-300), axis=1) > _ROUGH
    )
    used = ~is_rough | ((lines >= band[0]) & (lines <= band[1]))
    responses, forces, noise = (each * used[:, None] for each in (responses, forces, noise))
    padding = (0, 0), (len(below), len(above)), (0, 0)
    responses = np.pad(responses, padding)
    forces = np.pad(forces, padding)
    noise = np.pad(noise, padding[1:])
    frequency = np.concatenate([below, lines, above])
    return Spectra(rate, frequency, band, responses, forces, closed, noise, 1.0, is_lines=True)


def warn_if_early(frfs: Frfs, band: Band) -> None:
    """A response follows its force, so its phase falls with frequency, most of all at a resonance.

    The lead in cycles is `f / (2 pi)` times the slope of the phase, averaged with the power as the weight.
    """
    inside = (frfs.frequency >= band[0]) & (frfs.frequency <= band[1])
    frequency = frfs.frequency[inside]
    values = frfs.values[inside]
    turns = values[1:] * values[:-1].conj()
    leads = np.tensordot(frequency[1:] / np.diff(frequency), turns.imag, 1) / (2 * np.pi)
    if np.median(leads / (np.abs(turns).sum(axis=0) + 1e-300)) > _LEAD:
        log.warning(
            "in %s the responses come before the forces, which no model can follow; if the file uses the "
            "opposite sign for phase, export the complex conjugate; otherwise remove the load cell's delay",
            frfs.name,
        )


def synthetic_test(rig: Rig, frfs: Frfs, band: Band) -> DataSplit:
    """For each force, a periodic random load in the band, and what the measured responses make of it."""
    warn_if_early(frfs, band)
    unstated = [force.name for force in rig.forces if force.rms is None]
    if unstated:
        log.warning(
            "FRFs do not say how large a load is, so %r is given rms = %g, and a faulty sensor may not be "
            "flagged; state each force's rms and each sensor's noise, and calibrate again",
            *(unstated[0], _UNSTATED_RMS),
        )
    spacing = max(_spacing(frfs), band[1] / _MOST_LINES)
    period = rig.sample_rate / spacing
    period = round(period) if abs(period - round(period)) < 1e-3 else 2 * round(period)
    rate = rig.sample_rate if abs(period * spacing / rig.sample_rate - 1) < 1e-5 else period * spacing
    grid = spacing * np.arange(period // 2 + 1)
    driven = np.flatnonzero(
        (grid >= max(band[0], frfs.frequency[0])) & (grid <= min(band[1], frfs.frequency[-1]))
    )
    transfer = CubicSpline(frfs.frequency, frfs.values)(grid[driven]) / factors_to_si(rig)[:, None]
    offsets = np.pad([sensor.offset for sensor in rig.sensors], (0, transfer.shape[1] - len(rig.sensors)))
    random = np.random.default_rng(0)
    repeats = -(-int(_LEAST_SAMPLES * rate / rig.sample_rate) // period)

    def signal(values: Complex) -> Array:
        spectrum = np.zeros((len(grid), values.shape[1]), complex)
        spectrum[driven] = values
        return np.tile(np.fft.irfft(spectrum, period, axis=0), (repeats, 1))

    noise = np.zeros(len(offsets))  # it says nothing beside a load whose size is not known
    noise[: len(rig.sensors)] = [0.0 if unstated else (s.noise or 0.0) / abs(s.scale) for s in rig.sensors]
    records = []
    for at, (force, size) in enumerate(zip(rig.forces, _sizes(rig), strict=True)):
        load = np.exp(2j * np.pi * random.random((len(driven), 1)))
        if force.bandwidth:
            shaped = force.model_copy(update={"rms": 1.0})
            load *= np.sqrt(spectral_density(shaped, 2 * np.pi * grid[driven], 1 / rate))[:, None]
        load *= size / signal(load).std()
        forces = signal(load) * np.eye(len(rig.forces))[at]
        readings = random.normal(signal(transfer[:, :, at] * load) + offsets, noise)
        records.append(CalibrationRecord(frfs.name, rate, readings, forces))
    return DataSplit(records, [], is_synthetic=True)


def _spacing(frfs: Frfs) -> float:
    """Hz. Of even lines, from their whole span, since a file rounds each one."""
    steps = np.diff(frfs.frequency)
    return float(steps.mean() if np.ptp(steps) < 0.1 * steps.mean() else steps.min())


def _sizes(rig: Rig) -> Array:
    return np.array([force.rms or _UNSTATED_RMS for force in rig.forces])


def _incoherent(frfs: Frfs) -> Array:
    """The power that the force does not explain, divided by the power that it does."""
    return 1 / np.clip(frfs.coherence, _LEAST_COHERENCE, 1.0) - 1
