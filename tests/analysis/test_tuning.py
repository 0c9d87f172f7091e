import tracemalloc
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.support import rigs
from benchmarks.tuning import best_textbook_error, error_of
from edgeforce import InputError
from edgeforce.analysis.check.observability import layout_problem
from edgeforce.analysis.tuning import excerpt
from edgeforce.analysis.tuning.tuner import tune_rig
from edgeforce.estimators.problem import linear_problem
from edgeforce.simulation.simulator import Simulator

BLANK = {"force": {"rms": None, "bandwidth": None}, "sensor": {"noise": None}}


@cache
def chain():
    rig = rigs.chain()
    return rig, rigs.smooth_truth(rig, 6000)


def assert_finds_the_true_levels(readings):
    rig = chain()[0]
    tuned = rigs.tuned(rigs.changed(rig, **BLANK), readings)
    np.testing.assert_allclose([tuned.forces[0].rms, tuned.forces[0].bandwidth], [5.0, 5.0], rtol=0.15)
    np.testing.assert_allclose([s.noise for s in tuned.sensors], [s.noise for s in rig.sensors], rtol=0.15)
    assert tuned.estimator.model_error < 0.02


def test_finds_the_true_levels_in_a_record_that_starts_in_motion():
    assert_finds_the_true_levels(chain()[1].readings[1000:])


def test_gaps_and_glitches_do_not_mislead_it():
    readings = chain()[1].readings.copy()
    readings[700:760] = readings[1500::900, 1] = np.nan
    readings[[2000, 4100], [1, 2]] += 100 * readings[:600, 1:].std(axis=0)
    readings[5000, 0] = 1e35
    assert_finds_the_true_levels(readings)


@pytest.mark.parametrize("factor", [1e-7, 1e7])
def test_the_size_of_the_numbers_does_not_matter(factor):
    rig, truth = chain()
    plain, scaled = (rigs.tuned(rigs.changed(rig, **BLANK), truth.readings[:2048] * by) for by in (1, factor))
    assert scaled.forces[0].rms == pytest.approx(factor * plain.forces[0].rms, rel=0.02)


def test_only_what_is_left_out_is_fitted_without_refit():
    rig, truth = chain()
    rig = rigs.changed(rig, force={"rms": None}, estimator={"model_error": 0.02})
    changes = tune_rig(rig, [truth.readings], refit=False).changes
    assert changes["force"] == [{"rms": pytest.approx(5, rel=0.15)}]
    assert (changes["sensor"], changes["estimator"]) == ([{}, {}, {}], {})


@pytest.mark.slow
def test_beats_a_textbook_filter_that_knows_the_truth_on_a_stiff_model():
    rig = rigs.three_force_truss()
    truth = Simulator(rig).take(4096)
    tuned = rigs.tuned(rigs.changed(rig, force=BLANK["force"]), truth.readings)
    assert np.all(error_of(tuned, truth) < best_textbook_error(rig, truth, evaluations=25))


def test_tip_force_from_the_inner_half_of_a_cantilever():
    rig = rigs.cantilever(places=(0.24, 0.04, 0.2))
    truth = Simulator(rig).take(8192)
    assert error_of(rigs.tuned(rigs.changed(rig, force=BLANK["force"]), truth.readings), truth) < 4


def test_accelerometers_alone_leave_the_motion_to_the_force():
    rig = rigs.chain(delay=0.2)
    rig = rigs.with_noise(rigs.changed(rig, sensor=rigs.sensors(("acceleration", 2))), 0.01)
    truth = Simulator(rigs.changed(rig, simulation={"stiffness_factor": 0.97})).take(4096)
    assert error_of(rigs.tuned(rig, truth.readings), truth) < 1.2 * error_of(rig, truth)


def test_a_force_that_never_acts_stays_usable(caplog):
    rig, truth = chain()
    rig = rigs.changed(rig, force=[{"name": "push", "at": 2}, {"name": "idle", "at": 4}])
    tuned = rigs.tuned(rig, truth.readings)
    assert "'idle' does not show" in caplog.text
    assert tuned.forces[1].rms < 0.1 * tuned.forces[0].rms
    assert layout_problem(tuned, linear_problem(tuned)) is None


def test_a_dead_sensor_is_left_out(caplog):
    rig, truth = chain()
    assert rigs.tuned(rig, truth.readings * [1, 0, 1]).forces[0].rms == pytest.approx(5, rel=0.15)
    assert "'s2' is constant" in caplog.text


def test_an_accelerometers_offset_is_fitted():
    rig, truth = chain()
    tuned = rigs.tuned(rig, truth.readings[:2048] + np.array([0, 9.81, 0]))
    assert [sensor.offset for sensor in tuned.sensors] == pytest.approx([0, 9.81, 0], abs=0.03)


def test_recordings_that_cannot_serve_are_refused():
    rig, truth = chain()
    noise = np.random.default_rng(0).standard_normal((3000, 3)) * [sensor.noise for sensor in rig.sensors]
    for case, readings, words in (
        (rig, truth.readings[:0], "no samples"),
        (rig, truth.readings[:100], "128 samples in a row"),
        (rig, noise, "no force above"),
        (rig, 0 * noise, "too few sensors"),
        (rigs.changed(rig, **BLANK), truth.readings * [1, np.nan, 1], "'s2' is constant or mostly missing"),
    ):
        with pytest.raises(InputError, match=words):
            rigs.tuned(case, readings)


def test_a_long_recording_takes_fixed_memory_and_its_one_event_is_seen():
    quiet = np.random.default_rng(0).standard_normal((5000, 2))
    tracemalloc.start()
    sample = excerpt.sample_of(quiet * (50 if index == 777 else 1) for index in range(1000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6  # the recording is 80 MB
    assert excerpt.segments_of(sample, 4096).std(axis=0).max() > 40


@given(gaps=st.lists(st.integers(0, 5999), max_size=30))
def test_segments_are_unbroken(gaps):
    counting = np.arange(6000.0)[:, None]
    counting[gaps] = np.nan
    assert np.all(np.diff(excerpt.segments_of(excerpt.sample_of([counting]), 4096), axis=0) == 1)
