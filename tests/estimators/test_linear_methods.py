"""Each linear method against something independent of it."""

from functools import cache

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

import edgeforce
from benchmarks.support import commands, rigs
from edgeforce import Status
from edgeforce.analysis.error import relative_error
from edgeforce.estimators.problem import linear_problem
from edgeforce.rig.loading import parse_rig
from edgeforce.simulation.simulator import Simulator
from edgeforce.structures.discrete import discrete_model


@cache
def two_forces():
    forces = [{"name": name, "at": at, "rms": 5.0, "bandwidth": 5.0} for name, at in (("a", 2), ("b", 4))]
    places = [("acceleration", 2), ("acceleration", 4), ("displacement", 1), ("displacement", 3)]
    rig = rigs.chain(model_error=0.0, outlier_gate=0.0, start="rest")
    rig = rigs.with_noise(rigs.changed(rig, force=forces, sensor=rigs.sensors(*places), virtual=[]), 0.01)
    return rig, Simulator(rig).take(3000)


@pytest.mark.parametrize("method", ["gdf", "mvu"])
def test_unbiased_filters_equal_an_augmented_filter_with_a_very_wide_white_prior(method):
    rig, truth = two_forces()
    model, wide = discrete_model(rig), np.diag([0.0] * 8 + [1e9] * 2)
    peer = KalmanFilter(10, 4)
    peer.F, peer.H = np.block([[model.a, model.b], [np.zeros((2, 10))]]), np.hstack([model.c, model.d])
    peer.P, peer.Q, peer.R = wide, wide, np.diag([sensor.noise**2 for sensor in rig.sensors])
    forces, stds = [], []
    for reading in truth.readings:
        peer.update(reading)
        forces.append(peer.x[8:, 0])
        stds.append(np.sqrt(np.diag(peer.P)[8:]))
        peer.predict()
    result = edgeforce.make_estimator(rig, method).process(truth.readings)
    assert len(np.unique(result.force_std[2000:], axis=0)) == 1  # constant gains are covered too
    np.testing.assert_allclose(result.forces, forces, atol=1e-5)
    np.testing.assert_allclose(result.force_std, stds, rtol=1e-4)


def test_the_first_rows_of_an_unbiased_filter_are_settling_and_no_misfit():
    rig = parse_rig(commands.example("chain", estimator={"method": "gdf"}))
    result = rigs.estimate(rig, Simulator(rig).take(600).readings[300:])
    useless = result.force_std[:, 0] > 1.2 * rig.forces[0].rms
    assert useless.any()
    np.testing.assert_array_equal(result.status, useless * Status.SETTLING)


def test_unbiased_filters_ignore_the_prior():
    rig, truth = two_forces()
    small, large = (
        edgeforce.make_estimator(rigs.changed(rig, force={"rms": rms}), "gdf").process(truth.readings).forces
        for rms in (2.0, 200.0)
    )
    np.testing.assert_allclose(small, large, atol=1e-6)


@pytest.mark.parametrize("method", ["gdf", "mvu", "dkf"])
def test_a_force_with_no_feedthrough_is_refused(method):
    rig = rigs.changed(
        rigs.chain(), force={"hold": "zero"}, sensor=rigs.sensors(("acceleration", 4), noise=0.1)
    )
    with pytest.raises(edgeforce.InputError, match=r"within one sample.*'push'"):
        edgeforce.make_estimator(rig, method)


def test_dkf_is_two_filters_in_turn():
    rig, truth = two_forces()
    estimator = edgeforce.make_estimator(rig, "dkf")
    problem, first = estimator.problem, estimator.problem.structure_states
    joined, of_state, of_force = problem.rule.fixed_gain, *np.hsplit(problem.observation, [first])
    force_gain = joined[first:]
    state_gain = joined[:first] @ np.linalg.inv(np.eye(4) - of_force @ force_gain)
    state, force, expected = np.zeros(first), np.zeros(4), []
    for reading in truth.readings * problem.sensor_factors:
        force = force + force_gain @ (reading - of_state @ state - of_force @ force)
        state = state + state_gain @ (reading - of_state @ state - of_force @ force)
        expected.append(5.0 * force[::2])
        state, force = np.split(problem.transition @ np.concatenate([state, force]), [first])
    result = estimator.process(truth.readings)
    np.testing.assert_allclose(result.forces, expected, atol=1e-5)


