"""Chooses and builds a method. Each is imported only when it is used."""

import importlib

from edgeforce.estimators.base import Estimator
from edgeforce.rig.schema import Rig

_CLASSES = {
    "akf": "akf.AugmentedKalman",
}


def build_estimator(rig: Rig) -> Estimator:
    """The method that the rig's `[estimator]` table names."""
    module, name = _CLASSES[rig.estimator.method].split(".")
    estimator: Estimator = getattr(importlib.import_module(f"edgeforce.estimators.{module}"), name)(rig)
    return estimator
