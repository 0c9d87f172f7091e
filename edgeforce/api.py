"""The way in for programs, and for the commands."""

from threadpoolctl import threadpool_limits

from edgeforce.estimators.base import Estimator
from edgeforce.estimators.registry import build_estimator
from edgeforce.rig.loading import with_estimator
from edgeforce.rig.schema import Rig


def make_estimator(rig: Rig, method: str | None = None, *, delay: float | None = None) -> Estimator:
    """An estimator for `rig`. `method` and `delay` (seconds) override the rig file's `[estimator]`."""
    # One thread is quicker on matrices this small, and gives the same gains whatever the number of cores.
    with threadpool_limits(1):
        return build_estimator(with_estimator(rig, method=method, delay=delay))
