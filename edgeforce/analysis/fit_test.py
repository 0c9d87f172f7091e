"""Runs a fitted rig's own filter on its data, to find the usual NIS. Both `tune` and `calibrate` end with this."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgeforce.estimators.linear.akf import AugmentedKalman
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.rounding import significant
from edgeforce.rig.schema import Rig

_HEADROOM = 1.5
"""The innovation gate flags at three times the usual NIS; the fit's own worst data get half of that."""
_LONG_SECONDS = 0.25  # a stretch whose mean NIS shows a lasting misfit
_BRIEF_SAMPLES = 32  # a stretch whose mean NIS shows a sudden misfit
_BRIEF_ALLOWANCE = 4  # such a stretch may have a mean that is so many times larger
_IN_CONTACT = 0.8  # of a force's energy: the largest samples that hold this share count as contact
_LONGEST_CONTACT = 0.02  # of the samples: a force with more contact is no impact


@dataclass(frozen=True)
class FilterOutput:
    """A row for each sample, with the delay taken out."""

    forces: Array
    std: Array
    nis: Array
    status: np.ndarray


def run_filter(estimator: AugmentedKalman, readings: Array) -> FilterOutput:
    estimator.reset()
    parts = estimator.process(readings), estimator.finish()
    forces, std, status = (
        np.concatenate([getattr(part, field) for part in parts])[estimator.delay :]
        for field in ("forces", "force_std", "status")
    )
    return FilterOutput(forces, std, parts[0].nis, status)


def usual_nis(rig: Rig, trials: Sequence[FilterOutput]) -> float:
    """The NIS against which later rows are judged: so that data like these are not flagged, and worse data are."""
    length = max(100, round(_LONG_SECONDS * rig.sample_rate))
    worst = []
    for trial in trials:
        nis = np.nan_to_num(trial.nis, nan=0.0)
        long_means = [part.mean() for part in np.array_split(nis, max(1, len(nis) // length))]
        brief_means = [part.mean() for part in np.array_split(nis, max(1, len(nis) // _BRIEF_SAMPLES))]
        lasting = np.quantile(long_means, 0.98) / _HEADROOM
        sudden = np.quantile(brief_means, 0.998) / (_BRIEF_ALLOWANCE * _HEADROOM)
        worst.append(max(lasting, sudden, nis.mean()))
    return significant(float(np.clip(np.median(worst), 1.0, 1e6)), 2)


def contact_rms(forces: Array) -> Array:
    """(forces,): for one that is mostly zero, its rms while it acts; else NaN."""
    squares = np.sort((forces - np.median(forces, axis=0)) ** 2, axis=0)[::-1]
    counts = np.argmax(np.cumsum(squares, axis=0) >= _IN_CONTACT * squares.sum(axis=0), axis=0) + 1
    sizes = np.sqrt(_IN_CONTACT * squares.sum(axis=0) / counts)
    return np.where(counts < _LONGEST_CONTACT * len(forces), sizes, np.nan)
