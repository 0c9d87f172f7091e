"""Gillijns and De Moor's filter with direct feedthrough (2007): each sample's force is an unknown of its own."""

import numpy as np

from edgeforce.estimators.prescribed import PrescribedGain
from edgeforce.estimators.problem import linear_problem
from edgeforce.estimators.unbiased import unbiased_problem
from edgeforce.rig.schema import Rig


class GillijnsDeMoor(PrescribedGain):
    def __init__(self, rig: Rig) -> None:
        super().__init__(rig, unbiased_problem(rig, linear_problem(rig), 0.0, np.ones(len(rig.forces))))
