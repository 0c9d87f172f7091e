"""How a fitted rig fares on the record that it has not seen."""

import time
from dataclasses import dataclass

import numpy as np

import edgeforce
from benchmarks.support.rigs import changed

SETTLED = 1000
"""Rows before this are not scored: the filter does not know how the structure began."""


@dataclass(frozen=True)
class Score:
    """Of the worst channel, in percent."""

    error: float
    inside: float
    """Rows within two standard deviations."""
    width: float
    """The rms of the standard deviation, divided by that of the error. This one is no percentage."""
    silent: float
    """Rows with no flag that are off by more than four standard deviations and a tenth of the channel's rms."""
    flagged: float


def score(result, names, truth):
    found, std = (np.column_stack([result[name + end] for name in names])[SETTLED:] for end in ("", "_std"))
    truth, is_flagged = truth[SETTLED:], result.status[SETTLED:] > 0
    error, size = np.abs(found - truth), np.sqrt(np.mean(truth**2, axis=0))
    spread = np.sqrt(np.nanmean(error**2, axis=0))
    is_wrong = (error > 4 * std) & (error > 0.1 * size)
    return Score(
        100 * float(np.max(spread / size)),
        100 * float(np.mean(error <= 2 * std, axis=0).min()),
        float(np.median(np.sqrt(np.nanmean(std**2, axis=0)) / spread)),
        100 * float(np.mean(is_wrong & ~is_flagged[:, None], axis=0).max()),
        100 * float(is_flagged.mean()),
    )


def tuned(case):
    return edgeforce.tune(case.fitted.drawing, case.fitted.readings)


def calibrated(case):
    record, rig = case.fitted, case.fitted.drawing
    cells = [
        force.model_dump(exclude_unset=True) | {"measured": f"{force.name} cell"} for force in rig.forces
    ]
    names = [*(sensor.name for sensor in rig.sensors), *(cell["measured"] for cell in cells)]
    columns = dict(zip(names, np.hstack([record.readings, record.forces]).T, strict=True))
    columns["time"] = np.arange(len(record.forces)) / rig.sample_rate
    return edgeforce.calibrate(changed(rig, force=cells), [columns], (0.0, 2 * record.bandwidth))


def trial(case, fit=tuned):
    """The forces' score, the virtual channel's, and the seconds of CPU that the fit took."""
    began = time.process_time()
    rig = fit(case)
    seconds = time.process_time() - began
    result = edgeforce.estimate(rig, case.scored.readings)
    forces = score(result, [force.name for force in rig.forces], case.scored.forces)
    return forces, score(result, ["spot"], case.strain[:, None]), seconds
