"""The one test of fit: how a rig's own filter fares on samples of its sensors. Every way of making a rig ends here."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgeforce.estimators.linear.akf import AugmentedKalman
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.rounding import significant
from edgeforce.rig.schema import Rig

_HEADROOM = (
    1.5  # the guard flags at three times the usual NIS, so the worst of a fit's own data gets half of that
)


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
    length, worst = max(100, round(0.25 * rig.sample_rate)), []
    for trial in trials:
        nis = np.nan_to_num(trial.nis, nan=0.0)
        means = [part.mean() for part in np.array_split(nis, max(1, len(nis) // length))]
        brief = [part.mean() for part in np.array_split(nis, max(1, len(nis) // 32))]
        worst.append(
            max(np.quantile(means, 0.98) / _HEADROOM, np.quantile(brief, 0.998) / (4 * _HEADROOM), nis.mean())
        )
    return significant(float(np.clip(np.median(worst), 1.0, 1e6)), 2)


def contact_rms(forces: Array) -> Array:
    """(forces,): for one that is mostly zero, its rms while it acts; else NaN."""
    squares = np.sort((forces - np.median(forces, axis=0)) ** 2, axis=0)[::-1]
    counts = np.argmax(np.cumsum(squares, axis=0) >= 0.8 * squares.sum(axis=0), axis=0) + 1
    sizes = np.sqrt(0.8 * squares.sum(axis=0) / counts)
    return np.where(counts < 0.02 * len(forces), sizes, np.nan)
