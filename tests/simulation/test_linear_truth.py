import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import butter, sosfilt

from benchmarks.support import rigs
from edgeforce.rig.loading import parse_rig
from edgeforce.simulation.loads import _BandLimitedNoise
from edgeforce.simulation.simulator import Simulator


def loaded(noise_factor=0.0, **load):
    return parse_rig(
        {
            "sample_rate": 200.0,
            "structure": {"kind": "chain", "masses": [2.0], "springs": [800.0], "dampers": [3.0]},
            "force": [{"name": "f", "at": 1}],
            "sensor": rigs.sensors(("displacement", 1), ("acceleration", 1), noise=0.5),
            "simulation": {"noise_factor": noise_factor, "load": [{"force": "f", "amplitude": 3.0} | load]},
        }
    )


def test_the_response_follows_a_general_integrator():
    truth, times = Simulator(loaded(shape="sine", frequency=7.0)).take(400), np.arange(400) / 200

    def slope(time, state):
        return [state[1], (3 * np.sin(14 * np.pi * time) - 3 * state[1] - 800 * state[0]) / 2]

    states = solve_ivp(slope, (0, 2), [0, 0], t_eval=times, rtol=1e-10, atol=1e-13).y
    exact = np.column_stack([states[0], slope(times, states)[1]])
    assert (np.abs(truth.readings - exact).max(axis=0) < 1e-4 * np.abs(exact).max(axis=0)).all()


@pytest.mark.parametrize(
    ("load", "at_50_125_400_ms"),
    [
        ({"shape": "sine", "frequency": 2.0}, [3 * np.sin(0.2 * np.pi), 3.0, 3 * np.sin(1.6 * np.pi)]),
        ({"shape": "triangle", "frequency": 2.0}, [1.2, 3.0, -2.4]),
        ({"shape": "rectangle", "frequency": 2.0}, [3.0, 3.0, -3.0]),
        ({"shape": "ramp", "duration": 0.25}, [0.6, 1.5, 3.0]),
        ({"shape": "impulse", "start": 0.1, "duration": 0.05}, [0.0, 3.0, 0.0]),
    ],
)
def test_load_shapes(load, at_50_125_400_ms):
    forces = Simulator(loaded(**load)).take(100).forces[:, 0]
    np.testing.assert_allclose(forces[[10, 25, 80]], at_50_125_400_ms, atol=1e-9)


def test_random_loads_and_noise_have_their_stated_size():
    clean, noisy = (
        Simulator(loaded(factor, shape="random", frequency=30.0)).take(20000) for factor in (0.0, 1.0)
    )
    assert clean.forces.std() == pytest.approx(3.0, rel=0.05)
    np.testing.assert_allclose((noisy.readings - clean.readings).std(axis=0), 0.5, rtol=0.03)


def test_the_stream_does_not_depend_on_how_it_is_taken():
    rig = loaded(1.0, shape="random", frequency=30.0)
    simulator = Simulator(rig)
    pieces = np.concatenate([simulator.take(count).readings for count in (1, 0, 300, 699)])
    np.testing.assert_array_equal(pieces, Simulator(rig).take(1000).readings)


def test_a_random_load_is_scipys_butterworth_noise():
    ours = _BandLimitedNoise(30.0, 3200.0, np.random.default_rng(0))
    theirs = sosfilt(butter(4, 30.0, fs=3200.0, output="sos"), np.random.default_rng(0).standard_normal(900))
    np.testing.assert_allclose(np.append(ours(400), ours(500)) / ours._gain, theirs, atol=1e-12)
