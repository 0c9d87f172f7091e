from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import edgeforce
from benchmarks.support import rigs
from edgeforce.monitoring.harmonics import HarmonicTracker
from edgeforce.rig.methods import HarmonicsSettings
from edgeforce.runtime.stream import EstimateStream
from edgeforce.simulation.simulator import Simulator

RATE = 256.0
TIMES = np.arange(1500) / RATE


def track(signal, **settings):
    return HarmonicTracker(HarmonicsSettings(**settings), RATE, 1).push(signal[:, None])[:, 0]


@given(frequency=st.floats(3, 125), phase=st.floats(-3, 3), window=st.sampled_from([2.0, 2.3, 3.004]))
def test_a_sinusoid_on_a_far_larger_drift(frequency, phase, window):
    wave = 7 * np.sin(2 * np.pi * frequency * TIMES + phase)
    found = track(wave + 1e4 + 500 * TIMES**2, window=window)
    first = round(window * RATE) - 1
    assert np.isnan(found[:first]).all()
    np.testing.assert_allclose(found[first:, 0], 7, rtol=1e-3)
    np.testing.assert_allclose(found[first:, 1], frequency, atol=1e-3)
    np.testing.assert_allclose(7 * np.sin(np.radians(found[first:, 2])), wave[first:], atol=0.06)


def test_a_band_picks_the_weaker_tone():
    tones = 100 * np.sin(2 * np.pi * 20 * TIMES) + np.sin(2 * np.pi * 50.3 * TIMES)
    np.testing.assert_allclose(track(tones)[-1, :2], [100, 20], rtol=1e-3)
    np.testing.assert_allclose(track(tones, band=[20.5, 80.0])[-1, :2], [1, 50.3], rtol=2e-3)


@given(cuts=st.lists(st.integers(0, 1500), max_size=12), interval=st.sampled_from([0.1, 0.5, 3.0]))
def test_blocking_changes_nothing(cuts, interval):
    noise = np.random.default_rng(0).standard_normal((1500, 2))
    tracker = HarmonicTracker(HarmonicsSettings(interval=interval), RATE, 2)
    whole = tracker.push(noise)
    tracker.reset()
    parts = [tracker.push(noise[a:b]) for a, b in pairwise([0, *sorted(cuts), 1500])]
    np.testing.assert_array_equal(np.concatenate(parts), whole)


@pytest.mark.parametrize(("method", "delay"), [("mvu", 0.0), ("akf", 0.05)])
def test_the_stream_carries_it_after_any_method_and_not_across_a_gap(method, delay):
    load = {"force": "push", "shape": "sine", "amplitude": 6.0, "frequency": 7.3, "phase": 30.0}
    rig = rigs.changed(rigs.chain(method=method, delay=delay), harmonics={}, simulation={"load": [load]})
    truth = Simulator(rig).take(3000)
    block = np.hstack([truth.readings, truth.forces])
    block[1500:1510] = np.nan
    stream = EstimateStream(rig, edgeforce.make_estimator(rig), [False])
    rows = np.vstack(list(stream.through([block[:5], block[5:]])))
    tracked = [column for column in stream.columns if column.role == "tracked"]
    assert [c.channel.heading for c in tracked] == [
        "push_amplitude [N]",
        "push_frequency [Hz]",
        "push_phase [deg]",
    ]
    amplitude, frequency, phase = (rows[:, column.index] for column in tracked)
    assert np.isnan(amplitude[1640:2000]).all()
    np.testing.assert_allclose(frequency[2300:], 7.3, rtol=1e-3)
    wave = amplitude * np.sin(np.radians(phase))
    np.testing.assert_allclose(wave[2300:], truth.forces[2300:, 0], atol=0.5)  # one sample late would be 1.4


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"window": 0.01}, "window = 0.01 s is 2 samples"),
        ({"interval": 0.001}, "interval = 0.001"),
        ({"band": [200.0, 300.0]}, "outside"),
        ({"band": [30.0, 20.0]}, "empty"),
    ],
)
def test_impossible_settings_are_refused(table, words):
    with pytest.raises(edgeforce.InputError, match=words):
        rigs.changed(rigs.chain(), harmonics=table)
