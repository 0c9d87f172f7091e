"""A load above its prior is load; sensors that disagree are not. And what a virtual channel's band owns."""

from functools import cache

import numpy as np
import pytest
import scipy.stats

import edgeforce
from benchmarks.faults import silently_wrong
from benchmarks.monitoring import true_damage
from benchmarks.support import commands, imperfect, rigs, truths
from edgeforce import Status
from edgeforce.estimators.false_alarms import FALSE_ALARM_RATE, mean_square_limit
from edgeforce.estimators.linear.gains import steady_gains
from edgeforce.estimators.linear.load_directions import load_directions
from edgeforce.estimators.problem import linear_problem
from edgeforce.rig.loading import parse_rig, rig_document
from edgeforce.simulation.simulator import Simulator

BRIDGE = parse_rig(commands.example("bridge"))


@cache
def traffic(weight=0.0):
    return truths.girder_under_traffic(BRIDGE, 21, 60, more=[truths.lorry(30.0, 25.0, weight)], finer=4)


@pytest.mark.parametrize(("freedom", "within"), [(1, 0.16), (8, 0.05), (100, 0.005), (5000, 1e-4)])
def test_the_limit_is_the_chi_square_quantile(freedom, within):
    exact = scipy.stats.chi2.isf(FALSE_ALARM_RATE, freedom) / freedom
    assert exact <= mean_square_limit(freedom) < (1 + within) * exact


def test_a_load_shows_in_its_own_direction_and_leaks_as_predicted():
    problem = linear_problem(rigs.chain())
    gains, random = steady_gains(problem, 0), np.random.default_rng(0)
    rows, leak = load_directions(problem, gains, 1)
    own, error, innovations = problem.structure_states, np.zeros(len(problem.transition)), []
    for push in random.multivariate_normal([0, 0], problem.noise[own:, own:], 20_000):
        innovations.append(problem.observation @ error)
        error = problem.transition @ error - gains.predictor @ innovations[-1]
        error[own:] += push
    explained = np.sum((innovations @ rows.T) ** 2)
    rest = np.sum(innovations @ gains.precision * innovations) - explained
    assert len(rows) == 1 and rest / 2 / explained == pytest.approx(leak, rel=0.2) and leak < 0.05


@pytest.mark.parametrize("times", [3, 7])
def test_one_very_heavy_vehicle_is_estimated_and_not_flagged(times):
    usual = traffic()[1].max()
    readings, stress = traffic(times * 6.7e3 * usual)
    result, is_large = edgeforce.estimate(BRIDGE, readings), stress > usual
    assert stress.max() > 0.9 * times * usual and not result.status.any()
    assert result["weld"].max() == pytest.approx(stress.max(), rel=0.05)
    assert true_damage(result["weld"]) == pytest.approx(true_damage(stress), rel=0.1)
    error, std = (result["weld"] - stress)[is_large], result["weld_std"][is_large]
    assert np.mean(np.abs(error) < 2 * std) > 0.9 and np.median(std / stress[is_large]) < 0.04


@pytest.mark.parametrize(("sensor", "factor"), [(1, -1.0), (4, 9.81)])
def test_sensors_that_disagree_under_traffic_are_still_a_misfit(sensor, factor):
    readings, stress = traffic(1500e3)
    readings = readings * np.where(np.arange(6) == sensor, factor, 1.0)
    assert np.mean(rigs.estimate(BRIDGE, readings).status[stress > 10] & Status.MISFIT > 0) > 0.8


@cache
def overloaded():
    """The rig of the usual load; and a record in which that swells sevenfold."""
    usual = imperfect.record("cantilever", 1, seconds=2)
    swell = imperfect.record(
        "cantilever", 1, seconds=2, load=lambda t, f: f * (1 + 6 * np.clip(10 * (t - 0.5), 0, 1))
    )
    return usual.typed, swell


def test_a_force_of_seven_times_its_prior_widens_the_band_and_costs_no_flag_or_sensor():
    rig, record = overloaded()
    estimator = edgeforce.make_estimator(rig)
    result = rigs.estimate(rig, record.readings, estimator)
    assert np.mean(result.status > 0) < 0.01 and not np.any(result.status & Status.OUTLIER)
    assert not estimator.isolations
    assert silently_wrong(record, result.forces, result.force_std, result.status) < 0.5
    error, std = (result.forces - record.forces)[2000:-50], result.force_std[2000:-50]
    assert np.mean(np.abs(error) < 2 * std) > 0.9 and np.median(std) < 3 * error.std()


@pytest.mark.parametrize("method", ["mvu", "gdf", "dkf", "enakf", "bayes", "srckf", "ekf"])
def test_every_method_takes_a_large_force_for_a_force(method):
    rig = rigs.chain(method=method)
    truth = Simulator(rigs.changed(rig, force={"rms": 7 * rig.forces[0].rms})).take(3000)
    result = rigs.estimate(rig, truth.readings)
    error, std = (result.forces - truth.forces)[500:], result.force_std[500:]
    assert np.mean(result.status[500:] > 0) < 0.01
    assert np.mean(np.abs(error) < 2 * std) > 0.9 and np.median(std) < 0.05 * truth.forces.std()


def test_a_bad_gauge_cannot_hide_behind_a_large_force():
    rig, record = overloaded()
    status = rigs.estimate(rig, record.readings * [1.0, 0.8, 1.0]).status
    assert np.all(status[2000:] & (Status.MISFIT | Status.ISOLATED))


def test_with_no_spare_sensor_only_an_impossible_force_is_flagged():
    rig = rigs.chain()
    readings = Simulator(rig).take(2000).readings[:, 2:]
    rig = rigs.changed(rig, sensor=rig_document(rig)["sensor"][2:], estimator={"delay": 0.1})
    assert np.mean(rigs.estimate(rig, 5 * readings).status > 0) < 0.05
    assert np.all(rigs.estimate(rig, 1000 * readings).status[200:] & Status.MISFIT)


@pytest.mark.parametrize(
    ("modulus", "channel", "share"), [(210e9, "weld", 0.025), (35e9, "weld", 0.101), (210e9, "sag", 0.015)]
)
def test_a_virtual_band_owns_the_sensors_factors_and_the_modulus(modulus, channel, share):
    """A crawling load, so that little else is in the band."""
    rig = rigs.changed(BRIDGE, structure={"youngs_modulus": modulus})
    crawler = [truths.lorry(1.0, 2.0, 1000e3 * modulus / 210e9)]
    random = np.random.default_rng(0)
    clean = truths.girder_response(rig, crawler, random, 8, modulus=modulus / 210e9, finer=2)[0]
    result = edgeforce.estimate(rig, truths.noisy(random, clean, rig))
    assert result[f"{channel}_std"][1400] / abs(result[channel][1400]) == pytest.approx(share, rel=0.15)
