"""The square-root cubature Kalman filter of Arasaratnam and Haykin (2009), with the forces in its state."""

from collections.abc import Sequence

from edgeforce.estimators.nonlinear_problem import nonlinear_problem
from edgeforce.estimators.square_root import SquareRootFilter, Variant
from edgeforce.rig.schema import Rig
from edgeforce.structures.restoring import RestoringForce


class CubatureKalman(SquareRootFilter):
    def __init__(self, rig: Rig, restoring: Sequence[RestoringForce] = ()) -> None:
        super().__init__(rig, nonlinear_problem(rig, restoring), Variant(), restoring)
