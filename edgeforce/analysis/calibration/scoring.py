"""How well a rig recovers the measured forces of some records, through the default estimator itself."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgeforce.analysis.calibration.records import Record
from edgeforce.analysis.calibration.spectra import Band
from edgeforce.estimators.linear.akf import AugmentedKalman
from edgeforce.estimators.problem import linear_problem
from edgeforce.estimators.status import Status
from edgeforce.numerics.arrays import Array
from edgeforce.rig.schema import Rig
from edgeforce.structures.discrete import DiscreteModel


@dataclass(frozen=True)
class Score:
    error: float
    """Percent of the measured forces, in the band; the root mean square over the records."""
    misfit: float
    """The share of samples flagged as such."""


def band_passed(values: Array, rate: float, band: Band) -> Array:
    """Along the first axis, without the mean."""
    frequency = np.fft.rfftfreq(len(values), 1 / rate)
    spectrum = np.fft.rfft(values, axis=0)
    spectrum[(frequency < max(band[0], frequency[1])) | (frequency > band[1])] = 0
    return np.fft.irfft(spectrum, len(values), axis=0)


def score(rig: Rig, model: DiscreteModel, records: Sequence[Record], band: Band) -> Score:
    """`model` is the rig's, and the records are at its rate."""
    estimator = AugmentedKalman(rig, linear_problem(rig, model))
    figures = []
    for record in records:
        estimator.reset()
        parts = estimator.process(record.sensors), estimator.finish()
        forces, status = (
            np.concatenate([getattr(part, field) for part in parts])[estimator.delay :]
            for field in ("forces", "status")
        )
        whole_error = np.nan_to_num(forces) - record.forces
        truth, error = (band_passed(values, rig.sample_rate, band) for values in (record.forces, whole_error))
        figures.append([np.sum(error**2) / np.sum(truth**2), np.mean(status & Status.MISFIT > 0)])
    squared, misfit = np.mean(figures, axis=0).tolist()
    return Score(100 * squared**0.5, misfit)
