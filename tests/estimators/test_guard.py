"""Glitches, impacts, misfit and divergence, for the linear methods."""

from functools import cache

import numpy as np
import pytest

import edgeforce
from benchmarks.support import rigs
from edgeforce import Status
from edgeforce.simulation.simulator import Simulator

METHODS = ("akf", "mvu", "gdf", "dkf", "enakf", "bayes")
every_method = pytest.mark.parametrize("method", METHODS)
with_and_without_delay = pytest.mark.parametrize(
    ("method", "delay"), [*((method, 0.0) for method in METHODS), ("akf", 0.05), ("enakf", 0.05)]
)


@cache
def calm():
    rig = rigs.chain()
    return rig, Simulator(rig).take(3000)


def using(rig, method, **settings):
    return rigs.changed(rig, estimator={"method": method} | settings)


@with_and_without_delay
@pytest.mark.parametrize("sensors", [[0], [1], [2], [0, 1, 2]])
@pytest.mark.parametrize("at", [700, 2500])
def test_a_spike_is_set_aside(method, delay, sensors, at):
    rig, truth = calm()
    rig = using(rig, method, delay=delay)
    spiked = truth.readings.copy()
    spiked[at, sensors] += 50 * spiked[:, sensors].std(axis=0)
    clean, result = rigs.estimate(rig, truth.readings), rigs.estimate(rig, spiked)
    harm = np.abs(result.forces - clean.forces)[:, 0] / rig.forces[0].rms
    assert np.flatnonzero(result.status & (Status.OUTLIER | Status.SURPRISE)).tolist() == [at]
    # With no look-ahead, a jump that a force could have made is passed on in its own row, flagged.
    assert np.delete(harm, at).max() < 0.3
    assert harm[at] < 3 or (sensors == [0] and not delay and result.status[at] & Status.SURPRISE)


@with_and_without_delay
@pytest.mark.parametrize("width", [2, 4, 12])
def test_an_impact_is_kept(method, delay, width):
    rig = using(calm()[0], method, delay=delay)
    loads = [
        {"force": "push", "shape": "random", "amplitude": 5.0, "frequency": 5.0},
        {"force": "push", "shape": "impulse", "amplitude": 300.0, "start": 8.0, "duration": width / 200},
    ]
    truth = Simulator(rigs.changed(rig, simulation={"load": loads})).take(2000)
    gated, ungated = (
        rigs.estimate(using(rig, method, outlier_gate=gate), truth.readings) for gate in (8.0, 0.0)
    )
    assert np.any(gated.status[1600:1603] & Status.SURPRISE)
    assert not np.any(gated.status & (Status.OUTLIER | Status.RESTARTED))
    # With a delay, the one row that falls due as the impact starts does without that sample.
    differing = np.flatnonzero(gated.forces != ungated.forces).tolist()
    assert differing == ([1601 - round(delay * 200)] if delay else [])


@every_method
def test_a_changed_structure_raises_misfit(method):
    rig, before = calm()
    after = Simulator(rigs.changed(rig, structure={"springs": [1000.0, 900.0, 500.0, 800.0]})).take(5000)
    blend = np.clip(np.arange(3000) / 200 - 7.5, 0, 1)[:, None]  # no jump to give it away
    readings = (1 - blend) * before.readings + blend * after.readings[:3000]
    misfit = rigs.estimate(using(rig, method), readings).status & Status.MISFIT > 0
    assert not misfit[500:1500].any()
    assert misfit[1700:2200].mean() > 0.9


@every_method
def test_divergence_is_flagged_and_restarted(method):
    rig, truth = calm()
    readings = truth.readings.copy()
    readings[1000:1020] = 1e25 * np.random.default_rng(0).standard_normal((20, 3))
    result = rigs.estimate(using(rig, method), readings)
    assert np.any(result.status[1000:1030] & Status.RESTARTED)
    wrong = ~(np.abs(result.forces - truth.forces) < rig.forces[0].rms + 4 * result.force_std)[:, 0]
    assert result.status[wrong].all()
    assert rigs.has_recovered(using(rig, method), truth, result)
    assert not result.status[2500:].any()


@every_method
def test_nonsense_that_outlasts_a_restart_stays_flagged(method):
    readings = np.random.default_rng(0).standard_normal((1500, 3)) * np.logspace(0, 12, 1500)[:, None]
    status = rigs.estimate(using(calm()[0], method), readings).status
    assert np.any(status & Status.RESTARTED)
    assert status[100:].all()


@pytest.mark.parametrize("method", ["mvu", "gdf"])
def test_drift_is_never_passed_as_sound(method):
    rig = using(
        rigs.changed(calm()[0], sensor=rigs.sensors(("acceleration", 2), noise=0.1)), method, start="rest"
    )
    truth = Simulator(rig).take(40000)
    result = rigs.estimate(rig, truth.readings)
    error = np.abs(result.forces - truth.forces)[:, 0] / rig.forces[0].rms
    assert np.nanmax(error) > 10
    assert 0 < error[result.status == 0].max() < 4


@every_method
def test_a_slow_blow_up_that_fits_the_sensors_is_flagged(method):
    """A creeping displacement sensor looks just like a growing static load."""
    rig, truth = calm()
    readings = truth.readings.copy()
    readings[:, 2] += 1e-4 * np.exp(np.arange(3000) / 300)
    result = rigs.estimate(using(rig, method), readings)
    error = np.abs(result.forces - truth.forces)[:, 0] / rig.forces[0].rms
    assert np.nanmax(error) > 20
    assert error[result.status == 0].max() < 10


def test_a_gate_of_zero_is_off():
    rig, truth = calm()
    readings = truth.readings[:1000].copy()
    readings[700, 1] += 1000.0
    result = edgeforce.make_estimator(using(rig, "akf", outlier_gate=0.0)).process(readings)
    assert not np.any(result.status & Status.OUTLIER)
    assert np.any(result.status & Status.SURPRISE)  # it is let in, but not in silence


def test_a_filter_that_would_restart_for_ever_is_refused():
    rig = rigs.changed(
        calm()[0],
        force={"prior": "random-walk", "bandwidth": 1e5},
        sensor=rigs.sensors(("acceleration", 4), noise=100.0),
    )
    with pytest.raises(edgeforce.InputError, match="a thousand times"):
        edgeforce.make_estimator(rig)
