"""Whether the test can support a model: was the band excited, and do the sensors follow the forces?"""

import logging
from dataclasses import replace

import numpy as np
from scipy.ndimage import convolve1d

from edgeforce.analysis.calibration.records import responses_of
from edgeforce.analysis.calibration.spectra import Spectra, smoothed
from edgeforce.errors import InputError
from edgeforce.rig.schema import Rig

log = logging.getLogger(__name__)

_FAINT = 1e-3  # of a force's highest power: 30 dB down, it counts as excitation only with good coherence
_ABSENT = 1e-5  # of a force's highest power: 50 dB down, it never does
_GOOD_COHERENCE = 0.8  # a usual limit in modal testing


def review(rig: Rig, spectra: Spectra, steady: bool) -> None:
    """Warn of a poor test, and refuse a useless one. `steady` forces act from before the records start."""
    if steady and not spectra.is_lines:
        # A Hann window, or the leakage of one sine would look like a broad excitation.
        spectra = replace(spectra, forces=convolve1d(spectra.forces, [-0.25, 0.5, -0.25], axis=1))
    band = spectra.in_band
    frequency = spectra.frequency[spectra.in_band]
    coherence = spectra.coherence[band]
    products = smoothed(spectra.force_products, 25)
    power = np.einsum("kii->ki", products).real
    level = power[band] / power.max(axis=0)
    unexcited = (level < _ABSENT) | (
        (level < _FAINT) & (coherence.max(axis=1, keepdims=True) < _GOOD_COHERENCE)
    )
    for force, missing in zip(rig.forces, unexcited.T, strict=True):
        if missing.mean() > 0.9:
            raise InputError(
                f"force {force.name!r} excited almost none of {spectra.band[0]:g} to {spectra.band[1]:g} Hz; "
                "give the --band that the test covered, with a hit, a sweep or a random force"
            )
        if missing.mean() > 0.1:
            log.warning(
                "force %r did not excite %.0f %% of the band, between %.4g and %.4g Hz; narrow --band, or use "
                "a harder hammer tip or a wider sweep",
                *(force.name, 100 * missing.mean(), *frequency[missing][[0, -1]]),
            )
    excited = ~unexcited.all(axis=1)
    if np.quantile(coherence[excited], 0.7, axis=0).max() < 0.5:
        raise InputError(
            "the sensors do not follow the measured force: the coherence is under 0.5 in most of the band; "
            "check the columns that `measured` and `channel` name, and that all channels use the same clock"
        )
    for sensor, poor in zip(responses_of(rig), coherence[excited].T < _GOOD_COHERENCE, strict=True):
        if poor.mean() > 0.25:
            log.warning(
                "sensor %r has poor coherence (under %g) in %.0f %% of the band; look for noise, another load, "
                "a loose mount or a rattle",
                *(sensor.name, _GOOD_COHERENCE, 100 * poor.mean()),
            )
    scaled = products[band] / np.sqrt(power[band, :, None] * power[band, None, :] + 1e-300)
    if np.median(np.linalg.eigvalsh(scaled)[excited, 0]) < 0.01:
        raise InputError(
            "the forces moved together, so their effects cannot be told apart; "
            "add a record for each force acting alone, and give each force its own column name"
        )
