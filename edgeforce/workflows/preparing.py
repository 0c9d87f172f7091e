"""What `run` and `estimate` both do between the rig and the first sample."""

import logging
from functools import cache

from threadpoolctl import threadpool_limits

from edgeforce.analysis.check.verdict import judge
from edgeforce.errors import InputError
from edgeforce.estimators.base import Estimator
from edgeforce.estimators.problem import linear_problem
from edgeforce.numerics.compiled import on_first_compile
from edgeforce.rig.known_loads import with_load_readings
from edgeforce.rig.schema import Rig

log = logging.getLogger(__name__)


@cache
def announce_compiling() -> None:
    on_first_compile(
        lambda: log.info("Compiling the numerical kernels; later runs reuse them and start at once.")
    )


def prepare(rig: Rig) -> Estimator:
    """The rig's estimator, or the refusal that `check` would give."""
    announce_compiling()
    rig = with_load_readings(rig)
    with threadpool_limits(1):
        judgement = judge(rig, linear_problem(rig))
    if judgement.refusals:
        raise InputError(judgement.refusals[0])
    for warning in judgement.warnings:
        log.warning("%s", warning)
    assert judgement.estimator
    return judgement.estimator
