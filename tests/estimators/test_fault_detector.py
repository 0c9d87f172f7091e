"""What the estimator notices of a wrong model or a bad sensor while it runs."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import edgeforce
from benchmarks.faults import silently_wrong
from benchmarks.support import imperfect, rigs
from edgeforce import Status
from edgeforce.analysis.error import relative_error
from edgeforce.estimators.guard_setup import new_guard
from edgeforce.estimators.guard_state import FAULT_CHECK, NO_EVENT, controls_of, state_of
from edgeforce.estimators.problem import linear_problem
from edgeforce.estimators.result import Layout
from edgeforce.estimators.window_filter import WindowFilter
from edgeforce.estimators.window_schedule import WindowSchedule
from edgeforce.numerics.riccati import steady_covariance
from edgeforce.rig.loading import rig_document
from edgeforce.simulation.simulator import Simulator


@cache
def girder(stiffness=1.0):
    return imperfect.record("girder", 0, stiffness=stiffness, seconds=40)


def loosened():
    readings = girder().readings.copy()
    readings[2000:5000, 1] *= 0.6
    return readings


def test_a_window_that_starts_in_motion_gives_white_innovations_and_the_force():
    record = girder()
    problem = linear_problem(record.typed)
    fit = WindowFilter(problem, np.ones(6, bool), 1)(record.readings[3000:3512] * problem.sensor_factors)
    assert 0.5 < fit.nis.mean() / 6 < 1.1
    assert relative_error(fit.forces[50:-50] * record.typed.forces[0].rms, record.forces[3050:3462]) < 3


def test_the_window_smoother_equals_one_large_least_squares_problem():
    problem = linear_problem(girder().typed)
    present, length = np.arange(6) != 2, 32
    readings = girder().readings[3000 : 3000 + length] * problem.sensor_factors
    fit = WindowFilter(problem, present, 1)(readings)

    # The joint Gaussian of all the window's states: the first has the settled covariance, and a wide part besides.
    transition, observation = problem.transition, problem.observation[present]
    first = steady_covariance(transition, observation, problem.noise) + 100 * np.eye(len(transition))
    powers = [np.linalg.matrix_power(transition, steps) for steps in range(length)]
    paths = np.block([[powers[k - j] * (k >= j) for j in range(length)] for k in range(length)])
    states = paths @ scipy.linalg.block_diag(first, *[problem.noise] * (length - 1)) @ paths.T
    seen = np.kron(np.eye(length), observation)
    weights = np.linalg.solve(seen @ states @ seen.T + np.eye(len(seen)), readings[:, present].ravel())
    smoothed = (states @ seen.T @ weights).reshape(length, -1)[:, problem.force_states]
    np.testing.assert_allclose(fit.forces, smoothed[:, :1], atol=1e-4)


@pytest.mark.parametrize(("states", "share_of_samples"), [(12, (0.99, 1.0)), (324, (0.18, 0.22))])
def test_alarms_without_end_keep_only_a_large_model_to_a_budget(states, share_of_samples):
    guard = new_guard(girder().typed, Layout(1, 0), 0)
    schedule, examined = WindowSchedule(256.0, (8, states), guard), 0
    while schedule.samples < 500_000:
        is_woken = controls_of(guard).fault_check_above < np.inf
        state_of(guard).event = FAULT_CHECK if is_woken else NO_EVENT
        window = schedule.take(np.zeros((1 if is_woken else schedule.room, 8)))
        if window is not None:
            examined += len(window)
            schedule.note_fit(2 * len(window))
            schedule.plan_next(has_suspect=False, is_watchful=False)
    assert share_of_samples[0] < examined / schedule.samples <= share_of_samples[1]


@pytest.mark.parametrize("method", ["akf", "enakf", "srckf"])
def test_a_wrong_stiffness_widens_the_band(method):
    record = imperfect.record("cantilever", 0, stiffness=0.98, seconds=3)
    result = rigs.estimate(rigs.changed(record.typed, estimator={"method": method}), record.readings)
    assert relative_error(result.forces, record.forces) > 10
    assert silently_wrong(record, result.forces, result.force_std, result.status) < 1
    assert np.mean(result.status > 0) < 0.5
    assert np.sqrt(np.mean(result.force_std**2)) < 2 * np.std(result.forces - record.forces)


def test_a_frequency_that_spoils_the_force_is_a_misfit_though_the_innovations_stay_small():
    record = imperfect.record("cantilever", 0, stiffness=0.92, seconds=3)
    sensors = [table | {"noise": 10 * table["noise"]} for table in rig_document(record.typed)["sensor"]]
    result = rigs.estimate(rigs.changed(record.typed, sensor=sensors), record.readings)
    assert relative_error(result.forces, record.forces) > 20 and np.nanmean(result.nis) < 1.5
    assert np.mean(result.status & Status.MISFIT > 0) > 0.7


def test_a_healthy_rig_is_left_alone():
    estimator = edgeforce.make_estimator(girder().typed)
    result = rigs.estimate(girder().typed, girder().readings, estimator)
    assert not result.status.any() and not estimator.isolations
    assert np.ptp(result.force_std[2000:-100]) < 0.1 * np.median(result.force_std)


def test_a_loose_gauge_is_named_left_out_and_taken_back():
    rig = girder().typed
    estimator = edgeforce.make_estimator(rig)
    result = rigs.estimate(rig, loosened(), estimator)
    out, back = estimator.isolations
    assert (out.sensor, out.is_out, back.sensor, back.is_out) == (1, True, 1, False)
    assert 2000 < out.sample < 3000 and 5000 < back.sample < 7000
    assert (
        np.all(result.status[out.sample : 5000] & Status.ISOLATED)
        and not result.status[back.sample + 100 :].any()
    )
    assert relative_error(result.forces[out.sample : 5000], girder().forces[out.sample : 5000]) < 4
    assert result.force_std[4500] > result.force_std[1500]


def test_where_the_others_do_not_suffice_rows_are_flagged():
    rig = rigs.changed(girder().typed, sensor=rig_document(girder().typed)["sensor"][:2])
    estimator = edgeforce.make_estimator(rig)
    assert np.all(rigs.estimate(rig, loosened()[:, :2], estimator).status[2200:5000] & Status.MISFIT)
    assert not estimator.isolations


def _isolated_after_a_gauge_loosens(places, noises):
    """The first gauge loosens. Returns the sensors that are left out, and the last row's status."""
    gauges = [
        {"name": f"g{index}", "kind": "strain", "at": at, "unit": "microstrain", "noise": noise}
        for index, (at, noise) in enumerate(zip(places, noises, strict=True))
    ]
    rig = rigs.changed(girder().typed, sensor=gauges)
    readings = Simulator(rig).take(4000).readings.copy()
    readings[2000:, 0] *= 0.6
    estimator = edgeforce.make_estimator(rig)
    status = estimator.process(readings).status[-1]
    return estimator.isolated, status


