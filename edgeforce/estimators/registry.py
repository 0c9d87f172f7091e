"""The methods and their traits. Each is imported only when it is used."""

import importlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from edgeforce.errors import InputError
from edgeforce.estimators.base import Estimator
from edgeforce.estimators.fault_detector import FaultDetector
from edgeforce.estimators.heat import HeatCompensation
from edgeforce.estimators.inputs import Inputs
from edgeforce.estimators.linear.dummies import with_dummy_sensors
from edgeforce.estimators.linear.sensor_bias import drift_of, with_speed_states
from edgeforce.estimators.nonlinear.chain_limits import is_long_chain
from edgeforce.estimators.problem import Problem, drifts, linear_problem
from edgeforce.estimators.shifting import ShiftedProblems
from edgeforce.estimators.taught import taught_channels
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
    tracked_home: str | None = None
    """Its class where the rig has `[tracking]`."""
    takes_unknown_places: bool = False
    steps_long_chains: bool = False
    """Has a form whose cost grows more slowly with the length of a nonlinear chain."""


METHODS = {
    "akf": Method(
        "linear.akf.AugmentedKalman",
        finds_bias=True,
        is_fastest=True,
        tracked_home="linear.tracking.TrackedKalman",
        takes_unknown_places=True,
    ),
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


def is_tracked(rig: Rig) -> bool:
    is_able = method_of(rig).tracked_home and not (
        rig.estimator.dummy_displacements or rig.forces[0].is_roving
    )
    return bool(rig.tracking and is_able)


def with_bands_for_method(rig: Rig) -> Rig:
    """`tune` raises a force's `band` where its prior understates the load. That is for the methods that look ahead:
    the others ignore the prior, or learn it."""
    if not (rig.fit and method_of(rig).with_look_ahead):
        return rig
    channels = {
        name: own.model_copy(update={"band": 1.0, "filter_std": own.filter_std / own.band})
        for name, own in rig.fit.channels.items()
        if own.filter_std and own.band > 1
    }
    fit = rig.fit.model_copy(update={"channels": rig.fit.channels | channels})
    return rig.model_copy(update={"fit": fit})


def build_estimator(
    rig: Rig, problem: Problem | None = None, restoring: Sequence[RestoringForce] = ()
) -> Estimator:
    """The method that the rig's `[estimator]` table names. `problem` spares building the rig's again."""
    method, rig = method_of(rig), with_bands_for_method(rig)
    _review_request(rig, method, restoring)
    if rig.forces[0].is_roving:
        from edgeforce.estimators.hits.finder import HitFinder  # most rigs never need its kernel

        with threadpool_limits(1):
            finder = HitFinder(rig)
        finder._equip(_inputs_of(rig), np.zeros(1), None)
        return finder
    module, name = ((is_tracked(rig) and method.tracked_home) or method.home).rsplit(".", 1)
    if method.steps_long_chains and not restoring and is_long_chain(rig):
        module, name = "nonlinear.long_chain", "LongChainFilter"
    make = getattr(importlib.import_module(f"edgeforce.estimators.{module}"), name)
    problem = problem or linear_problem(rig)
    if not method.finds_bias:
        problem = with_speed_states(rig, problem)
    extras = {"restoring": restoring} if restoring else {}
    dummies = rig.estimator.dummy_displacements
    # One thread is quicker on matrices this small, and gives the same gains whatever the number of cores.
    with threadpool_limits(1):
        estimator: Estimator = (
            make(with_dummy_sensors(rig), **extras) if dummies else make(rig, problem, **extras)
        )
        _equip(
            estimator, rig, problem, is_linear=not (restoring or rig.structure.is_nonlinear or rig.parameters)
        )
    if dummies:
        log.warning(
            "dummy displacements are on: they stop drift, and remove any real static or very slow load"
        )
    if rig.delay_samples and not estimator.delay:
        log.warning(
            'method "%s" cannot look ahead, so delay = %g is not used; each estimate is for its own instant',
            *(rig.estimator.method, rig.estimator.delay),
        )
    return estimator


def _inputs_of(rig: Rig) -> Inputs:
    dummies = len(rig.forces) * rig.estimator.dummy_displacements
    return Inputs(rig.sensors, HeatCompensation(rig) if rig.thermometer_names else None, dummies)


def _equip(estimator: Estimator, rig: Rig, problem: Problem, is_linear: bool) -> None:
    inputs = _inputs_of(rig)
    drift, detector = drift_of(rig, problem)[1], None
    if method_of(rig).finds_bias:
        problem = getattr(estimator, "_problem", problem)
    if is_linear and not inputs.dummies and not drifts(problem, problem.settled):
        detector = FaultDetector(
            rig, ShiftedProblems(rig, problem), estimator._guard, judges_frequencies=not is_tracked(rig)
        )
    estimator._taught = taught_channels(rig, estimator._layout, estimator.delay)
    estimator._equip(inputs, drift, detector)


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
    if rig.tracking and not is_tracked(rig):
        log.warning(
            '[tracking] is not used: it needs method = "akf", no dummy displacements, and no hits of unknown place'
        )
    _warn_of_changed_channels(rig)


def _warn_of_changed_channels(rig: Rig) -> None:
    """A fit knows its channels by name, so one that is renamed loses its correction and its band. And the bands are
    those of all the sensors together."""
    sensors = [sensor.name for sensor in rig.sensors]
    estimated = [f.name for f in rig.forces if f.is_located] + [virtual.name for virtual in rig.virtuals]
    tables = (
        ("correction.sensors", rig.correction.sensors if rig.correction else {}, sensors),
        ("fit.channels", rig.fit.channels if rig.fit else {}, estimated),
    )
    for title, fitted, names in tables:
        gone = [name for name in fitted if name not in names]
        new = [name for name in names if name not in fitted]
        if gone and new:
            log.warning(
                "[%s] is for %r, and has nothing on %r, so the estimates may be outside their bands; "
                "give the old name back, or run `edgeforce tune` again",
                *(title, gone[0], new[0]),
            )
        elif gone and names is sensors and rig.fit and not rig.known_loads:
            log.warning(
                "the rig was fitted with sensor %r, so its bands may now be too narrow; run `edgeforce tune` again",
                gone[0],
            )
