"""`calibrate` for a moving load: influence lines from the passages of a known vehicle."""

from collections.abc import Sequence

from edgeforce.errors import InputError
from edgeforce.rig.schema import Rig
from edgeforce.workflows.read import Data


def calibrate_influence(rig: Rig, records: Sequence[Data], band: object, sample_rate: float | None) -> Rig:
    raise InputError("influence lines cannot be calibrated yet")
