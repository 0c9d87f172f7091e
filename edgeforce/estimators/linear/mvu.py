"""The minimum-variance unbiased filter without feedthrough, as Nguyen and others apply it to forces.

The force is in the state, and the unknown input is its increment, which reaches the sensors only through the
state. With every sensor present that is algebraically `gdf`. It differs in expecting the force to stay where
it was: it holds it through a gap, and sees a glitch sooner when the force is smooth.
"""

from edgeforce.estimators.linear.gain_rule import GainRuleFilter
from edgeforce.estimators.linear.unbiased import unbiased_problem
from edgeforce.estimators.priors import step_variance
from edgeforce.estimators.problem import Problem, linear_problem
from edgeforce.rig.schema import Rig


class MinimumVarianceUnbiased(GainRuleFilter):
    def __init__(self, rig: Rig, problem: Problem | None = None) -> None:
        problem = problem or linear_problem(rig)
        super().__init__(
            rig, unbiased_problem(rig, problem, 1.0, step_variance(rig.forces, 1 / rig.sample_rate))
        )
