"""Linear structures against textbook formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.support import rigs
from edgeforce.errors import InputError
from edgeforce.rig.loading import parse_rig
from edgeforce.structures.building import modal_model
from edgeforce.structures.discrete import discrete_model

LENGTH, BENDING, LINE_MASS, HALF_THICKNESS = 0.48, 6.89e10 * 0.03 * 0.003**3 / 12, 2690 * 0.03 * 0.003, 0.0015


def rig_of(structure, force_at, *places, rate=2000.0):
    force = {"name": "f", "at": force_at, "rms": 1.0, "bandwidth": 10.0}
    return parse_rig(
        {"sample_rate": rate, "structure": structure, "force": [force], "sensor": rigs.sensors(*places)}
    )


def static_response(rig):
    model = discrete_model(rig)
    return (model.c @ np.linalg.solve(np.eye(len(model.a)) - model.a, model.b) + model.d)[:, 0]


@pytest.mark.parametrize(
    ("supports", "roots"),
    [
        (["clamped", "free"], [1.875104, 4.694091, 7.854757]),
        (["pinned", "pinned"], [np.pi, 2 * np.pi, 3 * np.pi]),
        (["clamped", "clamped"], [4.730041, 7.853205, 10.995608]),
        (["pinned", "clamped"], [3.926602, 7.068583, 10.210176]),
    ],
)
def test_beam_frequencies(supports, roots):
    omega = modal_model(
        rig_of(rigs.BEAM | {"supports": supports, "elements": 24}, 0.2, ("strain", 0.1))
    ).omega
    np.testing.assert_allclose(
        omega[:3], np.square(roots) * np.sqrt(BENDING / LINE_MASS) / LENGTH**2, rtol=1e-4
    )


@given(st.floats(0.02, LENGTH), st.floats(0.02, LENGTH), st.sampled_from([1, 2, None]))
def test_a_cantilever_is_statically_exact_anywhere_with_any_modes(load, place, modes):
    beam = rigs.BEAM | {"elements": 5} | ({"modes": modes} if modes else {})
    deflection, strain = static_response(rig_of(beam, load, ("displacement", place), ("strain", place)))
    near, far = sorted((load, place))
    assert deflection == pytest.approx(near**2 * (3 * far - near) / (6 * BENDING), rel=1e-5)
    # An upward load shortens the top face.
    assert strain == pytest.approx(-max(load - place, 0) * HALF_THICKNESS / BENDING, abs=1e-9)


def test_a_ground_spring_and_a_point_mass():
    tip_stiffness = 3 * BENDING / LENGTH**3
    beam = rigs.BEAM | {"spring": [{"at": LENGTH, "stiffness": 50.0}], "mass": [{"at": LENGTH, "mass": 5.0}]}
    rig = rig_of(beam, LENGTH, ("displacement", LENGTH))
    assert static_response(rig)[0] == pytest.approx(1 / (tip_stiffness + 50), rel=1e-6)
    rayleigh = np.sqrt((tip_stiffness + 50) / (5.0 + 33 / 140 * LINE_MASS * LENGTH))
    assert modal_model(rig).omega[0] == pytest.approx(rayleigh, rel=1e-4)


@pytest.mark.parametrize("walls", [1, 2])
def test_uniform_chain_frequencies(walls):
    chain = {"kind": "chain", "masses": [2.0] * 7, "springs": [800.0] * (6 + walls)}
    order = np.arange(1, 8)
    angles = (2 * order - 1) * np.pi / 30 if walls == 1 else order * np.pi / 16
    np.testing.assert_allclose(modal_model(rig_of(chain, 1, ("displacement", 1))).omega, 40 * np.sin(angles))


TRUSS = {
    "kind": "truss",
    "nodes": [[0.0, 0.0], [3.0, 4.0], [6.0, 0.0]],
    "members": [[1, 2], [2, 3]],
    "areas": 1e-4,
    "youngs_modulus": 2e11,
    "density": 7800.0,
    "fixed": ["1x", "1y", "3x", "3y"],
    "damping": {"ratio": 0.02},
}


def test_two_bar_truss():
    rig = rig_of(TRUSS, "2y", ("displacement", "2y"), ("strain", 1))
    stiffness = 2 * 2e7 / 5 * 0.8**2
    np.testing.assert_allclose(static_response(rig), [1 / stiffness, 1 / (2 * 0.8) / 2e7], rtol=1e-6)
    assert modal_model(rig).omega[1] == pytest.approx(np.sqrt(stiffness / (2 * 0.78 * 5 / 3)))


@pytest.mark.parametrize(
    ("structure", "at"),
    [
        (rigs.BEAM | {"supports": ["pinned", "free"]}, 0.3),
        (TRUSS | {"fixed": ["1x", "1y", "3y"]}, "2y"),
        ({"kind": "chain", "masses": [1.0, 1.0], "springs": [0.0, 10.0]}, 1),
    ],
)
def test_a_mechanism_is_refused(structure, at):
    with pytest.raises(InputError, match="mechanism"):
        modal_model(rig_of(structure, at, ("displacement", at)))


def test_the_discrete_model_is_exact_for_a_ramp():
    oscillator = {"kind": "chain", "masses": [2.0], "springs": [800.0]}
    model = discrete_model(
        rig_of(oscillator, 1, ("displacement", 1), ("velocity", 1), ("acceleration", 1), rate=20.0)
    )
    times, state, outputs = np.arange(40) / 20, np.zeros(len(model.a)), []
    for force in times:
        outputs.append(model.c @ state + model.d[:, 0] * force)
        state = model.a @ state + model.b[:, 0] * force
    exact = [times - np.sin(20 * times) / 20, 1 - np.cos(20 * times), 20 * np.sin(20 * times)]
    np.testing.assert_allclose(outputs, np.transpose(exact) / 800, atol=1e-12)
