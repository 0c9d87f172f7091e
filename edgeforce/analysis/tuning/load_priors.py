"""Fits the forces' priors to their spectra: a machine's lines, and the levels that give the least error."""

from collections.abc import Collection
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from edgeforce.analysis.identification.output_only import LINE_HEIGHT
from edgeforce.analysis.identification.uncertainty import ErrorModel
from edgeforce.numerics.arrays import Array, true_runs
from edgeforce.numerics.rounding import significant
from edgeforce.rig.channels import MAX_LINES
from edgeforce.rig.schema import Rig

_AROUND = 0.4
"""Of a frequency, on each side: a line is far narrower, and a machine's harmonics are further apart."""
_LEAST_SHARE = 0.005  # of the force's variance
_LEAST_WIDTH = 0.02  # a motor's slip moves its speed by so much with its load
_SMOOTH_SHARE = 0.1  # of the variance stays with the smooth prior, so that a machine may change its speed
_WORTH_A_CHANGE = 0.9  # the expected error is itself no better than a tenth
_STEPS = {"bandwidth": 1.6, "model_error": 4.0}  # the factor of one step in the search
_MOST_STEPS = 6  # in each direction; it limits the work


def lines_in(hertz: Array, variances: Array) -> list[dict[str, float]]:
    """The lines of one force, from its variance around each of some frequencies in equal ratios.

    None unless a few of them hold most of it.
    """
    reach = int(_AROUND / np.log(hertz[-1] / hertz[-2]))
    is_line = variances > LINE_HEIGHT * median_filter(variances, 2 * reach + 1, mode="nearest")
    lines = []
    for first, end in true_runs(is_line):
        frequencies, weights = hertz[first:end], variances[first:end]
        centre = float(np.average(frequencies, weights=weights))
        width = np.sqrt(np.average((frequencies / centre - 1) ** 2, weights=weights))
        lines.append((weights.sum() / variances.sum(), centre, max(width, _LEAST_WIDTH)))
    lines = [line for line in sorted(lines, reverse=True)[:MAX_LINES] if line[0] > _LEAST_SHARE]
    if sum(share for share, _, _ in lines) < 0.5:
        return []
    return [
        {
            "frequency": significant(centre, 4),
            "width": significant(width, 2),
            "share": significant((1 - _SMOOTH_SHARE) * share),
        }
        for share, centre, width in sorted(lines, key=lambda line: line[1])
    ]


def least_error_levels(rig: Rig, errors: ErrorModel, free: Collection[str]) -> dict[str, Any]:
    """Changes of the `free` levels, "bandwidth" and "model_error", that clearly lower the expected error.

    The likeliest levels describe the recording. Where the prior's shape cannot, as for a sweep or a machine, they
    may put a part of the load down to the model's error.
    """

    def changes(factors: dict[str, float]) -> dict[str, Any]:
        bandwidths = [
            min(factors["bandwidth"] * (force.bandwidth or 0.0), rig.sample_rate / 2) for force in rig.forces
        ]
        error = significant(min(factors["model_error"] * rig.estimator.model_error, 100.0))
        return {
            "force": [
                {"bandwidth": significant(bandwidth)} if bandwidth and factors["bandwidth"] != 1 else {}
                for bandwidth in bandwidths
            ],
            "estimator": {"model_error": error} if factors["model_error"] != 1 else {},
        }

    def expected(factors: dict[str, float]) -> float:
        keys = changes(factors)
        forces = [
            force.model_copy(update=update) for force, update in zip(rig.forces, keys["force"], strict=True)
        ]
        settings = rig.estimator.model_copy(update=keys["estimator"])
        return errors.expected(rig.model_copy(update={"forces": forces, "estimator": settings}))

    best = unchanged = dict.fromkeys(_STEPS, 1.0)
    least = before = expected(best)
    for name, step in [(name, _STEPS[name] ** sign) for name in free for sign in (-1, 1)]:
        for _ in range(_MOST_STEPS):
            trial = best | {name: best[name] * step}
            error = expected(trial)
            if not error < 0.99 * least:
                break
            best, least = trial, error
    return changes(best if least < _WORTH_A_CHANGE * before else unchanged)
