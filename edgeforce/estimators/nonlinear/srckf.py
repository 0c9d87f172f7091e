"""The square-root cubature Kalman filter of Arasaratnam and Haykin (2009), with the forces in its state."""

from collections.abc import Sequence

from edgeforce.estimators.nonlinear.problem import nonlinear_problem
from edgeforce.estimators.nonlinear.square_root import SquareRootFilter, Variant
from edgeforce.estimators.problem import Problem
from edgeforce.rig.schema import Rig
from edgeforce.structures.restoring import RestoringForce


class CubatureKalman(SquareRootFilter):
    def __init__(
        self, rig: Rig, linear: Problem | None = None, restoring: Sequence[RestoringForce] = ()
    ) -> None:
        super().__init__(rig, nonlinear_problem(rig, restoring, linear=linear), Variant(), restoring)
