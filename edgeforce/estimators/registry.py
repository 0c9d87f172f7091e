"""The methods and their traits. Each is imported only when it is used."""

import importlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass

from threadpoolctl import threadpool_limits

from edgeforce.errors import InputError
from edgeforce.estimators.base import Estimator
from edgeforce.estimators.linear.dummies import with_dummy_sensors
from edgeforce.estimators.nonlinear.chain_limits import is_long_chain
from edgeforce.estimators.problem import Problem
from edgeforce.rig.schema import Rig
from edgeforce.structures.restoring import RestoringForce

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Method:
    """All that the rest of the package knows of a method."""

    home: str
    """Its class, below `edgeforce.estimators`. The constructor takes the rig, and perhaps its linear problem."""
    nonlinear: bool = False
    """Uses a structure's nonlinear terms, and takes `restoring`."""
    tracks_parameters: bool = False
    finds_bias: bool = False
    """Can estimate each sensor's bias."""
    with_look_ahead: str | None = None
    """For a method that cannot look ahead, its nearest relative that can."""
    is_fastest: bool = False
    takes_unknown_places: bool = False
    steps_long_chains: bool = False
    """Has a form whose cost grows more slowly with the length of a nonlinear chain."""


METHODS = {
    "akf": Method("linear.akf.AugmentedKalman", finds_bias=True, is_fastest=True, takes_unknown_places=True),
    "mvu": Method("linear.mvu.MinimumVarianceUnbiased", with_look_ahead="akf"),
    "gdf": Method("linear.gdf.GillijnsDeMoor", with_look_ahead="akf"),
    "dkf": Method("linear.dkf.DualKalman", with_look_ahead="akf"),
    "enakf": Method("linear.enakf.EnsembleKalman", finds_bias=True),
    "bayes": Method("linear.bayes.LearningKalman", with_look_ahead="akf"),
    "srckf": Method("nonlinear.srckf.CubatureKalman", nonlinear=True, steps_long_chains=True),
    "srckf-rls": Method("nonlinear.srckf_rls.CubatureLeastSquares", nonlinear=True, with_look_ahead="srckf"),
    "ekf": Method(
        "nonlinear.ekf.ExtendedKalman", nonlinear=True, tracks_parameters=True, steps_long_chains=True
    ),
}


def method_of(rig: Rig) -> Method:
    return METHODS[rig.estimator.method]


def build_estimator(
    rig: Rig, problem: Problem | None = None, restoring: Sequence[RestoringForce] = ()
) -> Estimator:
    """The method that the rig's `[estimator]` table names. `problem` spares building the rig's again."""
    method = method_of(rig)
    _review_request(rig, method, restoring)
    if rig.forces[0].is_roving:
        from edgeforce.estimators.hits.finder import HitFinder  # most rigs never need its kernel

        with threadpool_limits(1):
            return HitFinder(rig)
    module, name = method.home.rsplit(".", 1)
    if method.steps_long_chains and not restoring and is_long_chain(rig):
        module, name = "nonlinear.long_chain", "LongChainFilter"
    make = getattr(importlib.import_module(f"edgeforce.estimators.{module}"), name)
    extras = {"restoring": restoring} if restoring else {}
    dummies = rig.estimator.dummy_displacements
    # One thread is quicker on matrices this small, and gives the same gains whatever the number of cores.
    with threadpool_limits(1):
        estimator: Estimator = (
            make(with_dummy_sensors(rig), **extras) if dummies else make(rig, problem, **extras)
        )
    if dummies:
        estimator._feed_dummies(len(rig.forces))
        log.warning(
            "dummy displacements are on: they stop drift, and remove any real static or very slow load"
        )
    if rig.delay_samples and not estimator.delay:
        log.warning(
            'method "%s" cannot look ahead, so delay = %g is not used; each estimate is for its own instant',
            *(rig.estimator.method, rig.estimator.delay),
        )
    return estimator


def _review_request(rig: Rig, method: Method, restoring: Sequence[RestoringForce]) -> None:
    name = rig.estimator.method
    for force in rig.forces:
        if not (force.is_located or method.takes_unknown_places):
            raise InputError(f'method "{name}" needs to know where {force.name!r} acts; use method = "akf"')
    if rig.forces[0].is_roving and rig.estimator.dummy_displacements:
        raise InputError(
            "[estimator]: dummy_displacements has no effect on hits at unknown places; remove it"
        )
    if restoring and not method.nonlinear:
        raise InputError(f'method "{name}" is linear, and cannot use a restoring force; use method="srckf"')
    if rig.structure.is_nonlinear and not method.nonlinear:
        log.warning(
            'the structure is nonlinear, and method "%s" uses only its linear part; "srckf" uses all of it',
            name,
        )
    if rig.parameters and not method.tracks_parameters:
        log.warning(
            'method "%s" tracks no [[parameter]], and uses the values in [structure]; "ekf" tracks them', name
        )
