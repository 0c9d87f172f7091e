"""An estimator for a program that brings its own samples."""

import logging
from collections.abc import Sequence

from threadpoolctl import threadpool_limits

from edgeforce.analysis.check.observability import layout_problem
from edgeforce.errors import InputError
from edgeforce.estimators.base import Estimator
from edgeforce.estimators.problem import linear_problem
from edgeforce.estimators.registry import build_estimator
from edgeforce.estimators.status import Status
from edgeforce.rig.known_loads import with_load_readings
from edgeforce.rig.loading import with_estimator
from edgeforce.rig.schema import Rig
from edgeforce.structures.restoring import RestoringForce
from edgeforce.workflows.read import require_rig

log = logging.getLogger(__name__)


def make_estimator(
    rig: Rig,
    method: str | None = None,
    *,
    delay: float | None = None,
    restoring: Sequence[RestoringForce] = (),
) -> Estimator:
    """An estimator for `rig`. `method` and `delay` (seconds) override the rig file's `[estimator]`.

    `restoring` adds forces of your own to the structure, for the methods "srckf", "srckf-rls" and "ekf".
    For a layout that `check` refuses, it warns, and every row is flagged `MISFIT`.
    """
    require_rig(rig)
    rig = with_load_readings(with_estimator(rig, method=method, delay=delay))
    if not isinstance(restoring, Sequence) or not all(isinstance(own, RestoringForce) for own in restoring):
        raise InputError("restoring must be a list of edgeforce.RestoringForce(law, at)")
    with threadpool_limits(1):
        problem = linear_problem(rig)
        estimator = build_estimator(rig, problem, restoring)
        refusal = layout_problem(rig, problem)
    if refusal:
        log.warning("%s; until then every row is flagged as a misfit", refusal)
        estimator._flag_every_row(Status.MISFIT)
    return estimator
