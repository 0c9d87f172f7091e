"""The way in for programs, and for the commands."""

import logging
from collections.abc import Sequence

from threadpoolctl import threadpool_limits

from edgeforce.errors import InputError
from edgeforce.estimators.base import Estimator
from edgeforce.estimators.registry import build_estimator
from edgeforce.rig.loading import with_estimator
from edgeforce.rig.schema import Rig
from edgeforce.structures.restoring import RestoringForce

log = logging.getLogger(__name__)

_NONLINEAR_METHODS = ("srckf", "srckf-rls", "ekf")


def make_estimator(
    rig: Rig,
    method: str | None = None,
    *,
    delay: float | None = None,
    restoring: Sequence[RestoringForce] = (),
) -> Estimator:
    """An estimator for `rig`. `method` and `delay` (seconds) override the rig file's `[estimator]`.

    `restoring` adds forces of your own to the structure, for the methods "srckf", "srckf-rls" and "ekf".
    """
    if not isinstance(rig, Rig):
        raise InputError(f"the rig is a {type(rig).__name__}; give what edgeforce.load_rig(path) returns")
    rig = with_estimator(rig, method=method, delay=delay)
    method = rig.estimator.method
    if not isinstance(restoring, Sequence) or not all(isinstance(own, RestoringForce) for own in restoring):
        raise InputError("restoring must be a list of edgeforce.RestoringForce(law, at)")
    if restoring and method not in _NONLINEAR_METHODS:
        raise InputError(f'method "{method}" is linear, and cannot use a restoring force; use method="srckf"')
    if rig.structure.is_nonlinear and method not in _NONLINEAR_METHODS:
        log.warning(
            'the structure is nonlinear, and method "%s" uses only its linear part; "srckf" uses all of it',
            method,
        )
    if rig.parameters and method != "ekf":
        log.warning(
            'method "%s" tracks no [[parameter]], and uses the values in [structure]; "ekf" tracks them',
            method,
        )
    # One thread is quicker on matrices this small, and gives the same gains whatever the number of cores.
    with threadpool_limits(1):
        return build_estimator(rig, restoring=restoring) if restoring else build_estimator(rig)
