"""Nonlinear beams and changing structures against closed forms and SciPy's integrator."""

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

from benchmarks.support import rigs
from benchmarks.support.nonlinear_rigs import PLATE_STRIP, five_masses, sine
from edgeforce.analysis.error import relative_error
from edgeforce.rig.loading import parse_rig
from edgeforce.simulation.simulator import Simulator
from edgeforce.structures.building import modal_model

EI, EA = 600.0, 7.2e7


def settled(structure, loads, *places):
    """The readings once these loads, by place, have been raised and held."""
    document = {
        "sample_rate": 200.0,
        "structure": PLATE_STRIP | {"elements": 8, "damping": {"ratio": 0.7}} | structure,
        "force": [{"name": str(at), "at": at} for at in loads],
        "sensor": rigs.sensors(*places),
        "simulation": {
            "noise_factor": 0.0,
            "load": [
                {"force": str(at), "shape": "ramp", "amplitude": size, "duration": 0.2}
                for at, size in loads.items()
            ],
        },
    }
    return Simulator(parse_rig(document)).take(256).readings[-1]


def test_a_pinned_beam_stiffens_as_it_stretches():
    load = 1500.0

    def slope(x, tension):
        k = np.sqrt(tension / EI)
        return load / (2 * tension) * (1 - np.cosh(k * x) / np.cosh(k / 2))

    tension = brentq(lambda n: EA * quad(lambda x: slope(x, n) ** 2, 0, 0.5)[0] - n, 1.0, 1e6)
    sag = quad(slope, 0, 0.5, args=(tension,))[0]
    assert sag < 0.3 * load / (48 * EI)
    found = settled({"supports": ["pinned", "pinned"]}, {0.5: load}, ("displacement", 0.5), ("strain", 0.0))
    assert found == pytest.approx([sag, 1e6 * tension / EA], rel=0.02)
    assert found[0] == pytest.approx(sag, rel=1e-3)


def test_axial_tension_stiffens_a_cantilever():
    pull, push = 3000.0, 1.0
    k = np.sqrt(pull / EI)
    places = ("displacement", 1.0), ("displacement", "1.0r"), ("displacement", "1.0x")
    found = settled({"supports": ["clamped", "free"]}, {"1.0x": pull, 1.0: push}, *places)
    expected = push / pull * (1 - np.tanh(k) / k), push / pull * (1 - 1 / np.cosh(k)), pull / EA
    assert found == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    ("spring", "law"),
    [
        ({"stiffness": 500.0, "cubic": 2e7}, lambda x: 500 * x + 2e7 * x**3),
        ({"table": [[-1.0, 0.0], [0.005, 0.0], [0.006, 20.0]]}, lambda x: 2e4 * max(x - 0.005, 0.0)),
        (
            {"table": [[-0.01, -1.0], [0.0, 0.0], [0.002, 6.0], [0.1, 8.0]]},
            lambda x: np.interp(x, [0, 0.002, 0.1], [0, 6, 8]),
        ),
    ],
)
@pytest.mark.parametrize("lumped", [False, True])
def test_a_spring_carries_its_share(spring, law, lumped):
    beam = {"supports": ["clamped", "free"], "large_deflection": False, "lumped": lumped, "elements": 4}
    found = settled(beam | {"spring": [{"at": 1.0} | spring]}, {1.0: 50.0}, ("displacement", 1.0))
    assert found[0] == pytest.approx(brentq(lambda x: 3 * EI * x + law(x) - 50, 0, 1), rel=1e-4)


def test_a_lumped_beam_has_the_modes_of_the_condensed_matrices():
    h, stiffness = 0.25, np.zeros((10, 10))
    element = [[12, 6 * h, -12, 6 * h], [6 * h, 4 * h * h, -6 * h, 2 * h * h]]
    element += [[-12, -6 * h, 12, -6 * h], [6 * h, 2 * h * h, -6 * h, 4 * h * h]]
    for first in range(0, 8, 2):
        stiffness[first : first + 4, first : first + 4] += EI / h**3 * np.array(element)
    moves, turns = slice(2, None, 2), slice(3, None, 2)
    condensed = stiffness[moves, moves] - stiffness[moves, turns] @ np.linalg.solve(
        stiffness[turns, turns], stiffness[turns, moves]
    )
    expected = np.sqrt(np.sort(np.linalg.eigvals(condensed / (2.7 * h * np.array([1, 1, 1, 0.5])))))
    beam = {"supports": ["clamped", "free"], "large_deflection": False, "lumped": True, "elements": 4}
    rig = rigs.changed(rigs.cantilever(), structure=PLATE_STRIP | beam)
    np.testing.assert_allclose(modal_model(rig).omega, expected, rtol=1e-9)


def test_changes_follow_their_schedule():
    parameters = [
        {"name": kind, "kind": kind, "at": 4, "initial": 1.0} for kind in ("stiffness", "damping", "mass")
    ]
    changes = [
        {"parameter": "stiffness", "to": 300.0, "start": 0.7, "duration": 0.2},
        {"parameter": "stiffness", "to": 120.0, "start": 0.2, "duration": 0.3},
        {"parameter": "damping", "to": 5.0, "duration": 1.0},
        {"parameter": "mass", "to": 2.0, "start": 0.4},
    ]
    simulation = {
        "change": changes,
        "noise_factor": 0.0,
        "load": [sine("f1", 1.0, 2.5), sine("f2", 0.0, 1.0)],
    }
    rig = rigs.changed(five_masses(), parameter=parameters, simulation=simulation)

    def slope(time, state):
        springs, masses = np.full(6, 200.0), np.array([1, 1, 1, 1 + (time > 0.4), 1])
        springs[3] = np.interp(time, [0.2, 0.5, 0.7, 0.9], [200, 120, 120, 300])
        stretch, rate = np.diff(state.reshape(2, 5), prepend=0, append=0)
        tension = springs * (stretch + 0.02 * rate) + 5 * time * rate * (np.arange(6) == 3)
        load = np.sin(5 * np.pi * time) * (np.arange(5) == 0)
        return np.concatenate([state[5:], (load + np.diff(tension)) / masses - 0.05 * state[5:]])

    times = np.arange(1000) / 1000
    states = solve_ivp(slope, (0, 1), np.zeros(10), t_eval=times, rtol=1e-9, atol=1e-12).y.T
    expected = np.array([slope(time, state)[5:] for time, state in zip(times, states, strict=True)])
    assert relative_error(Simulator(rig).take(1000).readings, expected).max() < 0.05


def test_a_change_covers_its_element_on_a_finer_mesh():
    changed = rigs.changed(
        rigs.cantilever(),
        structure={"elements": 4, "damping": {"ratio": 0.7}},
        sensor=rigs.sensors(("displacement", 0.48)),
        parameter=[{"name": "root", "kind": "stiffness", "at": 1}],
        simulation={
            "mesh_factor": 2,
            "noise_factor": 0.0,
            "change": [{"parameter": "root", "to": 2.0}],
            "load": [{"force": "tip", "shape": "ramp", "amplitude": 1.0, "duration": 0.01}],
        },
    )
    rigidity = 6.89e10 * 0.03 * 0.003**3 / 12
    expected = (0.48**3 - 0.36**3) / (3 * 2.0) + 0.36**3 / (3 * rigidity)
    assert Simulator(changed).take(1024).readings[-1, 0] == pytest.approx(expected, rel=1e-3)