def test_a_loose_gauge_is_found_among_more_sensors_than_are_tried():
    places = girder().typed.structure.length * np.linspace(0.3, 0.9, 14)
    assert _isolated_after_a_gauge_loosens(places.tolist(), [0.5] * 14)[0] == [0]


def test_of_two_gauges_that_only_check_each_other_neither_is_blamed():
    at = 0.3 * girder().typed.structure.length
    isolated, status = _isolated_after_a_gauge_loosens([at, at, 2 * at], [0.5, 0.5, 500.0])
    assert not isolated and status & Status.MISFIT


def test_a_wrong_model_costs_no_sensor_its_place():
    estimator = edgeforce.make_estimator(girder(0.92).typed)
    estimator.process(girder(0.92).readings)
    assert not estimator.isolations


@settings(max_examples=8)
@given(cuts=st.lists(st.integers(0, 8000), max_size=12), tracks=st.booleans())
def test_blocking_changes_nothing(cuts, tracks):
    readings = loosened()
    readings[600, 0], readings[1200:1210, 2], readings[6000:7500, 4] = 1e4, np.nan, np.nan
    estimator = _estimator(tracks)
    whole = estimator.process(readings)._table
    estimator.reset()
    parts = []
    for block in np.split(readings, sorted(cuts)):
        parts.append(estimator.process(block)._table)
        estimator.finish()
    estimator.reset()
    np.testing.assert_array_equal(np.vstack(parts), whole)


@cache
def _estimator(tracks):
    return edgeforce.make_estimator(rigs.changed(girder().typed, tracking={}) if tracks else girder().typed)
