"""Chooses and builds a method. Each is imported only when it is used."""

import importlib
import logging

from edgeforce.estimators.base import Estimator
from edgeforce.estimators.dummies import with_dummy_sensors
from edgeforce.rig.schema import Rig

log = logging.getLogger(__name__)

_CLASSES = {
    "akf": "akf.AugmentedKalman",
    "mvu": "mvu.MinimumVarianceUnbiased",
    "gdf": "gdf.GillijnsDeMoor",
    "dkf": "dkf.DualKalman",
    "enakf": "enakf.EnsembleKalman",
    "bayes": "bayes.LearningKalman",
    "srckf": "srckf.CubatureKalman",
    "srckf-rls": "srckf_rls.CubatureLeastSquares",
    "ekf": "ekf.ExtendedKalman",
}


def build_estimator(rig: Rig, **extras: object) -> Estimator:
    """The method that the rig's `[estimator]` table names; `extras` go to its constructor."""
    module, name = _CLASSES[rig.estimator.method].split(".")
    method = getattr(importlib.import_module(f"edgeforce.estimators.{module}"), name)
    dummies = rig.estimator.dummy_displacements
    estimator: Estimator = method(with_dummy_sensors(rig) if dummies else rig, **extras)
    if dummies:
        estimator._read_zeros(len(rig.forces))
        log.warning(
            "dummy displacements are on: they stop drift, and remove any real static or very slow load"
        )
    if rig.delay_samples and not estimator.delay:
        log.warning(
            'method "%s" cannot look ahead, so delay = %g is not used; each estimate is for its own instant',
            *(rig.estimator.method, rig.estimator.delay),
        )
    return estimator
