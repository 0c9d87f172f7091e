"""Chooses the model order: adds poles where the errors resonate, and drops those that gain less than their penalty."""

from collections.abc import Callable

import numpy as np
from scipy.signal import fftconvolve

from edgeforce.analysis.calibration.spectra import Spectra
from edgeforce.analysis.calibration.vector_fitting import RationalFit, fit_poles, fit_residues, stable
from edgeforce.numerics.arrays import Complex

MAX_POLES = 60
"""A conjugate pair counts as one. It limits the work of the fit, and the size of the estimator."""
_FIRST_POLES = 4  # well-damped ones, from which the search starts
_MOST_ROUNDS = 12  # of adding poles; each may add half as many again, so this is ample for `MAX_POLES`
_SEARCHED_SENSORS = 3  # sensors on which the long search runs
_SMALLEST_GAIN = 0.002  # of the cost, for each pole


def identify(
    spectra: Spectra, start: Complex | None = None, progress: Callable[[float], None] | None = None
) -> RationalFit:
    """The model of least Bayesian information criterion that the search comes upon.

    `start` are the poles of a fit to much the same data, from which a short search is enough.
    """
    sensors = spectra.responses.shape[2]
    if start is None and sensors > _SEARCHED_SENSORS:
        start = identify(
            spectra.of_sensors(np.linspace(0, sensors - 1, _SEARCHED_SENSORS).astype(int).tolist()),
            None,
            progress,
        ).poles
    if start is None:
        angles = np.linspace(0, np.pi, _FIRST_POLES + 2)[1:-1]
        best = fit_poles(spectra, 0.8 * np.exp(1j * angles), leaps=2, steps=2)
    else:
        best = fit_poles(spectra, start, leaps=0, steps=1)
    limit = min(MAX_POLES, len(spectra.z) // 8 if not spectra.is_lines else int(spectra.in_band.sum()) // 2)
    failures = 0
    short_search = 2 if sensors <= _SEARCHED_SENSORS else 1
    for _ in range(_MOST_ROUNDS if start is None else short_search):
        room = min(limit - len(best.poles), max(4, len(best.poles) // 2))
        if progress and start is None:
            progress(len(best.poles) / max(limit, len(best.poles)))
        if room <= 0:
            break
        added = _broad_poles(room) if failures else _ringing_in(spectra, best, room)
        poles = stable(np.append(best.poles, added), len(spectra.z))
        trial = _pruned(spectra, fit_poles(spectra, poles, leaps=2, steps=3))
        penalty = _complexity_penalty(spectra, trial)
        gain = best.cost - trial.cost - penalty * (len(trial.poles) - len(best.poles))
        failures = 0 if gain > penalty + 0.01 * trial.cost else failures + 1
        best = trial if gain > 0 else best
        if failures == 2:
            break
    return _pruned(
        spectra, fit_poles(spectra, best.poles, leaps=0, steps=6 if sensors <= _SEARCHED_SENSORS else 2)
    )


def _complexity_penalty(spectra: Spectra, fit: RationalFit) -> float:
    """The fall in cost that a pole must bring. By the Bayesian information criterion, it is

    (variance of a weighted error) (complex unknowns of one pole) log(real data values)
    """
    sensors, forces, _ = fit.coefficients.shape
    unknowns = 1 + sensors * (forces + int(spectra.open.sum()))
    variance = max(0.3, fit.cost / fit.errors.size)
    return max(variance * unknowns * np.log(2 * fit.errors.size), _SMALLEST_GAIN * fit.cost / sensors)


def _pruned(spectra: Spectra, fit: RationalFit) -> RationalFit:
    while len(fit.poles) > 1:
        penalty = _complexity_penalty(spectra, fit)
        weak = [pole for pole in np.argsort(fit.cost_rise)[:-1] if fit.cost_rise[pole] < penalty]
        if not weak:
            break
        # Two poles may each be needless only because of the other, so a removal is checked.
        while True:
            trial = fit_residues(spectra, np.delete(fit.poles, weak))
            if len(weak) == 1 or trial.cost - fit.cost < penalty * len(weak):
                break
            weak = weak[: len(weak) // 2]
        fit = trial
    return fit


def _broad_poles(count: int) -> Complex:
    """Well-damped poles over all frequencies: these make up a delay, or the modes above the rate."""
    return np.asarray(0.7 * np.exp(1j * np.pi * (np.arange(count) + 0.5) / count), complex)


def _ringing_in(spectra: Spectra, fit: RationalFit, count: int) -> Complex:
    """The poles that would explain most of the errors, each alone: a matched filter at several widths."""
    bins, weights = len(spectra.z), spectra.weights
    correlation = np.einsum("pki,pks,ks->ksi", spectra.forces.conj(), fit.errors, weights).reshape(bins, -1)
    power = np.einsum("kii,ks->ksi", spectra.force_products, weights).real.reshape(bins, -1)
    widths = np.geomspace(0.5, bins / 16, 10)
    offsets = np.arange(1 - bins, bins)[:, None]
    gains = np.empty((len(widths), bins))
    for row, width in enumerate(widths):
        shape = 1 / (width + 1j * offsets) * (np.abs(offsets) < 8 * width + 4)
        matched = fftconvolve(correlation, shape, mode="same", axes=0)
        energy = fftconvolve(power, np.abs(shape) ** 2, mode="same", axes=0)
        gains[row] = np.sum(
            np.abs(matched) ** 2 / (np.abs(energy) + 1e-12 * energy.max(axis=0) + 1e-300), axis=1
        )
    poles, step = [], 2 * np.pi * spectra.spacing / spectra.rate
    for _ in range(count):
        row, at = divmod(int(gains.argmax()), bins)
        poles.append(spectra.z[at] * np.exp(-widths[row] * step))
        # No further pole may be taken from this peak, at this width or at a similar one.
        distance = np.abs(np.arange(bins) - at)
        is_near = distance < 3 * np.minimum(widths, widths[row])[:, None] + 2
        is_covering = (distance < widths[:, None]) & (widths[:, None] < 9 * widths[row])
        gains[is_near | is_covering] = 0
    return np.array(poles)
