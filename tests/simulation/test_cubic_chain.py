import numpy as np
import pytest
from scipy.integrate import solve_ivp

from benchmarks.support import rigs
from edgeforce import InputError
from edgeforce.analysis.error import relative_error
from edgeforce.rig.loading import parse_rig
from edgeforce.simulation.simulator import Simulator


def driven_chain(structure, amplitude, frequency):
    load = {"force": "f", "shape": "sine", "amplitude": amplitude, "frequency": frequency, "phase": 30.0}
    return parse_rig(
        {
            "sample_rate": 256.0,
            "structure": {"kind": "chain", "masses": [10.0, 11.0, 12.0]} | structure,
            "force": [{"name": "f", "at": 1}],
            "sensor": rigs.sensors(("acceleration", 1), ("velocity", 2), ("displacement", 3)),
            "simulation": {"load": [load], "noise_factor": 0.0},
        }
    )


@pytest.mark.parametrize(
    ("springs", "cubic_dampers", "amplitude", "frequency"),
    [
        ([0.0, 3e5, 3e5, 4e5], 250.0, 2.5e5, 63.66),
        ([3e5, 3e5, 4e5], 0.0, 2e4, 9.0),
        ([0.0, 3e5, 3e5, 4e5], 1e6, 2.5e5, 20.0),
    ],
)
def test_equals_a_stiff_solver(springs, cubic_dampers, amplitude, frequency):
    k = np.array(springs)
    c, k3, c3 = 1e-4 * k, 200 * k, cubic_dampers * (k > 0)
    links = {"springs": k, "dampers": c, "cubic_springs": k3, "cubic_dampers": c3}
    rig = driven_chain({key: values.tolist() for key, values in links.items()}, amplitude, frequency)

    def slope(time, state):
        stretch, rate = (np.diff(part, prepend=0, append=0)[: len(k)] for part in state.reshape(2, 3))
        tension = np.pad(k * stretch + k3 * stretch**3 + c * rate + c3 * rate**3, (0, 4 - len(k)))
        load = np.array([amplitude * np.sin(2 * np.pi * frequency * time + np.pi / 6), 0, 0])
        return np.concatenate([state[3:], (load + np.diff(tension)) / [10, 11, 12]])

    times = np.arange(40) / 256
    states = solve_ivp(slope, (0, times[-1]), np.zeros(6), "LSODA", times, rtol=1e-9, atol=1e-11).y.T
    expected = np.array([[slope(t, x)[3], x[4], x[2]] for t, x in zip(times, states, strict=True)])
    assert relative_error(Simulator(rig).take(40).readings, expected).max() < 0.3


@pytest.mark.parametrize("damping", [{"ratio": 0.05}, {"ratio": 0.7}, {"rayleigh": [2.0, 1e-4]}])
def test_a_faint_cubic_term_gives_the_linear_truth(damping):
    linear = rigs.changed(
        driven_chain({"springs": [3e5] * 3, "damping": damping}, 100.0, 9.0),
        sensor={"highpass": 1.0},
        simulation={"stiffness_factor": 1.1},
    )
    faint = rigs.changed(linear, structure={"cubic_springs": [1e-6] * 3})
    assert relative_error(*(Simulator(rig).take(600).readings for rig in (faint, linear))).max() < 0.3


def test_a_runaway_is_refused():
    rig = driven_chain({"springs": [3e5] * 3, "cubic_springs": [-6e7] * 3}, 1e6, 2.0)
    with pytest.raises(InputError, match="softening"):
        Simulator(rig).take(256)
