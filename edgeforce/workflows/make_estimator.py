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
    """Build an estimator for a program that acquires its own samples.

    If the sensors cannot observe the forces, a warning is logged and every row gets the flag `Status.MISFIT`.

    Parameters
    ----------
    rig : Rig
        The rig, from `load_rig`. It must give each force's `rms` and `bandwidth` and each sensor's `noise`.
    method : str, optional
        Replaces the `method` in the rig's `[estimator]` table. The default there is "akf".
    delay : float, optional
        Replaces the rig's look-ahead, in s. More look-ahead gives a better estimate, but a later one.
    restoring : list of RestoringForce, optional
        Nonlinear forces to add to the structure. Only for the methods "srckf", "srckf-rls" and "ekf".

    Returns
    -------
    Estimator
        Give it blocks `(samples, sensors)` with `process`, or single samples `(sensors,)` with `step`.

    Raises
    ------
    InputError
        If the rig lacks a value that the estimator needs, or if the method is unknown or cannot be used with
        this rig.

    Examples
    --------
    `edgeforce init` writes the rig.toml of this example: a simulated cantilever.

    >>> import edgeforce
    >>> rig = edgeforce.load_rig("rig.toml")
    >>> import numpy as np
    >>> estimator = edgeforce.make_estimator(rig, delay=0.0)
    >>> estimator.process(np.zeros((100, 3))).forces.shape
    (100, 1)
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
