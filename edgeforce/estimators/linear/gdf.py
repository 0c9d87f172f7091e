"""Gillijns and De Moor's filter with direct feedthrough (2007): each sample's force is an unknown of its own."""

import numpy as np

from edgeforce.estimators.linear.gain_rule import GainRuleFilter
from edgeforce.estimators.linear.unbiased import unbiased_problem
from edgeforce.estimators.problem import Problem, linear_problem
from edgeforce.rig.schema import Rig


class GillijnsDeMoor(GainRuleFilter):
    def __init__(self, rig: Rig, problem: Problem | None = None) -> None:
        super().__init__(
            rig, unbiased_problem(rig, problem or linear_problem(rig), 0.0, np.ones(len(rig.forces)))
        )
