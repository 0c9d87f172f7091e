"""What every method promises. A new method joins by being registered."""

import sys
import tracemalloc
from functools import cache
from itertools import pairwise
from typing import get_args

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import edgeforce
from benchmarks.support import rigs
from edgeforce import Status
from edgeforce.analysis.error import relative_error
from edgeforce.rig.methods import Method
from edgeforce.simulation.simulator import Simulator

pytestmark = pytest.mark.parametrize("method", get_args(Method))


@cache
def case(method):
    rig = rigs.chain(method=method)
    return rig, Simulator(rig).take(3000)


def test_recovers_the_force_and_a_virtual_channel(method):
    rig, truth = case(method)
    result = rigs.estimate(rig, truth.readings)
    assert result.forces.shape == result.force_std.shape == truth.forces.shape
    assert relative_error(result.forces[500:], truth.forces[500:]) < 10
    assert relative_error(result.virtuals[500:], truth.virtuals[500:]) < 10
    assert np.mean(np.abs(result.forces - truth.forces)[500:] < 2 * result.force_std[500:]) > 0.85
    assert np.mean(result.status[500:] == 0) > 0.99


@settings(max_examples=5)
@given(cuts=st.lists(st.integers(0, 1500), max_size=12))
def test_blocking_changes_nothing(method, cuts):
    rig, truth = case(method)
    readings = truth.readings[:1500].copy()
    readings[300:340, 1] = readings[600:610] = np.nan
    readings[900, 2] += 1.0
    estimator = edgeforce.make_estimator(rig)
    whole = estimator.process(readings)
    estimator.reset()
    parts = [estimator.process(readings[a:b]) for a, b in pairwise([0, *sorted(cuts), 1500])]
    for name in ("forces", "force_std", "virtuals", "status"):
        np.testing.assert_array_equal(
            np.concatenate([getattr(part, name) for part in parts]), getattr(whole, name)
        )


def test_step_is_a_block_of_one(method):
    rig, truth = case(method)
    stepper = edgeforce.make_estimator(rig)
    stepped = [stepper.step(sample) for sample in truth.readings[:200]]
    np.testing.assert_array_equal(stepped, edgeforce.make_estimator(rig).process(truth.readings[:200]).forces)


def test_goes_on_without_a_sensor_and_says_so(method):
    rig, truth = case(method)
    readings = truth.readings.copy()
    readings[1000:1400, 0] = np.nan
    result = rigs.estimate(rig, readings)
    assert np.isfinite(result.forces).all()
    assert result.force_std[1200] > 1.5 * result.force_std[900]
    assert np.flatnonzero(result.status & Status.MISSING).tolist() == list(range(1000, 1400))
    assert rigs.has_recovered(rig, truth, result)


def test_a_gap_is_flagged_and_recovered_from(method):
    rig, truth = case(method)
    readings = truth.readings.copy()
    readings[1000:1200] = np.nan
    readings[1100] = np.inf
    result = rigs.estimate(rig, readings)
    assert np.flatnonzero(result.status & Status.BLIND).tolist() == list(range(1000, 1200))
    assert result.force_std[1100] > 0.5 * rig.forces[0].rms
    assert rigs.has_recovered(rig, truth, result)


def test_input_is_left_alone_and_may_be_any_array(method):
    rig, truth = case(method)
    readings = np.asfortranarray(truth.readings[:100])
    readings.flags.writeable = False
    expected = edgeforce.make_estimator(rig).process(readings.tolist()).forces
    np.testing.assert_array_equal(edgeforce.make_estimator(rig).process(readings).forces, expected)


def test_wrong_shapes_are_refused(method):
    estimator = edgeforce.make_estimator(case(method)[0])
    with pytest.raises(edgeforce.InputError, match=r"\(samples, 3\)"):
        estimator.process(np.zeros((3, 10)))
    with pytest.raises(edgeforce.InputError, match="give 3"):
        estimator.step([1.0])


def test_nothing_accumulates(method):
    rig, truth = case(method)
    estimator = edgeforce.make_estimator(rig)
    estimator.process(truth.readings)  # loads every kernel, some of which serve only later samples
    estimator.reset()
    estimator.process(truth.readings[:1000])
    tracemalloc.start()
    for block in np.split(truth.readings[1000:], 200):
        estimator.process(block)
    sys._clear_type_cache()  # it holds on to a bounded number of names that numba looks up
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 16_000  # one number for each of these samples would take that
