"""What `run` and `estimate` both do between the rig and the first sample."""

import logging

from threadpoolctl import threadpool_limits

from edgeforce.analysis.check.verdict import judge
from edgeforce.errors import InputError
from edgeforce.estimators.base import Estimator
from edgeforce.estimators.problem import linear_problem
from edgeforce.rig.known_loads import with_load_readings
from edgeforce.rig.schema import Rig
from edgeforce.runtime.host import notify_of_compiling

log = logging.getLogger(__name__)


def prepare(rig: Rig) -> Estimator:
    """The rig's estimator, or the refusal that `check` would give."""
    notify_of_compiling()
    rig = with_load_readings(rig)
    with threadpool_limits(1):
        judgement = judge(rig, linear_problem(rig))
    if judgement.refusals:
        raise InputError(judgement.refusals[0])
    for warning in judgement.warnings:
        log.warning("%s", warning)
    assert judgement.estimator
    return judgement.estimator
