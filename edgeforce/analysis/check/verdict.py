"""Whether a rig can work, and how well: what `check` reports, and what `run` and `estimate` insist on."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from edgeforce.analysis.check.observability import layout_problem, may_be_equivalent, sees_static_load
from edgeforce.analysis.check.prediction import Prediction, predict, result_names, useful_delay
from edgeforce.errors import InputError
from edgeforce.estimators.base import Estimator
from edgeforce.estimators.linear.gain_rule import GainRuleFilter
from edgeforce.estimators.problem import Problem
from edgeforce.estimators.registry import build_estimator, method_of
from edgeforce.rig.schema import Rig

_POOR = 50.0  # percent: a larger predicted error gets a warning
_USELESS = 100.0  # percent: worse than an estimate of zero


@dataclass
class Judgement:
    refusals: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    estimator: Estimator | None = None
    stability: Literal["stable", "drifts"] | None = None
    prediction: Prediction | None = None
    """Of the rig's method; the last row is for the delay that it uses."""


def judge(rig: Rig, problem: Problem) -> Judgement:
    """`problem` is the rig's. The estimator is built unless the layout is refused."""
    refusal = layout_problem(rig, problem)
    if refusal:
        return Judgement([refusal])
    try:
        estimator = build_estimator(rig, problem)
    except InputError as error:
        return Judgement([str(error)])
    poor = (
        [f"every row is flagged, because {rig.fit.reason or 'the fit is poor'}"]
        if rig.fit and rig.fit.verdict == "poor"
        else []
    )
    if not result_names(rig):
        return Judgement([], poor, estimator, "stable")
    method = rig.estimator.method
    method_problem = estimator.problem if isinstance(estimator, GainRuleFilter) else problem
    verdict = Judgement([], poor, estimator, "stable", predict(rig, method_problem, estimator.delay))
    assert verdict.prediction
    errors = verdict.prediction.exact[-1]
    worst = errors.max()
    name = result_names(rig)[int(np.argmax(errors))]
    if worst == np.inf or _walks_unseen(rig, problem):
        verdict.stability, verdict.prediction = "drifts", None
        verdict.warnings.append(
            f'method "{method}" will drift, because no sensor sees a static load; add a strain or displacement '
            'sensor for each force, set dummy_displacements = true, or use method = "akf" with prior = "smooth"'
        )
    elif rig.estimator.dummy_displacements:
        verdict.prediction = None  # it depends on how slow the real force is
    elif worst > _USELESS and method_problem is not problem:
        verdict.refusals.append(
            f'method "{method}" would magnify the noise to an error of {worst:.0f} % in {name!r}; '
            'put an accelerometer where that force acts, or use method = "akf" with a delay'
        )
    elif worst > _POOR and not may_be_equivalent(rig):
        verdict.warnings.append(
            f"expect an error of about {worst:.0f} % in {name!r}; {_remedy(rig, problem, worst)}"
        )
    return verdict


def _walks_unseen(rig: Rig, problem: Problem) -> bool:
    walks = [force.prior == "random-walk" and not rig.estimator.dummy_displacements for force in rig.forces]
    return any(walks) and not np.array(sees_static_load(rig, problem))[walks].all()


def _remedy(rig: Rig, problem: Problem, error: float) -> str:
    ahead = predict(rig, problem, useful_delay(rig, problem))
    best = ahead.exact[ahead.recommended].max()
    if best > 0.8 * error:
        return (
            "put a sensor nearer to it, use a sensor with less noise, "
            "or lower `bandwidth` if the real force is slower"
        )
    other = method_of(rig).with_look_ahead
    method = f'method = "{other}" and ' if other else ""
    return f"{method}delay = {ahead.recommended / rig.sample_rate:.4g} in [estimator] would give {best:.2g} %"