@pytest.mark.parametrize("delay", [0.0, 0.05])
def test_enakf_tends_to_akf(delay):
    rig = rigs.chain(delay=delay)
    readings = Simulator(rig).take(800).readings
    exact = rigs.estimate(rig, readings)
    gaps = []
    for members in (50, 500, 5000):
        result = rigs.estimate(rigs.changed(rig, estimator={"method": "enakf", "members": members}), readings)
        gaps.append(np.std((result.forces - exact.forces)[200:]) / exact.force_std[400, 0])
    assert gaps[0] > 2 * gaps[1] > 4 * gaps[2]  # the square root of ten is 3.2
    assert gaps[2] < 0.1
    np.testing.assert_allclose(result.force_std[200:], exact.force_std[200:], rtol=0.1)


@pytest.mark.parametrize(("members", "is_flagged"), [(30, True), (500, False)])
def test_too_small_an_ensemble_on_accelerometers_alone_is_flagged(members, is_flagged, caplog):
    rig = rigs.chain(method="enakf", members=members)
    rig = rigs.with_noise(
        rigs.changed(rig, sensor=rigs.sensors(("acceleration", 2), ("acceleration", 4))), 0.01
    )
    misfits = rigs.estimate(rig, Simulator(rig).take(400).readings).status & Status.MISFIT
    assert misfits.all() if is_flagged else not misfits.any()
    assert ("raise members" in caplog.text) == is_flagged


def test_enakf_follows_its_seed():
    readings = Simulator(rigs.chain()).take(100).readings
    first, again, other = (
        rigs.estimate(rigs.changed(rigs.chain(method="enakf"), estimator={"seed": seed}), readings).forces
        for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("stated_over_true", [0.1, 10.0])
def test_bayes_learns_the_noise(stated_over_true):
    rig = rigs.changed(
        rigs.chain(method="bayes", noise_floor=0.0), simulation={"noise_factor": 1 / stated_over_true}
    )
    truth = Simulator(rig).take(12000)
    estimator = edgeforce.make_estimator(rig)
    result = estimator.process(truth.readings)
    # The first sensor is at the force, where noise and a quick force look alike.
    np.testing.assert_allclose(estimator.levels[1:3] * stated_over_true, 1.0, rtol=0.15)
    assert 0.8 < result.nis[6000:].mean() < 1.2
    fixed = edgeforce.make_estimator(rig, "akf").process(truth.readings)
    learnt, unlearnt = (relative_error(r.forces[6000:], truth.forces[6000:]) for r in (result, fixed))
    assert learnt < unlearnt


def test_bayes_does_not_learn_away_a_shifted_zero():
    rig = rigs.changed(rigs.chain(method="bayes"), sensor=rigs.sensors(("acceleration", 2), noise=0.05))
    readings = Simulator(rig).take(8000).readings
    readings[4000:] += 0.2
    misfit = rigs.estimate(rig, readings).status & Status.MISFIT > 0
    assert not misfit[:4000].any()
    assert misfit[5500:].all()


@pytest.mark.parametrize("method", ["gdf", "mvu", "akf"])
def test_dummy_displacements_stop_drift(method):
    load = {"force": "push", "shape": "sine", "amplitude": 7.0, "frequency": 6.0}
    rig = rigs.changed(
        rigs.chain(method=method, start="rest"),
        force={"prior": "random-walk"},
        sensor=rigs.sensors(("acceleration", 2), noise=0.02),
        simulation={"load": [load]},
    )
    truth = Simulator(rig).take(20000)
    held = rigs.estimate(rigs.changed(rig, estimator={"dummy_displacements": True}), truth.readings)
    assert relative_error(rigs.estimate(rig, truth.readings).forces, truth.forces) > 100
    assert relative_error(held.forces, truth.forces) < 25
    assert not np.any(held.status & (Status.MISFIT | Status.MISSING))


def test_a_sensor_with_a_tiny_signal_gets_the_floor_of_its_kind():
    rig = rigs.cantilever(places=(0.2, 0.03, 0.479))
    factors = linear_problem(rig).sensor_factors
    assert rig.sensors[2].noise < 0.01 * rig.sensors[1].noise
    assert 1 / factors[2] > 3 * rig.sensors[2].noise
