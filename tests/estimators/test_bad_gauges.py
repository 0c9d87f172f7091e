"""Spikes of several samples, and a gauge that loses its factor, where the load may act anywhere."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import edgeforce
from benchmarks.monitoring import true_damage
from benchmarks.support import commands, rigs, truths
from edgeforce import Status
from edgeforce.rig.loading import parse_rig, rig_document
from edgeforce.simulation.simulator import Simulator

BRIDGE = parse_rig(commands.example("bridge"))
RATE, FALL = 200, 24_000
SAMPLES_A_VEHICLE = 3 * RATE


@cache
def traffic():
    return truths.girder_under_traffic(BRIDGE, 22, 400, finer=2)


@cache
def estimator(delay):
    return edgeforce.make_estimator(rigs.changed(BRIDGE, estimator={"delay": delay}))


def estimated(readings, delay=0.1):
    estimator(delay).reset()
    return rigs.estimate(BRIDGE, readings, estimator(delay))


@settings(max_examples=25, derandomize=True)
@given(
    gauge=st.integers(0, 3),
    at=st.integers(1500, 3800),
    length=st.integers(1, 60),
    size=st.sampled_from([-3000.0, 300.0, 3000.0]),
    delay=st.sampled_from([0.0, 0.1]),
)
def test_a_spike_under_traffic_is_set_aside_in_all_its_rows_and_no_others(gauge, at, length, size, delay):
    readings, stress = (part[:4000].copy() for part in traffic())
    readings[at : at + length, gauge] += size
    result = estimated(readings, delay)
    assert np.flatnonzero(result.status).tolist() == list(range(at, at + length))
    assert np.all(result.status[at : at + length] == Status.OUTLIER)
    assert np.abs(result.virtuals[:, 0] - stress).max() < 0.15 * stress.max()


@pytest.mark.parametrize(("size", "length", "delay"), [(2000.0, 3, 0.1), (-300.0, 12, 0.1), (2000.0, 3, 0.0)])
def test_a_burst_on_every_sensor_at_once_is_set_aside_under_traffic(size, length, delay):
    readings, stress = (part[:4000].copy() for part in traffic())
    readings[2500 : 2500 + length] += size * np.array([1, 1, 1, 1, 0.01, 0.01])
    result = estimated(readings, delay)
    assert np.flatnonzero(result.status).tolist() == list(range(2500, 2500 + length))
    assert np.abs(result.virtuals[:, 0] - stress).max() < 0.15 * stress.max()


def test_a_heavy_vehicle_that_a_spliced_record_meets_in_mid_span_is_no_burst():
    readings, stress = (part[:6000] for part in traffic())
    peak = 2000 + int(stress[2000:5000].argmax())
    spliced = np.vstack([readings[: 1000 + stress[1000:2000].argmin()], 5 * readings[peak - RATE // 4 :]])
    result = estimated(spliced)
    at = len(spliced) - len(readings) + peak
    assert result.virtuals[at, 0] == pytest.approx(5 * stress[peak], rel=0.1)


@pytest.mark.parametrize(
    ("method", "delay"), [("akf", 0.05), ("akf", 0), ("gdf", 0), ("bayes", 0), ("srckf", 0)]
)
@pytest.mark.parametrize(("sensor", "length"), [(1, 3), (2, 30)])
def test_a_long_spike_is_set_aside_where_the_force_has_a_known_place(method, delay, sensor, length):
    rig = rigs.chain(method=method, delay=delay)
    truth = Simulator(rig).take(2000)
    truth.readings[1500 : 1500 + length, sensor] += 20 * truth.readings[:, sensor].std()
    result = rigs.estimate(rig, truth.readings)
    assert np.flatnonzero(result.status & Status.OUTLIER).tolist() == list(range(1500, 1500 + length))
    assert np.abs(result.forces - truth.forces)[1400:1700].max() < 0.3 * rig.forces[0].rms


def test_a_spike_is_set_aside_while_the_frequencies_are_tracked():
    readings, stress = (part[:6000].copy() for part in traffic())
    readings[4000:4030, 2] += 3000.0
    result = rigs.estimate(rigs.changed(BRIDGE, tracking={}), readings)
    assert np.flatnonzero(result.status).tolist() == list(range(4000, 4030))
    assert np.abs(result.virtuals[:, 0] - stress).max() < 0.15 * stress.max()


def test_a_gauge_that_steps_under_traffic_is_left_out_until_it_returns():
    readings, stress = (part[:12_000].copy() for part in traffic())
    readings[2000:8000, 1] += 3000.0
    result = estimated(readings)
    assert np.all(result.status[2000:8000] & (Status.OUTLIER | Status.ISOLATED))
    assert not np.any(result.status[4500:] & Status.OUTLIER) and not result.status[11_000:].any()
    assert np.abs(result.virtuals[:, 0] - stress).max() < 0.15 * stress.max()


@pytest.mark.parametrize(("gauge", "factor"), [(1, 0.8), (2, 0.6), (0, 0.3), (3, 1.5)])
def test_a_gauge_that_changes_under_traffic_is_named_within_50_vehicles_and_taken_back(gauge, factor):
    readings, stress = (part.copy() for part in traffic())
    readings[FALL:54_000, gauge] *= factor
    estimator(0.1).isolations.clear()
    result = estimated(readings)
    out, back = estimator(0.1).isolations
    assert (out.sensor, out.is_out, back.sensor, back.is_out) == (gauge, True, gauge, False)
    assert FALL < out.sample < FALL + 50 * SAMPLES_A_VEHICLE and back.sample > 54_000
    weld, std, stress = (
        part[out.sample :] for part in (result.virtuals[:, 0], result.virtual_std[:, 0], stress)
    )
    assert true_damage(weld) == pytest.approx(true_damage(stress), rel=0.25)
    assert np.mean(np.abs(weld - stress) < 2 * std) > 0.9 and np.median((std / stress)[stress > 10]) < 0.1


def with_two_gauges():
    kept = [1, 2, 4, 5]
    rig = rigs.changed(BRIDGE, sensor=[rig_document(BRIDGE)["sensor"][at] for at in kept])
    return rig, traffic()[0][:, kept], traffic()[1]


def test_of_two_gauges_one_that_steps_is_left_out():
    rig, readings, stress = with_two_gauges()
    readings[2000:, 1] += 500.0
    result = rigs.estimate(rig, readings[:12_000])
    assert np.all(result.status[2000:] & (Status.OUTLIER | Status.ISOLATED))
    assert result.virtuals[:, 0].max() == pytest.approx(stress[:12_000].max(), rel=0.15)


def test_of_two_gauges_neither_can_be_blamed_so_the_band_owns_the_change_and_rows_are_flagged():
    rig, readings, stress = with_two_gauges()
    readings[FALL:, 1] *= 0.6
    pair = edgeforce.make_estimator(rig)
    result = rigs.estimate(rig, readings, pair)
    error, std = result.virtuals[:, 0] - stress, result.virtual_std[:, 0]
    early, late = ((stress > 10) & rows for rows in (np.arange(80_000) < FALL, np.arange(80_000) > 40_000))
    assert not pair.isolations and np.median(std[early] / stress[early]) < 0.08
    assert np.mean(np.abs(error[late]) < 2 * std[late]) > 0.9 and np.median(std[late]) < 1.5 * np.median(
        -error[late]
    )
    assert not result.status[: FALL - RATE].any()
    assert np.all(result.status[FALL + 50 * SAMPLES_A_VEHICLE :] & Status.MISFIT)


def test_changing_traffic_names_no_gauge():
    random = np.random.default_rng(5)
    vehicles = [*truths.mixed_traffic(random, 900, spell=150.0), truths.lorry(500.0, -15.0, 1500e3)]
    clean = truths.girder_response(BRIDGE, vehicles, random, 900, finer=2)[0]
    estimator(0.1).isolations.clear()
    status = estimated(truths.noisy(random, clean, BRIDGE)).status
    assert not estimator(0.1).isolations and np.mean(status > 0) < 0.002


def test_wind_that_stops_ringing_a_tower_names_no_gauge():
    tower, spells = parse_rig(commands.example("tower")), []
    for frequency in (0.8, 0.1):
        wind = {"force": "wind", "shape": "random", "amplitude": 100e3, "frequency": frequency}
        spells.append(Simulator(rigs.changed(tower, simulation={"load": [wind]})).take(70_000).readings)
    watched = edgeforce.make_estimator(tower)
    watched.process(np.vstack(spells))
    assert not watched.isolations


@settings(max_examples=4)
@given(cuts=st.lists(st.integers(0, 45_000), max_size=10))
def test_blocking_changes_nothing(cuts):
    readings, own = traffic()[0][:45_000].copy(), estimator(0.1)
    readings[FALL:, 2] *= 0.6
    readings[5000:5020, 0] += 3000.0
    readings[9000:9050, 1] = np.nan
    own.reset()
    whole = own.process(readings)._table
    assert own.isolated == [2]
    own.reset()
    parts = []
    for block in np.split(readings, sorted([*cuts, 5001, 5010])):
        parts.append(own.process(block)._table)
        own.finish()
    np.testing.assert_array_equal(np.vstack(parts), whole)


def test_the_advice_after_a_named_gauge_is_to_check_that_gauge(caplog):
    readings = traffic()[0].copy()
    readings[FALL:, 1] *= 0.6
    edgeforce.estimate(BRIDGE, readings)
    assert "'g2' disagreed" in caplog.text and "no single sensor is the cause" not in caplog.text
