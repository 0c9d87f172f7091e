"""What `run` and `estimate` both do between the rig file and the first sample."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from edgeforce.analysis.levels import lacks_levels
from edgeforce.analysis.verdict import judge
from edgeforce.api import make_estimator
from edgeforce.errors import InputError
from edgeforce.estimators.base import Estimator
from edgeforce.estimators.problem import linear_problem
from edgeforce.numerics.compiled import on_first_compile
from edgeforce.rig.schema import Rig

log = logging.getLogger(__name__)

_UNITS = {"rms": " N", "bandwidth": " Hz"}


def announce_compiling() -> None:
    on_first_compile(
        lambda: log.info("Compiling the numerical kernels; later runs reuse them and start at once.")
    )


def prepare(rig: Rig, recording: Path | None = None) -> tuple[Rig, Estimator]:
    """The rig as it will be used, and its estimator; or the refusal that `check` would give.

    Levels that the rig leaves out are fitted to the `recording`. A live run has none.
    """
    announce_compiling()
    if recording and lacks_levels(rig):
        rig = _fitted(rig, recording)
    with threadpool_limits(1):
        verdict = judge(rig, linear_problem(rig), make_estimator)
    if verdict.refusals:
        raise InputError(verdict.refusals[0])
    for warning in verdict.warnings:
        log.warning("%s", warning)
    assert verdict.estimator
    return rig, verdict.estimator


def change_lines(rig: Rig, changes: Mapping[str, Any]) -> list[str]:
    """A line for each table that the fit has set keys in."""
    titles = [f"force {force.name!r}" for force in rig.forces]
    titles += [f"sensor {sensor.name!r} ({sensor.unit})" for sensor in rig.sensors]
    tables = zip(
        [*titles, "estimator"], [*changes["force"], *changes["sensor"], changes["estimator"]], strict=True
    )
    return [
        f"{title}: " + ", ".join(f"{key} = {value:g}{_UNITS.get(key, '')}" for key, value in keys.items())
        for title, keys in tables
        if keys
    ]


def _fitted(rig: Rig, recording: Path) -> Rig:
    from edgeforce.analysis.tuning.tuner import tune_rig  # most runs need no optimiser
    from edgeforce.recordings.feed import RigFeed
    from edgeforce.rig.rewrite import with_changes

    log.info("Fitting what the rig leaves out; `edgeforce tune` saves the result for later runs.")
    readers = logging.getLogger("edgeforce.recordings")
    readers.setLevel(logging.ERROR)  # the estimate's own pass through the file gives its warnings
    try:
        changes = tune_rig(rig, RigFeed(rig, recording).blocks(), refit=False)
    finally:
        readers.setLevel(logging.NOTSET)
    for line in change_lines(rig, changes):
        print(f"fitted {line}")
    return with_changes(rig, changes)
