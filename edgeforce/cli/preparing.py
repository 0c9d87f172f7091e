"""What `run` and `estimate` both do between the rig file and the first sample."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from edgeforce.analysis.levels import lacks_levels
from edgeforce.analysis.verdict import judge
from edgeforce.api import make_estimator
from edgeforce.errors import InputError
from edgeforce.estimators.base import Estimator
from edgeforce.estimators.problem import linear_problem
from edgeforce.numerics.compiled import on_first_compile
from edgeforce.rig.schema import Rig

if TYPE_CHECKING:
    from edgeforce.analysis.tuning.tuner import Choice

log = logging.getLogger(__name__)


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


def choice_lines(rig: Rig, choices: "Sequence[Choice]") -> list[str]:
    """A line for each table that the fit has set keys in."""
    lines: dict[str, list[str]] = {}
    for choice in choices:
        if choice.index is None:
            title, unit = choice.table, ""
        elif choice.table == "force":
            title, unit = f"force {rig.forces[choice.index].name!r}", "N" if choice.key == "rms" else "Hz"
        else:
            title, unit = f"sensor {rig.sensors[choice.index].name!r}", rig.sensors[choice.index].unit
        lines.setdefault(title, []).append(f"{choice.key} = {choice.value:g} {unit}".rstrip())
    return [f"{title}: {', '.join(keys)}" for title, keys in lines.items()]


def _fitted(rig: Rig, recording: Path) -> Rig:
    from edgeforce.analysis.tuning.tuner import tune_rig, with_choices  # most runs need no optimiser
    from edgeforce.recordings.feed import RigFeed

    log.info("Fitting what the rig leaves out; `edgeforce tune` saves the result for later runs.")
    readers = logging.getLogger("edgeforce.recordings")
    readers.setLevel(logging.ERROR)  # the estimate's own pass through the file gives its warnings
    try:
        choices = tune_rig(rig, RigFeed(rig, recording).blocks(), refit=False)
    finally:
        readers.setLevel(logging.NOTSET)
    for line in choice_lines(rig, choices):
        print(f"fitted {line}")
    return with_choices(rig, choices)
